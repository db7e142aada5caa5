"""The potential energy of molecules and cavity, and its forces.

Forces are minus the autograd gradient of the energy. Stock modules take shortcuts to the same
numbers, which can be differentiated too: the force field through its kernel, and point charges in
a built-in cavity through the chain rule written out. Where no gradient is wanted, so do the tables
of learned surfaces.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcav.cavity.modes import FabryPerotCavity, UniformCavity
from torchcav.errors import InputError
from torchcav.learned.surface import JoinedPotential, LearnedSurface
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.force_field import ForceField
from torchcav.parameters import alias, is_stock, leaves


class _Evaluation(NamedTuple):
    """Forces, and whichever other results came with them."""

    on_atoms: Tensor
    on_photons: Tensor
    dipoles: Tensor | None = None
    molecules: Tensor | None = None


class Surface:
    """Evaluates three modules, for as long as they and their parameters stay as they are.

    Positions are [replica, bead, box, atom, 3] and photon_q is [replica, bead, mode, 2]. The
    last forces are remembered: they end one step, serve its observers and start the next.
    """

    def __init__(self, force_field: nn.Module, dipole: nn.Module, cavity: nn.Module | None) -> None:
        self._force_field, self._dipole, self._cavity = force_field, dipole, cavity
        modules = [m for m in (force_field, dipole, cavity) if m is not None]
        self._free = any(t.requires_grad for m in modules for t in (*m.parameters(), *m.buffers()))
        self._searched = False
        self._last: tuple[Tensor, Tensor, bool, _Evaluation] | None = None

    def molecules(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """The energy of each box, [replica, bead, box]."""
        last = self._recall(positions, photon_q)
        if last and last.molecules is not None:
            return last.molecules
        return _shaped("force_field", self._force_field(positions), positions.shape[:3])

    def dipoles(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """[replica, bead, box, 3]."""
        last = self._recall(positions, photon_q)
        if last and last.dipoles is not None:
            return last.dipoles
        return _shaped("dipole", self._dipole(positions), (*positions.shape[:3], 3))

    def cavity(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """The energy of the photons' displacement and of their coupling, [replica, bead]."""
        if self._cavity is None:
            return photon_q.new_zeros(photon_q.shape[:2])
        return _cavity_energy(self._cavity, self.dipoles(positions, photon_q), photon_q)

    def forces(self, positions: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """On the atoms and on the photons."""
        result = self._recall(positions, photon_q)
        if result is None:
            differentiable = self._differentiable(positions, photon_q)
            field, learned = self._force_field, None
            if not differentiable and is_stock(field, JoinedPotential):
                learned = _tabulated(
                    field.learned, positions, -positions.new_ones(positions.shape[:3])
                )
                field = field if learned is None else field.kept
            if isinstance(field, ForceField) and (operator := field.operator()):
                on_atoms, on_photons, dipoles = self._coupling(positions, photon_q, differentiable)
                if learned is not None:
                    on_atoms = learned if on_atoms is None else learned + on_atoms
                add_forces = operator.forces if differentiable else operator.kernel.forces
                result = _Evaluation(add_forces(positions, on_atoms), on_photons, dipoles)
            else:
                result = self._by_autograd(positions, photon_q, differentiable, molecules=True)
            if self._differentiable(positions, photon_q) != differentiable:
                return self.forces(positions, photon_q)
            self._last = positions, photon_q, differentiable, result
        return result.on_atoms, result.on_photons

    def _differentiable(self, positions: Tensor, photon_q: Tensor) -> bool:
        needed = self._free or positions.requires_grad or photon_q.requires_grad
        return needed and torch.is_grad_enabled()

    def _recall(self, positions: Tensor, photon_q: Tensor) -> _Evaluation | None:
        last = self._last
        if last and last[0] is positions and last[1] is photon_q:
            return last[3] if last[2] == self._differentiable(positions, photon_q) else None
        return None

    def _coupling(
        self, positions: Tensor, photon_q: Tensor, differentiable: bool
    ) -> tuple[Tensor | None, Tensor, Tensor | None]:
        """The cavity's forces on atoms and photons, and the dipoles."""
        dipole, cavity = self._dipole, self._cavity
        if cavity is None:
            return None, torch.zeros_like(photon_q), None
        if is_stock(cavity, FabryPerotCavity, UniformCavity):
            if is_stock(dipole, PointChargeDipole):
                dipoles = dipole.forward(positions)
                field, on_photons = cavity.forces(dipoles, photon_q)
                return dipole.forces(field), on_photons, dipoles
            if not differentiable and (values := _tabulated(dipole, positions)) is not None:
                field, on_photons = cavity.forces(values, photon_q)
                return _tabulated(dipole, positions, field), on_photons, values
        return self._by_autograd(positions, photon_q, differentiable, molecules=False)[:3]

    def _by_autograd(
        self, positions: Tensor, photon_q: Tensor, differentiable: bool, molecules: bool
    ) -> _Evaluation:
        with torch.enable_grad():
            inputs = _variable(positions, differentiable), _variable(photon_q, differentiable)
            boxes = self.molecules(*inputs) if molecules else None
            # With no cavity there are no modes, and a sum over none gives their empty force.
            dipoles, cavity = None, inputs[1]
            if self._cavity is not None:
                dipoles = self.dipoles(*inputs)
                cavity = _cavity_energy(self._cavity, dipoles, inputs[1])
            for name, value in (("force_field", boxes), ("dipole", dipoles), ("cavity", cavity)):
                if value is not None and not value.requires_grad:
                    raise InputError(f"{name} must be differentiable by torch in its inputs")
            energy = cavity.sum() if boxes is None else cavity.sum() + boxes.sum()
            if not (self._searched or differentiable):
                # A user's module may reach a tensor that it has not registered.
                self._searched = True
                self._free |= any(x is not inputs[0] and x is not inputs[1] for x in leaves(energy))
            forces = torch.autograd.grad(-energy, inputs, create_graph=differentiable)
        extras = (x if x is None or differentiable else x.detach() for x in (dipoles, boxes))
        return _Evaluation(forces[0], forces[1], *extras)


def _tabulated(
    module: nn.Module, positions: Tensor, weights: Tensor | None = None
) -> Tensor | None:
    """A learned surface's dipoles or, with weights, its gradient, if its table holds them all."""
    table = module.table() if is_stock(module, LearnedSurface) else None
    if table is None:
        return None
    values, gradient, outside = table.sums(positions.flatten(0, 2), weights)
    if outside.any():
        return None
    return (values if weights is None else gradient).unflatten(0, positions.shape[:3])


def _cavity_energy(cavity: nn.Module, dipoles: Tensor, photon_q: Tensor) -> Tensor:
    return _shaped("cavity", cavity(dipoles, photon_q), photon_q.shape[:2])


def _variable(tensor: Tensor, keep_history: bool) -> Tensor:
    """An alias of its own, so that a derivative by it is partial even if both inputs are linked."""
    return alias(tensor.clone() if tensor.is_inference() else tensor, keep_history).requires_grad_()


def _shaped(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A module's result in float64, refused if it would broadcast into a wrong number."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{name} must return a tensor of shape {list(shape)}, got {found}")
    return value.double()
