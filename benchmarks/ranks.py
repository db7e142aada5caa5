"""A stored run of cavity 1.16.16 on two ranks against one, with one thread for each rank.

Efficiency is the time of one rank over twice that of two. As a control, two ranks each make the
whole run on their own: what the slower loses is lost to the machine. Last, one and two ranks are
compared in double precision.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import children
import torchcav as tc
from torchcav.communicator import join

LEAST_EFFICIENCY, ROUND_OFF = 0.8, 1e-10
ONE = {"dynamics.device": "cpu", "dynamics.trajectories": 1}


def work(folder, turns, steps):
    """On both ranks. The cases take turns, and the first rank notes the seconds of a step."""
    rank, _ = join()
    start = ONE | {"dynamics.start": folder / "liquid", "dynamics.equilibrate": "2 fs"}

    def run(name, changes, sharded):
        stamps = []

        def stamp(progress):
            if progress.stage != "equilibration":
                stamps.append(time.perf_counter())

        options = {"overwrite": True, "progress": stamp, "sharded": sharded}
        tc.run("cavity1.16.16", folder / name, start | changes, **options)
        return stamps and (stamps[-1] - stamps[0]) / steps

    def alone(name, changes):
        seconds = rank or run(name, changes, False)
        torch.distributed.barrier()  # in which the other rank sleeps
        return seconds

    def separately(changes):
        slower = torch.tensor(run(f"control_{rank}", changes, False))
        torch.distributed.all_reduce(slower, torch.distributed.ReduceOp.MAX)
        return float(slower)

    timed = {"dynamics.duration": f"{steps / 2} fs"}
    seconds = [(alone("1", timed), run("2", timed, True), separately(timed)) for _ in range(turns)]
    double = {"dynamics.duration": "20 fs", "dynamics.precision": "double"}
    alone("1", double)
    run("2", double, True)
    if not rank:
        (folder / "seconds.json").write_text(json.dumps(seconds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--steps", type=int, default=4000, help="by default, one checkpoint's")
    parser.add_argument("--work", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.work:
        return work(arguments.work, arguments.turns, arguments.steps)
    with tempfile.TemporaryDirectory() as name:
        lengths = {"dynamics.equilibrate": "1 ps", "dynamics.duration": "2 fs"}
        tc.run("cavity1", Path(name, "liquid"), ONE | lengths)
        launcher = "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
        command = sys.executable, *launcher, __file__, *sys.argv[1:], "--work", name
        children.launch(command, env={**os.environ, "OMP_NUM_THREADS": "1"})
        one, two, control = np.array(json.loads(Path(name, "seconds.json").read_text())).T
        ends = [tc.open(Path(name, ranks)).final_state().tensors() for ranks in "12"]
    difference = max(float((a - b).abs().max()) for a, b in zip(*ends, strict=True))
    efficiencies = one / (2 * two)
    efficiency = np.median(efficiencies)
    print("ms per step: {:.2f} on one rank, {:.2f} on two".format(*1e3 * np.median((one, two), 1)))
    print(
        f"efficiency {efficiency:.1%} (turns: {min(efficiencies):.0%} to {max(efficiencies):.0%}; "
        f"target {LEAST_EFFICIENCY:.0%}); of two separate runs, {np.median(one / control):.0%}"
    )
    print(f"largest difference in the last state, in double precision: {difference:.1e}")
    raise SystemExit(0 if efficiency >= LEAST_EFFICIENCY and difference < ROUND_OFF else 1)


if __name__ == "__main__":
    main()
