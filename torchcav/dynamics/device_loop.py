"""Connects the fused steps of an accelerator to the clock, the baths and the force evaluator."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.baths.thermostats_and_drives import ThermostatsAndDrives
from torchcav.dynamics.integrators.fused_terms import FusedTerms
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.kernels.device_interface import (
    MOST_STEPS,
    DeviceKernels,
    Influences,
    LoopInputs,
    LoopKernel,
)
from torchcav.state import State


class DeviceLoop:
    """An integration loop that leaves all steps between two observations to the kernels.

    It takes the place of `torchcav.dynamics.loop.integrate`, and tracks no gradients.

    Attributes:
        coupling_engines: the names of what computes the light-matter coupling.
    """

    def __init__(
        self, kernels: DeviceKernels, terms: FusedTerms, integrator: VelocityVerlet
    ) -> None:
        self._kernels, self._terms, self._integrator = kernels, terms, integrator
        self._kept: tuple[Any, Tensor | None, LoopKernel] | None = None
        self._last: tuple[LoopKernel, State, list[int]] | None = None
        cavity = terms.inputs.cavity
        in_torch = cavity is not None and not kernels.computes_cavity(cavity)
        self.coupling_engines = {kernels.NAME, *(["torch"] if in_torch else [])}

    def __call__(
        self, outside: ThermostatsAndDrives, state: State, output_steps: Sequence[int]
    ) -> Iterator[State]:
        kernel = self._kernel(outside, state)
        for done, output in pairwise((0, *output_steps)):
            for first in range(done, output, MOST_STEPS):
                state = self._advance(kernel, outside, state, min(MOST_STEPS, output - first))
            yield state

    @torch.no_grad()
    def _advance(
        self, kernel: LoopKernel, outside: ThermostatsAndDrives, state: State, steps: int
    ) -> State:
        integrator, times = self._integrator, [state.time]
        held, self._last = self._holds(kernel, state), None  # in case a user's term raises
        if not held:
            step = round(float(state.time) / integrator.timestep)
            kernel.start(state, step, integrator.pair_weight(state.time))
        for _ in range(steps):
            times.append(integrator.after(times[-1]))
        signals = outside.driving.signals(state.time, steps) if outside.driving else (None, None)
        stretch = kernel.advance(tuple(map(integrator.pair_weight, times[1:])), signals)
        state = State.of(stretch.tensors, times[-1])
        self._terms.remember(state, stretch.found)
        for kind, gains in (("heat", stretch.heat), ("work", stretch.work)):
            if outside.listener and any(gain is not None for gain in gains):
                outside.listener(kind, *gains)
        self._last = kernel, state, [x._version for x in state.tensors()]
        return state

    def _holds(self, kernel: LoopKernel, state: State) -> bool:
        """Whether the kernel's own copy is this state. An observer may have run other steps."""
        if self._last is None or self._last[0] is not kernel or self._last[1].time != state.time:
            return False
        pairs = zip(self._last[1].tensors(), self._last[2], state.tensors(), strict=True)
        return all(old is new and version == new._version for old, version, new in pairs)

    @torch.no_grad()
    def _kernel(self, outside: ThermostatsAndDrives, state: State) -> LoopKernel:
        """Returns the kernel for these baths and drives. The last one is kept, with its graphs."""
        noise, driving, shard = outside.noise, outside.driving, self._terms.inputs.shard
        shapes = [x.shape for x in state.tensors()]
        settings = noise.seed, noise.copies, outside.thermostat, outside.listener is None
        key = shapes, settings, id(outside.lifetime), driving and driving.drives
        if self._kept is None or self._kept[0] != key:
            self._kept = self._last = None  # This frees its memory first.
            transform, dampings = outside.damping()
            on_dipoles, on_photons = driving.patterns() if driving else (None, None)
            own = None if on_dipoles is None else on_dipoles[:, shard.own.start : shard.own.stop]
            ring = torch.stack((transform, *self._integrator.propagators()))
            atoms, photons = map(Influences, dampings, (own, on_photons))
            options = ring, noise.seed, noise.copies, atoms, photons, outside.listener is not None
            inputs = LoopInputs(self._terms.inputs, *options)
            self._kept = key, outside.lifetime, self._kernels.loop(inputs, state)
        return self._kept[2]
