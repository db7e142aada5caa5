"""What a step of cavity 1 asks of a GPU, counted on the CPU, and the roofline that follows.

The step is that of a stored run, with a frame every fourth step. No GPU is needed, and the times
for one are projections. To measure a real one, use `torchcav benchmark`.
"""

import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchcav as tc
import warp_tally
from torchcav.dynamics import rollout
from torchcav.kernels.gpu.step.loop import LoopKernel

MOST = {"launches": 6, "torch operations": 4, "synchronizations": 0, "MB of traffic": 5}
ONE = {"dynamics.device": "cpu", "dynamics.replicas": 1, "dynamics.trajectories": 1}
STRIDE, LAUNCH_SECONDS, THREADS_TO_FILL_AN_SM = 4, 3e-6, 512
# From NVIDIA's data sheets: float32 and float64 operations per second, bytes per second, and SMs.
GPUS = {"A100": (19.5e12, 9.7e12, 1555e9, 108), "RTX 4090": (82.6e12, 1.29e12, 1008e9, 128)}
WAITING = "item __bool__ __float__ __int__ __index__ tolist numpy cpu nonzero equal".split()  # noqa: SIM905


class Census:
    """Counts what a stored run does. The steps themselves are left out, as they would be slow."""

    def __init__(self):
        self.counts, self.waits, self.launches = Counter(), 0, []

    def run(self, folder, start, steps):
        census, program, check = self, LoopKernel.program, rollout.instability

        class Operations(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                census.counts["torch operations"] += 1
                return function(*args, **(kwargs or {}))

        class Waits(TorchFunctionMode):
            def __torch_function__(self, function, types, args=(), kwargs=None):
                census.waits += getattr(function, "__name__", "") in WAITING
                return function(*args, **(kwargs or {}))

        def noted(kernel, weights):
            self.launches = program(kernel, weights).commands
            self.counts["launches"] += len(self.launches)
            self.stepped = True
            return SimpleNamespace(run=lambda: None)

        def health_check(*arguments, **options):
            self.counts["synchronizations"] += self.waits * self.stepped
            problem = check(*arguments, **options)
            self.waits, self.stepped = 0, False
            return problem

        self.counts.clear()
        self.stepped = False
        lengths = {"dynamics.equilibrate": "2 fs", "dynamics.duration": f"{steps / 2} fs"}
        changes = ONE | lengths | {"dynamics.backend": "warp", "dynamics.start": start}
        with (
            mock.patch.object(LoopKernel, "program", noted),
            mock.patch.object(rollout, "instability", health_check),
            mock.patch("torchcav.runs.runner._LONGEST_BLOCK", 1e9),
            Waits(),
            Operations(),
        ):
            tc.run("cavity1", folder, changes, overwrite=True)
        return self.counts.copy()


def projected(rows, gpu, copies):
    """The seconds of a step. A launch is bound by arithmetic or by memory, and by its threads."""
    *rates, bandwidth, processors = gpu
    total = 0.0
    for threads, operations, traffic in rows:
        filled = min(1, copies * threads / (processors * THREADS_TO_FILL_AN_SM))
        busy = copies * max((operations / rates).sum(), traffic / bandwidth)
        total += LAUNCH_SECONDS + busy / filled
    return total / STRIDE


def cpu_seconds(preset, start, replicas, steps):
    sim = tc.load(preset, {"dynamics.device": "cpu", "dynamics.start": start})
    state, turns = sim.initial_state(replicas), []
    for _ in range(6):
        begun = time.perf_counter()
        sim.rollout(state, steps)
        turns.append((time.perf_counter() - begun) / steps)
    return statistics.median(turns[1:])


def main():
    with tempfile.TemporaryDirectory() as name, warp_tally.counting(Path(name, "warp")):
        brief = {"dynamics.equilibrate": "500 fs", "dynamics.duration": "4 fs"}
        start, census = tc.run("cavity1", Path(name, "liquid"), ONE | brief).folder, Census()
        tc.load("cavity1", ONE | {"dynamics.backend": "warp"})  # This verifies the kernels.
        short, long = (census.run(Path(name, "counted"), start, steps) for steps in (2048, 6144))
        per_step = {key: (long[key] - short[key]) / 4096 for key in MOST}
        rows = [
            (x.threads, warp_tally.arithmetic(x), warp_tally.traffic(x)) for x in census.launches
        ]
        per_step["MB of traffic"] = sum(row[2] for row in rows) / STRIDE / 1e6
        on_cpu = {
            "cavity 1": (1, cpu_seconds("cavity1", start, 1, 400)),
            "cavity 1, 8 replicas": (8, cpu_seconds("cavity1", start, 8, 80)),
            "cavity 5": (36, cpu_seconds("cavity5", start, 1, 20)),
        }

    print("One step of cavity 1, for one replica")
    for key, most in MOST.items():
        print(f"  {per_step[key]:7.2f} {key} (at most {most})")
    single, double = np.sum([row[1] for row in rows], 0) / STRIDE / 1e6
    print(f"  {single:7.1f} million operations in float32, and {double:.1f} million in float64")
    print(f"\n{'threads':>8}{'float32':>12}{'float64':>12}{'bytes':>10}  tasks")
    for launch, (threads, operations, traffic) in zip(census.launches[:5], rows, strict=False):
        tasks = dict.fromkeys(
            x.task.function.func.__name__.strip("_") for x in launch.pieces if x.threads
        )
        print(
            f"{threads:8}{operations[0]:12.0f}{operations[1]:12.0f}{traffic:10}  {', '.join(tasks)}"
        )
    print(
        f"\nMicroseconds per step: measured on {torch.get_num_threads()} CPU threads, and PROJECTED"
    )
    for case, (copies, seconds) in on_cpu.items():
        times = {name: projected(rows, gpu, copies) for name, gpu in GPUS.items()}
        gpus = ", ".join(f"{name} {1e6 * t:.0f} ({seconds / t:.0f}×)" for name, t in times.items())
        print(f"  {case:22} CPU {1e6 * seconds:.0f}, {gpus}")
    raise SystemExit(any(per_step[key] > most for key, most in MOST.items()))


if __name__ == "__main__":
    main()
