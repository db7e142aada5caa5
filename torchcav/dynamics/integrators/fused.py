"""Connects the fused step of the CPU's kernels to the clock and to the force evaluator."""

from torchcav.dynamics.integrators.fused_terms import FusedTerms
from torchcav.dynamics.integrators.verlet import VelocityVerlet, continues
from torchcav.kernels.interface import Kernels
from torchcav.state import State


class FusedStep:
    """A `Step` on the kernels, in a cavity with modes or in none. It tracks no gradients.

    Attributes:
        coupling_engines: the names of what computes the light-matter coupling.
    """

    def __init__(self, kernels: Kernels, terms: FusedTerms, integrator: VelocityVerlet) -> None:
        self._kernel, self._terms, self._integrator = kernels.step(terms.inputs), terms, integrator
        self._last: State | None = None
        self.coupling_engines = {kernels.NAME, *([] if self._kernel.computes_cavity else ["torch"])}

    def __call__(self, state: State, complete: bool, observed: bool) -> State:
        integrator = self._integrator
        if not continues(self._last, state):
            self._kernel.start(state, integrator.pair_weight(state.time))
        self._last, time = None, integrator.after(state.time)  # in case a user's term raises
        with_energy = observed and self._terms.energy_was_needed
        state, found = self._kernel.advance(
            state, time, integrator.pair_weight(time), complete, with_energy
        )
        if observed and found:
            self._terms.remember(state, found)
        self._last = state
        return state
