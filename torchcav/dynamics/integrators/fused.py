"""Connects the fused step of a device's kernels to the clock and to the force evaluator."""

from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.forces.evaluator import CachedValues, ForceEvaluator
from torchcav.dynamics.forces.terms import KernelTerm
from torchcav.dynamics.integrators.verlet import VelocityVerlet, continues
from torchcav.kernels.interface import Kernels, StepInputs
from torchcav.state import State


class FusedStep:
    """A `Step` for fixed charges, in a cavity with modes or in none. It tracks no gradients.

    Args:
        on_kernel: the term that the kernels compute themselves. Torch adds the other terms.

    Attributes:
        coupling_engines: the names of what computes the light-matter coupling.
    """

    def __init__(
        self,
        kernels: Kernels,
        evaluator: ForceEvaluator,
        integrator: VelocityVerlet,
        on_kernel: KernelTerm | None,
    ) -> None:
        self._evaluator, self._integrator, self._on_kernel = evaluator, integrator, on_kernel
        self._others = [term for term in evaluator.terms if term is not on_kernel]
        coupling, masses = evaluator.coupling, integrator.masses
        dipole: Any = coupling.dipole
        inputs = StepInputs(
            masses,
            torch.zeros_like(masses) if coupling.cavity is None else dipole.charges(),
            integrator.timestep,
            on_kernel.kernel if on_kernel else None,
            self._other_forces if self._others else None,
            coupling.cavity,
            coupling.shard,
        )
        self._kernel, self._energies = kernels.step(inputs), dict[Any, Tensor | None]()
        self._last: State | None = None
        self.coupling_engines = {kernels.NAME, *([] if self._kernel.computes_cavity else ["torch"])}

    def __call__(self, state: State, complete: bool, observed: bool) -> State:
        integrator = self._integrator
        if not continues(self._last, state):
            self._kernel.start(state, integrator.pair_weight(state.time))
        self._last, time = None, integrator.after(state.time)  # in case a user's term raises
        with_energy = observed and self._evaluator.energy_was_needed
        state, self._energies[self._on_kernel] = self._kernel.advance(
            state, time, integrator.pair_weight(time), complete, with_energy
        )
        if observed:
            energies = [self._energies[term] for term in self._evaluator.terms]
            self._evaluator.remember(state.positions, state.photon_q, CachedValues(None, energies))
        self._last = state
        return state

    def _other_forces(self, positions: Tensor, pair_weight: float) -> Tensor | None:
        forces = None
        for term in self._others:
            forces, self._energies[term] = term.add_forces(positions, pair_weight, False, forces)
        return forces
