"""The fused velocity Verlet step on the CPU.

A step is three calls: one moves the atoms and sums their dipoles, one computes the force field,
and one the cavity's forces. Between two complete states the atoms move in place, and the half kick
that ends one step is made together with the one that starts the next. The result is the same to
the last bit, whichever states are completed.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.force_field import by_box
from torchcav.kernels.cpu.step.atoms import AtomMover
from torchcav.kernels.cpu.step.cavity import cavity_kernel
from torchcav.kernels.interface import StepInputs
from torchcav.parameters import Doubles
from torchcav.state import State


class StepKernel:
    """Implements `torchcav.kernels.interface.StepKernel`."""

    def __init__(self, inputs: StepInputs) -> None:
        self._inputs = inputs
        self._force_field: Any = inputs.force_field
        charges, masses = inputs.charges.detach().numpy(), inputs.masses.detach().numpy()
        self._mover = AtomMover(charges, 1 / masses, inputs.timestep)
        self._cavity = None if inputs.cavity is None else cavity_kernel(inputs.cavity)
        self.computes_cavity = self._cavity is not None

    def start(self, state: State, pair_weight: float) -> None:
        self._atoms = by_box(state.positions), by_box(state.momenta)
        self._forces, self._complete = by_box(state.positions.new_empty(state.momenta.shape)), True
        self._field = np.zeros((len(self._forces), 3))
        self._on_photons = np.zeros(state.photon_q.shape)
        dipoles, photon_q = self._mover.dipoles(self._atoms[0]), state.photon_q.detach().numpy()
        self._compute_forces(state.positions, dipoles, photon_q.copy(), pair_weight, None)

    def advance(
        self, state: State, time: float, pair_weight: float, complete: bool, with_energy: bool
    ) -> tuple[State, Tensor | None]:
        positions, momenta, timestep = state.positions, state.momenta, self._inputs.timestep
        old, kicks = self._atoms, 1 if self._complete else 2
        if self._complete:  # Others may hold the old tensors, or have replaced the momenta.
            old = old[0], by_box(momenta)
            positions, momenta = (positions.new_empty(positions.shape) for _ in range(2))
            self._atoms = by_box(positions), by_box(momenta)
        dipoles = self._mover.move(old, self._atoms, self._forces, self._field, kicks, drift=True)
        energy = np.empty(positions.shape[:3]) if with_energy and self._force_field else None
        photon_q, photon_p = state.photon_q, state.photon_p
        if self._inputs.cavity is None:
            self._molecular_forces(positions, pair_weight, energy)
        else:
            with np.errstate(all="ignore"):  # The rollout reports a state that has blown up.
                p = np.add(photon_p.numpy(force=True), timestep / 2 * self._on_photons, order="C")
                q = np.add(photon_q.numpy(force=True), timestep * p, order="C")
                self._compute_forces(positions, dipoles, q, pair_weight, energy)
                p += timestep / 2 * self._on_photons
            photon_q, photon_p = torch.from_numpy(q), torch.from_numpy(p)
        if complete:
            self._mover.move(self._atoms, self._atoms, self._forces, self._field, 1, drift=False)
        self._complete = complete
        state = State(positions, momenta, photon_q, photon_p, time)
        return state, None if energy is None else torch.from_numpy(energy)

    def _compute_forces(
        self, positions: Tensor, dipoles: Doubles, q: Doubles, pair_weight: float, energy: Any
    ) -> None:
        """Updates all forces. The dipoles travel between the ranks while the molecules' are due."""
        cavity, shard = self._inputs.cavity, self._inputs.shard
        if cavity is None:
            return self._molecular_forces(positions, pair_weight, energy)
        arrival = shard.send(dipoles.reshape(*positions.shape[:3], 3))
        self._molecular_forces(positions, pair_weight, energy)
        dipoles = arrival()
        if self._cavity:
            field, rows = np.zeros(dipoles.shape), len(q) * q.shape[1]
            self._cavity(*(x.reshape(rows, -1) for x in (dipoles, q, field, self._on_photons)))
        else:
            forces = cavity.forces(torch.from_numpy(dipoles), torch.from_numpy(q))
            field, self._on_photons = (x.numpy(force=True) for x in forces)
        own = field[:, :, shard.own.start : shard.own.stop]
        self._field = np.ascontiguousarray(own).reshape(-1, 3)

    def _molecular_forces(self, positions: Tensor, pair_weight: float, energy: Any) -> None:
        if self._force_field:
            by_row = None if energy is None else energy.reshape(-1)
            self._force_field.write(self._atoms[0], self._forces, by_row, pair_weight)
        else:
            self._forces[:] = 0
        if self._inputs.other_forces:
            # A user's module gets a copy, since it may keep what it is given.
            others = self._inputs.other_forces(positions.detach().clone(), pair_weight)
            if others is not None:
                torch.from_numpy(self._forces).add_(others.reshape(self._forces.shape))
