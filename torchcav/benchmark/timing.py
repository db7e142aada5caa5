"""Times the steps of a stored run on the CPU and on another device."""

import time
from typing import Any

import torch

from torchcav.benchmark.systems import CPU, Case, Target
from torchcav.parameters import fixed_parameters
from torchcav.runs.recorder import Recorder
from torchcav.state import State

_STRIDE = 4  # steps from frame to frame, as in the presets
_LEAST_SECONDS, _REPEATS = 0.25, 3


def timed(case: Case, target: Target | None) -> dict[str, Any]:
    """Returns the milliseconds of a step on the CPU and on the target, and their ratio."""
    start = case.start()
    on_cpu = _milliseconds(case, CPU, start)
    on_device, problem = None, None
    try:
        on_device = _milliseconds(case, target, start) if target else None
    except Exception as failure:  # such as too little memory; the other rows are still of use
        problem = f"{type(failure).__name__}: {failure}"
    return {
        "system": case.name,
        "atoms": start.positions.shape[:-1].numel(),
        "cpu_ms_per_step": on_cpu,
        "device_ms_per_step": on_device,
        "speedup": on_device and on_cpu / on_device,
        "problem": problem,
    }


@torch.no_grad()
def _milliseconds(case: Case, target: Target, start: State) -> float:
    """Returns the least time of a step in a few rollouts, with their frames brought to the host."""
    simulation = case.on(target)
    start = start.map(lambda x: x.to(simulation.masses.device))

    def seconds(steps: int) -> float:
        begun, recorder = time.perf_counter(), Recorder(simulation)
        _, seen = recorder.rollout(start, steps, _STRIDE, thermostat=False)
        for frames in recorder.frames(seen).values():
            frames.cpu()
        return time.perf_counter() - begun

    with fixed_parameters():  # As in a run, the tables and the graphs are made only once.
        steps = 2 * _STRIDE
        seconds(steps)  # compiles the kernels
        while (first := seconds(steps)) < _LEAST_SECONDS:
            steps *= 2
        return 1e3 * min([first, *(seconds(steps) for _ in range(_REPEATS - 1))]) / steps
