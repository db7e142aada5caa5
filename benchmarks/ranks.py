"""A stored run of cavity 1.16.16 on two ranks against one, with one thread for each rank.

Efficiency is the time of one rank over twice that of two. It also compares the two in double
precision.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import torchcav as tc

STEPS, LEAST_EFFICIENCY, ROUND_OFF = 1200, 0.8, 1e-10
ONE = {"dynamics.device": "cpu", "dynamics.trajectories": 1}


def work(folder):
    """On every rank. The first notes the seconds of a step."""
    stamps = []

    def stamp(progress):
        if progress.stage != "equilibration":
            stamps.append(time.perf_counter())

    start = ONE | {"dynamics.start": folder.parent / "liquid", "dynamics.equilibrate": "10 fs"}
    for name, changes, progress in (
        ("timed", {"dynamics.duration": f"{STEPS / 2} fs"}, stamp),
        ("double", {"dynamics.duration": "50 fs", "dynamics.precision": "double"}, None),
    ):
        tc.run("cavity1.16.16", folder / name, start | changes, overwrite=True, progress=progress)
    if stamps:
        (folder / "seconds.json").write_text(json.dumps((stamps[-1] - stamps[0]) / STEPS))


def seconds(ranks, folder):
    launcher = [
        "-m",
        "torch.distributed.run",
        f"--nproc-per-node={ranks}",
        "--master-addr=127.0.0.1",
    ]
    command = [sys.executable, *launcher, __file__, "--work", folder / str(ranks)]
    subprocess.run(command, check=True, env={**os.environ, "OMP_NUM_THREADS": "1"})
    return json.loads((folder / str(ranks) / "seconds.json").read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.work)
    with tempfile.TemporaryDirectory() as name:
        lengths = {"dynamics.equilibrate": "2 ps", "dynamics.duration": "2 fs"}
        tc.run("cavity1", Path(name, "liquid"), ONE | lengths)
        turns = [[seconds(n, Path(name)) for n in (1, 2)] for _ in range(arguments.turns)]
        ends = [tc.open(Path(name, ranks, "double")).final_state().tensors() for ranks in "12"]
    difference = max(float((a - b).abs().max()) for a, b in zip(*ends, strict=True))
    efficiencies = [one / (2 * two) for one, two in turns]
    efficiency = statistics.median(efficiencies)
    print("ms per step: {:.2f} on one rank, {:.2f} on two".format(*1e3 * np.median(turns, 0)))
    print(
        f"efficiency {efficiency:.0%} (turns: {min(efficiencies):.0%} to {max(efficiencies):.0%}; "
        f"target {LEAST_EFFICIENCY:.0%})"
    )
    print(f"largest difference in the last state, in double precision: {difference:.1e}")
    raise SystemExit(0 if efficiency >= LEAST_EFFICIENCY and difference < ROUND_OFF else 1)


if __name__ == "__main__":
    main()
