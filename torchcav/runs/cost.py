"""Estimates the time, memory and disk of a run before it starts."""

import time
from dataclasses import dataclass

from torchcav.cavity.energy import Cavity
from torchcav.config.simulation import Config
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.simulation import Simulation
from torchcav.state import State
from torchcav.storage.run_file import stored_bytes

_SECONDS_TIMED = 0.4  # for each kind of step
_MOST_BOXES_TIMED = 4096  # beyond, the time is scaled with the replicas
# Peak resident memory on a CPU, checked against the runs of the validation page.
_LIBRARY_BYTES = 0.42 * 2**30
_STATE_COPIES = 22
_MODE_TABLE_COPIES = 4


@dataclass(frozen=True)
class Cost:
    seconds: float
    memory_bytes: int
    disk_bytes: int


def estimate(config: Config, plan: Plan, simulation: Simulation, start: State) -> Cost:
    """Times some steps from `start`, a state of one replica."""
    copies = min(plan.replicas, max(1, _MOST_BOXES_TIMED // start.positions.shape[:3].numel()))
    state = start.map(lambda x: x.repeat_interleave(copies, 0))
    work = plan.work(plan.steps)
    recorded = plan.trajectories * plan.duration
    seconds = (work - recorded) * _step_time(simulation, state, None)
    seconds += recorded * _step_time(simulation, state, plan.stride)

    frame = Recorder(simulation).example(start)
    state_bytes = plan.replicas * sum(x.nbytes for x in start.tensors())
    frames_held = plan.block(plan.replicas * start.positions.numel() // 3) // plan.stride
    cavity = simulation.cavity
    resolved = isinstance(cavity, Cavity) and cavity.resolves_its_modes()
    memory = (
        _LIBRARY_BYTES
        + _STATE_COPIES * state_bytes
        + _MODE_TABLE_COPIES * 16 * config.boxes * config.modes * (not resolved)
        + 2 * frames_held * plan.replicas * sum(x.nbytes for x in frame.values())
    )
    disk = stored_bytes(config, frame, start, plan.frames) + state_bytes * (
        2 if config.kick or simulation.drives else 1
    )
    return Cost(seconds / copies, round(memory), disk)


def _step_time(simulation: Simulation, state: State, stride: int | None) -> float:
    """Seconds for a recorded step or, with no stride, for a thermostatted one."""
    steps, seconds = stride or simulation.integrator.slow_every, 0.0
    recorder = Recorder(simulation)
    simulation.rollout(state, 1, thermostat=not stride)  # loads or compiles the kernels
    while seconds < _SECONDS_TIMED / 2:
        steps, begun = 2 * steps, time.perf_counter()
        if stride:
            recorder.frames(recorder.rollout(state, steps, stride, thermostat=False)[1])
        else:
            simulation.rollout(state, steps, thermostat=True)
        seconds = time.perf_counter() - begun
    return seconds / steps
