"""Picks the march for a rollout, and puts it behind the adjoint where a gradient is wanted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import lifetimes
from torchcav.dynamics.adjoint import Adjoint, March, repeat
from torchcav.dynamics.driving import Driving, Schedule
from torchcav.dynamics.edges import AbsorbingEdges
from torchcav.dynamics.fused_march import FusedMarch
from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.surface import Surface, surface_of
from torchcav.dynamics.surroundings import Listener, Noise, Surroundings
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.parameters import Slots, derived, is_transformed
from torchcav.state import State

FastMarch = Callable[[Surroundings, State, Sequence[int]], Iterator[State]]


@derived
def fast_march(surface: Surface, integrator: VelocityVerlet, backend: str) -> FastMarch | None:
    """One that can stand in for plain steps that need no gradient."""
    if backend == "compile":
        from torchcav.dynamics.compiled_march import CompiledMarch  # loads torch's tracer

        return CompiledMarch(surface, integrator)
    return FusedMarch.of(surface, integrator)


@dataclass(frozen=True, eq=False)
class Propagator:
    """The modules and options of one rollout. Its backward pass finds them here, as they were.

    Attributes:
        energy: the force field, the dipole and the cavity.
        size: the replicas and the modes.
        schedule, signals: None while the drives are off.
    """

    energy: tuple[nn.Module, nn.Module, nn.Module | None]
    integrator: VelocityVerlet
    langevin: Langevin
    edges: AbsorbingEdges | None
    drives: Mapping[str, Drive]
    noise: Noise
    backend: str
    thermostat: bool
    size: tuple[int, int]
    schedule: Schedule | None
    signals: Tensor | None
    listener: Listener | None

    def _surface(self) -> Surface:
        return surface_of(*self.energy, self.noise.shard)

    @cached_property  # not `derived`, which would keep every block of a run alive
    def _surroundings(self) -> Surroundings:
        driving = None
        if self.schedule and self.signals is not None:
            driving = Driving(
                self.drives, self._surface(), self.size[1], self.schedule, self.signals
            )
        baths = self.langevin, self.edges, self.noise, self.thermostat
        return Surroundings(*baths, lifetimes(self.energy[2], *self.size), driving, self.listener)

    def _fast(self) -> FastMarch | None:
        if is_transformed() or type(self.langevin) is not Langevin:
            return None
        return fast_march(self._surface(), self.integrator, self.backend)

    def _needs_graph(self, state: State) -> bool:
        driving = self._surroundings.driving
        if driving and driving.needs_gradient and torch.is_grad_enabled():
            return True
        others = (
            self.integrator.masses,
            self.langevin.masses,
            *(self.edges.parameters() if self.edges else ()),
        )
        surface = self._surface()
        if surface.differentiable(*state.tensors(), *others):
            return True
        if torch.is_grad_enabled() and not isinstance(self._fast(), FusedMarch):
            surface.find_hidden(state, self.integrator.pair_weight(state.time), bool(driving))
        return surface.differentiable()

    def march(self, state: State, marks: Sequence[int]) -> Iterator[State]:
        """A `March`."""
        around, forces = self._surroundings, self._surface().forces
        if not is_transformed() and not self._needs_graph(state) and (fast := self._fast()):
            return fast(around, state, marks)
        return repeat(
            lambda now: around.after(self.integrator(around.before(now), forces)), state, marks
        )

    def adjoint(self, owner: nn.Module, state: State) -> Adjoint | None:
        """None if no gradient is wanted, or under `torch.func`, which keeps its own graph."""
        if not torch.is_grad_enabled() or is_transformed():
            return None
        if not self._needs_graph(state):
            return None
        slots = Slots(owner, buffers=True)
        count, signals = len(slots.tensors), () if self.signals is None else (self.signals,)

        def bind(values: Sequence[Tensor], function: Callable[[March], Any]) -> Any:
            own = replace(self, signals=values[count] if signals else None, listener=None)
            return slots.call(function, own.march, values=values[:count])

        tensors = *slots.tensors, *signals
        return Adjoint.measure(bind, tensors, state, self.integrator.masses, self.noise.shard)
