"""Velocity Verlet of fixed charges on the CPU kernels, for when no gradient is wanted.

Between two observed states the atoms move in place, and the kick that ends a step is made
together with the one that starts the next. The arithmetic does not depend on which states
are observed.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcav.cavity.energy import has_modes
from torchcav.dynamics.fused_light import photons_of
from torchcav.dynamics.surface import Known, Surface
from torchcav.dynamics.surroundings import Surroundings
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.kernels.tables import Doubles
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.force_field import ForceField
from torchcav.parameters import is_stock
from torchcav.state import State

if TYPE_CHECKING:  # Numba loads only when a kernel is needed
    from torchcav.kernels.verlet import Mover


class FusedMarch:
    """Stands in for `march` on one surface. Get one with `of`."""

    def __init__(
        self, surface: Surface, integrator: VelocityVerlet, kernel: Any, mover: "Mover"
    ) -> None:
        self._surface, self._integrator = surface, integrator
        self._kernel, self._mover = kernel, mover
        self._photons = photons_of(surface, integrator.timestep)
        # The positions and the pair weight for which the force field's forces are at hand.
        self._held: tuple[Tensor, float, Doubles] | None = None

    @classmethod
    def of(cls, surface: Surface, integrator: VelocityVerlet) -> "FusedMarch | None":
        """None unless every module is one that the kernels know."""
        field, dipole = surface.force_field, surface.dipole
        if not (is_stock(integrator, VelocityVerlet) and isinstance(field, ForceField)):
            return None
        if (kernel := field.kernel()) is None:
            return None
        if surface.cavity is None:
            charges = torch.zeros_like(integrator.masses)
        elif has_modes(surface.cavity) and is_stock(dipole, PointChargeDipole):
            charges = dipole.on_atoms()
        else:
            return None
        from torchcav.kernels.verlet import Mover

        masses = integrator.masses.detach().numpy()
        mover = Mover(charges.detach().numpy(), 1 / masses, integrator.timestep)
        return cls(surface, integrator, kernel, mover)

    def __call__(self, around: Surroundings, state: State, marks: Sequence[int]) -> Iterator[State]:
        """The states after these rising numbers of steps."""
        weight_at = self._integrator.pair_weight
        shape, forces = state.positions.shape, self._opening_forces(state)
        atoms = _rows(state.positions), _rows(state.momenta)
        state, lent, done = state.map(torch.detach), True, 0  # lent: others may hold the atoms
        light = self._photons(self._mover.dipoles(atoms[0]), state, None)()
        on_atoms = around.on_atoms
        for mark in marks:
            while done < mark:
                done += 1
                state = around.before(state)
                if on_atoms:
                    atoms = atoms[0], _rows(state.momenta)
                old, positions, momenta = atoms, state.positions, state.momenta
                if lent:
                    positions, momenta = positions.new_empty(shape), positions.new_empty(shape)
                    atoms = _rows(positions), _rows(momenta)
                dipoles = self._mover.move(old, atoms, forces, light.field, 2 - lent, drift=True)
                following = self._photons(dipoles, state, light)
                time = self._integrator.after(state.time)

                wanted = done == mark and self._surface.energy_was_asked
                energy = np.empty(len(forces)) if wanted else None
                self._kernel.write(atoms[0], forces, energy, weight_at(time))
                light = following()
                state = State(positions, momenta, light.photon_q, light.photon_p, time)
                if lent := done == mark or on_atoms:
                    self._mover.move(atoms, atoms, forces, light.field, 1, drift=False)
                state = around.after(state)
            molecules = None if energy is None else torch.from_numpy(energy).view(shape[:3])
            if mark == marks[-1]:
                self._held = state.positions, weight_at(state.time), forces
            with self._surface.knowing(state, Known(molecules=molecules)):
                yield state

    def _opening_forces(self, state: State) -> Doubles:
        """An array of the caller's own, since an observer may start a rollout too."""
        held, self._held, weight = self._held, None, self._integrator.pair_weight(state.time)
        if held and held[0] is state.positions and held[1] == weight:
            return held[2]
        positions = _rows(state.positions)
        forces = _rows(state.positions.new_empty(state.positions.shape))
        self._kernel.write(positions, forces, None, weight)
        return forces


def _rows(tensor: Tensor) -> Doubles:
    """[box, 3 atom] over all replicas: the same memory, if it is contiguous."""
    return tensor.detach().contiguous().numpy().reshape(-1, 3 * tensor.shape[-2])
