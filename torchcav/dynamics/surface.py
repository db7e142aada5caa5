"""The potential energy of molecules and cavity, and its forces.

Forces are minus the autograd gradient of the energy. Stock modules take shortcuts to the same
numbers, which can be differentiated too: the force field through its kernel, and point charges in
a cavity with modes through the chain rule written out. Where no gradient is wanted, so do the
tables of learned surfaces.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import has_modes
from torchcav.errors import InputError
from torchcav.learned.surface import JoinedPotential, LearnedSurface
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.force_field import ForceField
from torchcav.parameters import alias, derived, is_stock, is_transformed, leaves
from torchcav.sharding import Shard
from torchcav.state import State


class Known(NamedTuple):
    """What came with some forces: the dipoles and the energies of the shard's boxes."""

    dipoles: Tensor | None = None
    molecules: Tensor | None = None


class _Memory(NamedTuple):
    positions: Tensor
    photon_q: Tensor
    differentiable: bool
    known: Known
    forces: dict[float, tuple[Tensor, Tensor]]  # by pair weight


class Surface:
    """Evaluates three modules, for as long as they and their parameters stay as they are.

    Positions are [replica, bead, box, atom, 3], for the boxes of the shard, and photon_q is
    [replica, bead, mode, 2]. The last forces are remembered: they end one step, serve its observers
    and start the next.

    Attributes:
        energy_was_asked: whether the molecules' energy has been needed for an observed state.
    """

    def __init__(
        self, force_field: nn.Module, dipole: nn.Module, cavity: nn.Module | None, shard: Shard
    ) -> None:
        self.force_field, self.dipole, self.cavity, self.shard = force_field, dipole, cavity, shard
        if shard.split and is_transformed():
            raise InputError("torch.func and forward-mode autograd cannot follow sharded boxes")
        self._held = [
            tensor
            for module in (force_field, dipole, cavity)
            if module is not None
            for tensor in (*module.parameters(), *module.buffers())
            if tensor.requires_grad
        ]
        self._free, self._searched, self.energy_was_asked = bool(self._held), False, False
        if torch.is_grad_enabled() and not self._free and has_modes(cavity):
            self._free = cavity.needs_gradient()
        self._last: _Memory | None = None

    def molecules(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """The energy of each box of the shard, [replica, bead, box]."""
        last = self._recall(positions, photon_q)
        self.energy_was_asked |= last is not None
        if last and last.known.molecules is not None:
            return last.known.molecules
        return self._energies(positions, 1.0)

    def own_dipoles(self, positions: Tensor, photon_q: Tensor) -> Tensor:
        """Of the shard's boxes, [replica, bead, box, 3]."""
        last = self._recall(positions, photon_q)
        if last and last.known.dipoles is not None:
            return last.known.dipoles
        return _shaped("dipole", self.dipole(positions), (*positions.shape[:3], 3))

    def coupled_dipoles(self, positions: Tensor, photon_q: Tensor) -> Tensor | None:
        """Those of all boxes, if there is a cavity."""
        if self.cavity is None:
            return None
        return self.shard.whole(self.own_dipoles(positions, photon_q))

    def cavity_energy(self, dipoles: Tensor | None, photon_q: Tensor) -> Tensor:
        """The energy of the photons' displacement and of their coupling, [replica, bead]."""
        if self.cavity is None:
            return photon_q.new_zeros(photon_q.shape[:2])
        return _shaped("cavity", self.cavity(dipoles, photon_q), photon_q.shape[:2])

    def forces(
        self, positions: Tensor, photon_q: Tensor, pair_weight: float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """On the atoms and on the photons, with a factor on Lennard-Jones and Coulomb."""
        last = self._recall(positions, photon_q)
        if last and pair_weight in last.forces:
            return last.forces[pair_weight]
        differentiable = self.differentiable(positions, photon_q)
        *forces, known = self.evaluate(positions, photon_q, pair_weight, differentiable)
        if self.differentiable(positions, photon_q) != differentiable:
            return self.forces(positions, photon_q, pair_weight)
        self._last = last or _Memory(positions, photon_q, differentiable, known, {})
        return self._last.forces.setdefault(pair_weight, (forces[0], forces[1]))

    def differentiable(self, *inputs: Tensor) -> bool:
        """Whether a result for these inputs must carry a graph."""
        return torch.is_grad_enabled() and (self._free or any(x.requires_grad for x in inputs))

    @contextmanager
    def knowing(self, state: State, known: Known) -> Iterator[None]:
        """Within the block, what a fused step found serves the observers of its state."""
        self._last = _Memory(state.positions, state.photon_q, False, known, {})
        try:
            yield
        finally:
            self._last = None

    def in_field(self, positions: Tensor, field: Tensor) -> Tensor:
        """The forces on the shard's atoms from an electric field [box, 3] at all boxes."""
        own = self.shard.part(field[None, None])
        if is_stock(self.dipole, PointChargeDipole):
            return self.dipole.forces(own)
        if is_transformed():
            dipoles, pull_back = torch.func.vjp(self.dipole, positions)[:2]
            return pull_back(own.expand_as(_shaped("dipole", dipoles, (*positions.shape[:3], 3))))[
                0
            ]
        differentiable = self.differentiable(positions, own)
        with torch.enable_grad():
            place = _variable(positions, differentiable)
            dipoles = _shaped("dipole", self.dipole(place), (*positions.shape[:3], 3))
        if not dipoles.requires_grad:
            raise InputError("dipole must be differentiable by torch in its inputs")
        if differentiable and self.shard.split:
            self._expect_registered((dipoles,), place)
        weights = own.expand_as(dipoles)
        return torch.autograd.grad(dipoles, place, weights, create_graph=differentiable)[0]

    def find_hidden(self, state: State, pair_weight: float, driven: bool) -> None:
        """Notes whether a user's module reaches a tensor of its own that needs a gradient."""
        if not self._searched:
            self.forces(state.positions, state.photon_q, pair_weight)
        if driven and self.cavity is None and not is_stock(self.dipole, PointChargeDipole):
            self._free |= self.dipole(state.positions.detach()).requires_grad

    def field(self, dipoles: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """If the cavity `has_modes`: all dipoles → the shard's field, and the photons' forces."""
        cavity: Any = self.cavity
        field, on_photons = cavity.forces(dipoles, photon_q)
        return self.shard.part(field), on_photons

    def _recall(self, positions: Tensor, photon_q: Tensor) -> _Memory | None:
        last = self._last
        if last and last.positions is positions and last.photon_q is photon_q:
            return last if last.differentiable == self.differentiable(positions, photon_q) else None
        return None

    def evaluate(
        self, positions: Tensor, photon_q: Tensor, pair_weight: float, differentiable: bool
    ) -> tuple[Tensor, Tensor, Known]:
        """As `forces`, with no memory."""
        field, learned = self.force_field, None
        if not differentiable and is_stock(field, JoinedPotential):
            learned = _tabulated(field.learned, positions, -positions.new_ones(positions.shape[:3]))
            field = field if learned is None else field.kept
        if not (isinstance(field, ForceField) and (operator := field.operator(pair_weight))):
            return self._by_autograd(positions, photon_q, differentiable, pair_weight)
        on_atoms, on_photons, known = self._coupling(positions, photon_q, differentiable)
        if learned is not None:
            on_atoms = learned if on_atoms is None else learned + on_atoms
        if differentiable:
            return operator.forces(positions, on_atoms), on_photons, known
        return operator.kernel.forces(positions, on_atoms, pair_weight), on_photons, known

    def _coupling(
        self, positions: Tensor, photon_q: Tensor, differentiable: bool
    ) -> tuple[Tensor | None, Tensor, Known]:
        """The cavity's forces on atoms and photons."""
        dipole = self.dipole
        if self.cavity is None:
            return None, torch.zeros_like(photon_q), Known()
        if has_modes(self.cavity):
            if is_stock(dipole, PointChargeDipole):
                dipoles = dipole.forward(positions)
                field, on_photons = self.field(self.shard.whole(dipoles), photon_q)
                return dipole.forces(field), on_photons, Known(dipoles)
            if not differentiable and (values := _tabulated(dipole, positions)) is not None:
                field, on_photons = self.field(self.shard.whole(values), photon_q)
                return _tabulated(dipole, positions, field), on_photons, Known(values)
        return self._by_autograd(positions, photon_q, differentiable, None)

    def _energies(self, positions: Tensor, pair_weight: float) -> Tensor:
        field = self.force_field
        energies = (
            field(positions) if pair_weight == 1 else _weighted(field, positions, pair_weight)
        )
        return _shaped("force_field", energies, positions.shape[:3])

    def _by_autograd(
        self, positions: Tensor, photon_q: Tensor, differentiable: bool, pair_weight: float | None
    ) -> tuple[Tensor, Tensor, Known]:
        """With no pair weight, of the cavity's energy alone."""
        if is_transformed():
            return self._by_torch_func(positions, photon_q, pair_weight)
        with torch.enable_grad():
            inputs = _variable(positions, differentiable), _variable(photon_q, differentiable)
            boxes = None if pair_weight is None else self._energies(inputs[0], pair_weight)
            # With no cavity there are no modes, and a sum over none gives their empty force.
            dipoles, cavity = None, inputs[1]
            if self.cavity is not None:
                dipoles = self.own_dipoles(*inputs)
                cavity = self.cavity_energy(self.shard.whole(dipoles), inputs[1])
            for name, value in (("force_field", boxes), ("dipole", dipoles), ("cavity", cavity)):
                if value is not None and not value.requires_grad:
                    raise InputError(f"{name} must be differentiable by torch in its inputs")
            energy = cavity.sum() if boxes is None else cavity.sum() + boxes.sum()
            if not (self._searched or differentiable):
                # A user's module may reach a tensor that it has not registered.
                self._searched = True
                self._free |= bool(leaves(energy, beyond=inputs))
            if differentiable and self.shard.split:
                self._expect_registered((boxes, dipoles), inputs[0])
            forces = torch.autograd.grad(-energy, inputs, create_graph=differentiable)
        extras = dipoles, boxes if pair_weight == 1 else None
        known = Known(*(x if x is None or differentiable else x.detach() for x in extras))
        return forces[0], forces[1], known

    def _by_torch_func(
        self, positions: Tensor, photon_q: Tensor, pair_weight: float | None
    ) -> tuple[Tensor, Tensor, Known]:
        """The same in a form that keeps forward-mode tangents, and that `torch.func` allows."""

        def negative_energy(positions: Tensor, photon_q: Tensor) -> Tensor:
            energy = self.cavity_energy(self.coupled_dipoles(positions, photon_q), photon_q).sum()
            if pair_weight is not None:
                energy = energy + self._energies(positions, pair_weight).sum()
            return -energy

        on_atoms, on_photons = torch.func.grad(negative_energy, (0, 1))(positions, photon_q)
        return on_atoms, on_photons, Known()

    def _expect_registered(self, results: tuple[Tensor | None, ...], positions: Tensor) -> None:
        """The gradient by any other tensor would hold only this rank's share."""
        if leaves(*(x for x in results if x is not None), beyond=(positions, *self._held)):
            raise InputError(
                "with sharded boxes, a force field or dipole must hold each tensor that needs a "
                "gradient as its parameter or buffer"
            )


@derived
def surface_of(
    force_field: nn.Module, dipole: nn.Module, cavity: nn.Module | None, shard: Shard
) -> Surface:
    """The one that a rollout and its observers share."""
    return Surface(force_field, dipole, cavity, shard)


def _weighted(potential: nn.Module, positions: Tensor, pair_weight: float) -> Tensor:
    if is_stock(potential, JoinedPotential):
        return _weighted(potential.kept, positions, pair_weight) + potential.learned(positions)
    if is_stock(potential, ForceField):
        return potential.weighted(positions, pair_weight)
    raise InputError(
        "dynamics.slow_every needs a force field whose Lennard-Jones and Coulomb terms can be set "
        f"apart. This potential is a {type(potential).__name__}, or has been hooked."
    )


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


def _variable(tensor: Tensor, keep_history: bool) -> Tensor:
    """An alias of its own, so that a derivative by it is partial even if both inputs are linked."""
    return alias(tensor.clone() if tensor.is_inference() else tensor, keep_history).requires_grad_()


def _shaped(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A module's result in float64, refused if it would broadcast into a wrong number."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{name} must return a tensor of shape {list(shape)}, got {found}")
    return value.double()
