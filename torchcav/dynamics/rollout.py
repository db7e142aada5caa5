"""Runs the dynamics, collects observations, and stops at the first state that has blown up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torchcav.cavity.energy import lifetimes
from torchcav.dynamics.baths.driving import Driving, Schedule
from torchcav.dynamics.baths.thermostats_and_drives import Listener, ThermostatsAndDrives
from torchcav.dynamics.gradients.adjoint import Adjoint
from torchcav.dynamics.health import instability
from torchcav.dynamics.integrators.verlet import torch_step
from torchcav.dynamics.loop import IntegrationLoop, integrate
from torchcav.dynamics.recording import Recording
from torchcav.dynamics.system import System
from torchcav.errors import BlowUpError, InputError
from torchcav.external.served import expect_no_clients
from torchcav.kernels.batch import whole_batch
from torchcav.parameters import Slots, is_transformed
from torchcav.state import State
from torchcav.units import PICOSECOND

# A check of the state waits for the device, so the steps run unchecked in blocks. A block that ends
# badly is run again, with the same noise, to find the step at which it failed.
_BLOCK = 100
_FEW_STEPS = 4  # Up to here, measuring the size of the graph would cost as much as keeping it.


def rollout(
    system: System,
    state: State,
    steps: int,
    observe: Callable[[State], Any] | None = None,
    stride: int = 1,
    *,
    thermostat: bool = False,
    drive: bool | None = None,
    copies: int = 1,
    listener: Listener | None = None,
) -> tuple[State, Any]:
    """Carries out `Simulation.rollout`. A `listener` is told of all heat and work."""
    system.check(state, with_beads=True)
    _check_numbers(len(state.positions), steps, stride, copies, observe is not None)
    driven = bool(system.drives) and (not thermostat if drive is None else drive)
    onset = (state.time if state.onset is None else state.onset) if driven else None
    state = state if onset == state.onset else state.replace(onset=onset)
    schedule = None if onset is None else Schedule.of(onset, system.integrator.timestep, state.time)
    with system.scope():
        if system.integrator.slow_every > 1 and not system.has_pair_terms():
            raise InputError(
                "dynamics.slow_every needs a force field whose Lennard-Jones and Coulomb terms can "
                f"be set apart. This potential is a {type(system.force_field).__name__}, or has "
                "been hooked."
            )
        system.warn_of_slow_paths()
        signals = schedule.signals(system.drives, steps, system.device) if schedule else None
        options = thermostat, len(state.positions), copies, schedule, signals, listener
        return _in_blocks(_Propagator(system, *options), state, steps, observe, stride)


def _check_numbers(replicas: int, steps: int, stride: int, copies: int, observed: bool) -> None:
    if not isinstance(copies, int) or copies < 1 or replicas % copies:
        raise InputError(f"copies must divide the {replicas} replicas, got {copies!r}")
    for name, value, least in (("steps", steps, 0), ("stride", stride, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if observed and steps < stride:
        raise InputError(f"nothing would be observed: steps = {steps} is below stride = {stride}")


@dataclass(frozen=True, eq=False)
class _Propagator:
    """The options of one rollout. Its backward pass finds them here, as they were at the time."""

    system: System
    thermostat: bool
    replicas: int
    copies: int
    schedule: Schedule | None  # This and the next are None while the drives are off.
    signals: Tensor | None
    listener: Listener | None

    @cached_property  # With `derived`, every block of a run would be kept alive.
    def _outside(self) -> ThermostatsAndDrives:
        system, driving = self.system, None
        if self.schedule and self.signals is not None:
            timing = self.schedule, self.signals
            driving = Driving(system.drives, system.evaluator(), system.modes, *timing)
        baths = system.thermostat, system.edges, system.noise(self.copies), self.thermostat
        loss = lifetimes(system.cavity, self.replicas, system.modes)
        return ThermostatsAndDrives(*baths, loss, driving, self.listener, system.integrator.kinetic)

    def _needs_graph(self, state: State) -> bool:
        system, outside = self.system, self._outside
        others = [state.momenta, state.photon_p, system.integrator.masses, system.thermostat.masses]
        others += system.edges.parameters() if system.edges else ()
        others += outside.driving.tensors if outside.driving else ()
        needed = system.evaluator().needs_graph(state.positions, state.photon_q, *others)
        if needed:
            expect_no_clients(system.force_field)
        return needed

    def loop(self, state: State, output_steps: Sequence[int]) -> Iterator[State]:
        """An `IntegrationLoop` on the fastest step that gives all gradients that are wanted."""
        system = self.system
        if not self._needs_graph(state):
            return system.step().part(self._outside, state, output_steps)
        step = torch_step(system.evaluator(), system.integrator)
        return integrate(step, self._outside, state, output_steps)

    def adjoint(self, state: State) -> Adjoint | None:
        """Returns None if no gradient is wanted, or under `torch.func`, which has its own graph."""
        if is_transformed() or not self._needs_graph(state):
            return None
        slots = Slots(self.system.modules(), buffers=True)
        count, signals = len(slots.tensors), () if self.signals is None else (self.signals,)

        def bind(values: Sequence[Tensor], function: Callable[[IntegrationLoop], Any]) -> Any:
            own = replace(self, signals=values[count] if signals else None, listener=None)
            with whole_batch(self.system.batch_size):
                return slots.call(function, own.loop, values=values[:count])

        masses, shard = self.system.integrator.masses, self.system.shard
        return Adjoint.measure(bind, (*slots.tensors, *signals), state, masses, shard)


def _in_blocks(
    propagator: _Propagator,
    state: State,
    steps: int,
    observe: Callable[[State], Any] | None,
    stride: int,
) -> tuple[State, Any]:
    system, onset, timestep = propagator.system, state.onset, propagator.system.integrator.timestep
    move = timestep * system.integrator.inverse_masses()
    unstable = partial(instability, move_per_momentum=move, shard=system.shard)
    if problem := unstable(state):
        raise InputError(f"the state cannot be propagated: {problem}")
    system.warn_of_excursions(state)

    adjoint = propagator.adjoint(state) if steps > _FEW_STEPS else None
    if adjoint and steps <= adjoint.graph_steps:
        adjoint = None
    block = adjoint.segment_length(steps) if adjoint else _BLOCK
    seen = Recording(steps // stride)
    for first, last in pairwise(
        _cuts(steps, block, stride if observe is not None and not adjoint else 1)
    ):
        start, count = state, last - first
        observed = range(stride - first % stride, count + 1, stride) if observe is not None else ()
        output_steps = sorted({*observed, count})
        states = (adjoint.loop if adjoint else propagator.loop)(start, output_steps)
        for number, state in zip(output_steps, states, strict=True):
            state = state if onset is None else state.replace(onset=onset)
            if observe is not None and number in observed:
                seen.append(observe(state))
        if problem := unstable(state):
            sound, good, problem = _replay(propagator.loop, unstable, start, count, problem)
            raise BlowUpError(
                f"the dynamics blew up at step {round(sound.time / timestep) + 1} "
                f"({(sound.time + timestep) / PICOSECOND:.6g} ps): {problem}. "
                "A shorter time step usually helps; also check the coupling and the force field.",
                sound.replace(onset=onset),
                seen.first((first + good) // stride),
            )
        system.warn_of_excursions(state)
    return state, seen.first(steps // stride)


def _cuts(steps: int, block: int, stride: int) -> list[int]:
    """Returns the ends of the blocks, which lie at the same places between all observations.

    The heat of an interval is summed block by block, and must not depend on where a run resumed.
    """
    period = max(stride, block - block % stride)
    starts = (first + n for first in range(0, steps, period) for n in range(0, period, block))
    return [*(start for start in starts if start < steps), steps]


@torch.no_grad()
def _replay(
    loop: IntegrationLoop,
    unstable: Callable[[State], str | None],
    state: State,
    count: int,
    final_problem: str,
) -> tuple[State, int, str]:
    """Returns the last sound state of a block, the steps to it, and what is wrong with the next."""
    start = state
    for good in range(count):
        (following,) = loop(state, (1,))
        if problem := unstable(following):
            return state, good, problem
        state = following
    return start, 0, f"{final_problem}, at some time in the {count} steps from there"
