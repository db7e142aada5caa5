"""The fused velocity Verlet step on the CPU.

A step is three calls: one moves the atoms and sums their dipoles, one computes the force field,
and one moves the photons. Between two complete states everything moves in place, and the atoms'
half kick that ends one step is made together with the one that starts the next. The result is the
same to the last bit, whichever states are completed.

A learned energy is one more call. A learned dipole is two: its value before the photons move, and
the forces of their field on it afterwards.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.force_field import by_box
from torchcav.kernels.cpu.step.atoms import AtomMover
from torchcav.kernels.cpu.step.cavity import in_torch, on_kernel
from torchcav.kernels.cpu.surface.kernel import SurfaceKernel as NetworkKernel
from torchcav.kernels.interface import ByProducts, StepInputs
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.parameters import Doubles
from torchcav.state import State

_NO_FIELD = np.empty((0, 3))


def _on_arrays(surface: SurfaceKernel) -> Callable[[Doubles, Doubles, Doubles, bool], Doubles]:
    """Returns `NetworkKernel.add`, or the same function for any other kernel of a surface."""

    def add(positions: Doubles, weights: Doubles, gradient: Doubles, _: bool) -> Doubles:
        boxes = torch.from_numpy(positions.reshape(len(positions), -1, 3))
        values, found = surface(boxes, torch.from_numpy(weights) if len(weights) else None)
        if len(weights):
            gradient += found.numpy().reshape(gradient.shape)
        return values.numpy()

    return surface.add if isinstance(surface, NetworkKernel) else add


class StepKernel:
    """Implements `torchcav.kernels.interface.StepKernel`."""

    def __init__(self, inputs: StepInputs) -> None:
        self._inputs = inputs
        self._force_field: Any = inputs.force_field
        dipole = None if inputs.cavity is None else inputs.learned_dipole
        self._learned_dipole = _on_arrays(dipole) if dipole else None
        self._learned_energy = _on_arrays(inputs.learned_energy) if inputs.learned_energy else None
        charges, masses = inputs.charges.detach().numpy(), inputs.masses.detach().numpy()
        self._mover = AtomMover(charges, 1 / masses, inputs.timestep)
        compiled = None if inputs.cavity is None else on_kernel(inputs.cavity)
        self.computes_cavity = compiled is not None
        self._move_photons = compiled or in_torch(inputs.cavity)

    def start(self, state: State, pair_weight: float) -> None:
        self._atoms = by_box(state.positions), by_box(state.momenta)
        self._forces, self._complete = by_box(state.positions.new_empty(state.momenta.shape)), True
        replicas, _, modes, _ = state.photon_q.shape
        self._photons = np.zeros((3, replicas, 2 * modes))
        self._photons[0] = state.photon_q.numpy(force=True).reshape(self._photons[0].shape)
        self._all_fields = np.zeros((replicas, 3 * self._inputs.shard.boxes))
        self._field = self._all_fields.reshape(-1, 3)
        self._minus_one = np.full((len(self._forces), 1), -1.0)
        self._finish(state.positions, self._mover.dipoles(self._atoms[0]), 0.0, pair_weight, None)

    def advance(
        self, state: State, time: float, pair_weight: float, complete: bool, with_energy: bool
    ) -> tuple[State, ByProducts | None]:
        positions, momenta, photon_q, photon_p = state.tensors()
        old, kicks = self._atoms, 1 if self._complete else 2
        if self._complete:  # Others may hold the old tensors, or have replaced the momenta.
            old = old[0], by_box(momenta)
            positions, momenta = (positions.new_empty(positions.shape) for _ in range(2))
            self._atoms, self._photons = (by_box(positions), by_box(momenta)), self._photons.copy()
            both = self._photons[:2].reshape(2, *photon_q.shape)
            photon_q, self._photon_p = map(torch.from_numpy, both)
        if photon_p is not self._photon_p:
            self._photon_p.copy_(photon_p.detach())
        dipoles, _ = self._mover.move(
            old, self._atoms, self._forces, self._field, kicks, drift=True
        )
        energy = np.empty(len(dipoles)) if with_energy and self._force_field else None
        learned, dipoles = self._finish(
            positions, dipoles, self._inputs.timestep, pair_weight, energy
        )
        self._complete = complete
        state = State(positions, momenta, photon_q, self._photon_p, time)
        if not complete:
            return state, None
        atoms, boxes = self._atoms, tuple(momenta.shape[:3])
        _, kinetic = self._mover.move(atoms, atoms, self._forces, self._field, 1, drift=False)
        return state, ByProducts(
            None if energy is None else torch.from_numpy(energy.reshape(boxes)),
            None if learned is None else torch.from_numpy(learned.reshape(boxes)),
            # The dipoles of fixed charges are left to torch, which rounds them in another way.
            torch.from_numpy(dipoles.reshape(*boxes, 3)) if self._learned_dipole else None,
            torch.from_numpy(kinetic.reshape(boxes)),
        )

    def _finish(
        self, positions: Tensor, dipoles: Doubles, timestep: float, pair_weight: float, energy: Any
    ) -> tuple[Doubles | None, Doubles]:
        """Updates all forces, and moves the photons. Dipoles travel between ranks meanwhile.

        Returns:
            The learned energy if there is one, and the dipoles of this rank's boxes.
        """
        shard, fields = self._inputs.shard, self._all_fields
        learned_energy, flat = None, self._atoms[0]
        if self._learned_dipole:
            dipoles = self._learned_dipole(flat, _NO_FIELD, self._forces, True)
        exchanged = shard.split and self._inputs.cavity is not None
        arrival = shard.send(dipoles.reshape(*positions.shape[:3], 3)) if exchanged else None
        if self._force_field:
            self._force_field.write(flat, self._forces, energy, pair_weight)
        else:
            self._forces[:] = 0
        if self._learned_energy:
            learned_energy = self._learned_energy(flat, self._minus_one, self._forces, True)
        if self._inputs.other_forces:
            # A user's module gets a copy, since it may keep what it is given.
            others = self._inputs.other_forces(positions.detach().clone(), pair_weight)
            if others is not None:
                torch.from_numpy(self._forces).add_(others.reshape(self._forces.shape))
        if self._inputs.cavity is not None:
            everywhere = arrival() if arrival else dipoles
            self._move_photons(everywhere.reshape(fields.shape), self._photons, fields, timestep)
        if exchanged:
            self._field = fields[:, 3 * shard.own.start : 3 * shard.own.stop].copy().reshape(-1, 3)
        if self._learned_dipole:
            self._learned_dipole(flat, self._field, self._forces, False)
        return learned_energy, dipoles
