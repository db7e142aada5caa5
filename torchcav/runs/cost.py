"""Estimates the time, memory and disk of a run before it starts."""

import time
from dataclasses import dataclass

import torch

from torchcav.cavity.energy import Cavity
from torchcav.config.simulation import Config
from torchcav.parameters import fixed_parameters
from torchcav.runs.peak_memory import PeakMemory
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.run_file import stored_bytes

_SECONDS_TIMED = 0.4  # for each kind of step
_MOST_BOXES_TIMED = 4096  # A larger batch is timed with fewer replicas, and scaled.
_LIBRARY_BYTES = 0.42 * 2**30
_STATE_COPIES = 22
_MODE_TABLE_COPIES = 4


@dataclass(frozen=True)
class Cost:
    """The estimated wall time, peak memory and disk space of a run.

    Attributes:
        device_memory_bytes: the peak size of the tensors on a GPU. It is None for a run on the CPU,
            unless that uses the GPU kernels.
    """

    seconds: float
    memory_bytes: int
    disk_bytes: int
    device_memory_bytes: int | None


def estimate(config: Config, plan: Plan, simulation: Simulation, start: State) -> Cost:
    """Estimates the cost of a run by timing some steps from `start`, a state of one replica.

    The memory is the peak resident memory on a CPU. The constants of its formula were checked
    against the runs of the validation page.
    """
    copies = min(plan.replicas, max(1, _MOST_BOXES_TIMED // start.positions.shape[:3].numel()))
    state = start.map(lambda x: x.repeat_interleave(copies, 0))
    work = plan.work(plan.steps)
    recorded = plan.trajectories * plan.duration
    seconds = (work - recorded) * _step_time(simulation, state, None)
    seconds += recorded * _step_time(simulation, state, plan.stride)

    frame = Recorder(simulation).example(start)
    state_bytes = plan.replicas * sum(x.nbytes for x in start.tensors())
    frames_held = plan.block(plan.replicas * start.positions.numel() // 3) // plan.stride
    recording = 2 * frames_held * plan.replicas * sum(x.nbytes for x in frame.values())
    cavity = simulation.cavity
    resolved = isinstance(cavity, Cavity) and cavity.resolves_its_modes()
    memory = (
        _LIBRARY_BYTES
        + _STATE_COPIES * state_bytes
        + _MODE_TABLE_COPIES * 16 * config.boxes * config.modes * (not resolved)
        + recording
    )
    states_saved = 2 if config.kick or simulation.drives else 1
    disk = stored_bytes(config, frame, start, plan.frames) + states_saved * state_bytes
    system, on_device = system_of(simulation), None
    if system.device.type != "cpu" or system.backend.uses_warp(system.device):
        step = _step_bytes(simulation, state, plan.stride) * plan.replicas // copies
        on_device = step + states_saved * state_bytes + recording
    return Cost(seconds / copies, round(memory), disk, on_device)


def _step_bytes(simulation: Simulation, state: State, stride: int) -> int:
    """Measures the peak size of the tensors that recorded steps create, with all their tables."""
    with PeakMemory(state.positions.device) as memory, fixed_parameters(anew=True):
        recorder = Recorder(simulation)
        recorder(state)  # The first frame has buffers of its own.
        recorder.rollout(state, 2 * stride, stride, thermostat=True)
    return memory.peak


def shortage(cost: Cost, device: torch.device) -> list[str]:
    """Returns a warning if the run will not fit into the memory of its GPU."""
    needed = cost.device_memory_bytes or 0
    if device.type != "cuda" or needed <= (free := _room_on(device)):
        return []
    return [
        f"the run needs about {needed / 2**30:.1f} GiB on {device}, where {free / 2**30:.1f} GiB "
        "are free. Lower dynamics.replicas, or divide the boxes among several GPUs."
    ]


def _room_on(device: torch.device) -> int:
    """Returns the free bytes of a GPU, with those that this process holds."""
    return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)


def _step_time(simulation: Simulation, state: State, stride: int | None) -> float:
    """Returns the seconds of one recorded step or, with no `stride`, of one thermostatted step."""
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
