"""The time of a step in this checkout, over that in an earlier commit, for every kind of work.

Each version runs in a process of its own, with all cores. They take turns, so that a busy host
slows both, and each ratio is the median over the turns.
"""

import argparse
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

ROOT, RELEASE, MOST = Path(__file__).parent.parent, "ffce539", 1.05
EIGHT = {"dynamics.replicas": 8, "dynamics.trajectories": 8}
DIPOLE = {"molecules.dipole": "co2-dipole"}
# The preset, the changes to it, and the steps of one turn. All but the last are stored runs.
CASES = {
    "cavity 1": ("cavity1", {}, 800),
    "cavity 1, 8 replicas": ("cavity1", EIGHT, 160),
    "the same, slow_every = 4": ("cavity1", EIGHT | {"dynamics.slow_every": 4}, 320),
    "cavity 1, co2-dipole": ("cavity1", DIPOLE, 320),
    "the same, and co2-energy": ("cavity1", DIPOLE | {"molecules.energy": "co2-energy"}, 320),
    "cavity 1, lossy": ("cavity1", {"cavity.lifetime": "1 ps"}, 800),
    "cavity 1, 4 beads": ("cavity1", {"dynamics.beads": 4}, 160),
    "cavity 1.16.16": ("cavity1.16.16", {}, 80),
    "216 waters": ("water", {}, 800),
    "2,160 waters": ("water", {"molecules.count": 2160, "molecules.density": "1 g/cm^3"}, 80),
    "216 waters, water-dipole": ("water", {"molecules.dipole": "water-dipole"}, 20),
    "gradient through cavity 1": ("cavity1", None, 200),
}


def serve(folder):
    """Reads the name of a case from each line of the input, and prints the seconds of its step."""
    import warnings

    import torchcav as tc

    warnings.simplefilter("ignore")
    one = {"dynamics.device": "cpu", "dynamics.replicas": 1, "dynamics.trajectories": 1}

    @cache
    def liquid(name):
        preset, changes, _ = CASES[name]
        brief = {"dynamics.equilibrate": "20 fs", "dynamics.duration": "4 fs"}
        return tc.run(preset, Path(folder, name), one | (changes or {}) | brief)

    def stored(name, preset, changes, steps):
        stamps, lengths = (
            [],
            {"dynamics.equilibrate": "2 fs", "dynamics.duration": f"{steps / 2} fs"},
        )

        def stamp(progress):
            if progress.stage != "equilibration":
                stamps.append(time.perf_counter())

        changes = one | changes | lengths | {"dynamics.start": liquid(name).folder}
        tc.run(preset, Path(folder, "timed"), changes, overwrite=True, progress=stamp)
        return stamps[-1] - stamps[0]

    def gradient(name, preset, _, steps):
        sim, state = tc.load(preset, one), liquid(name).final_state()
        sim.cavity.requires_grad_()
        begun = time.perf_counter()
        sim.rollout(state, steps, lambda now: now.photon_q, 4)[1].square().mean().backward()
        return time.perf_counter() - begun

    for name in map(str.strip, sys.stdin):
        case = CASES[name]
        print((gradient if case[1] is None else stored)(name, *case) / case[2], flush=True)


def ask(worker, name):
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


def compare(sources, scratch, names, turns):
    workers, met = [], True
    for number, source in enumerate(sources):
        command = sys.executable, __file__, "--serve", scratch / str(number)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        environment = {**os.environ, "PYTHONPATH": str(source)}
        workers.append(subprocess.Popen(command, env=environment, **pipes))
    print(f"{'case':28}{'then, ms':>10}{'now, ms':>10}{'ratio':>8}  middle half of the turns")
    for name in names:
        times = [[], []]
        for turn in range(turns + 1):
            for side in (turn % 2, 1 - turn % 2):
                times[side].append(ask(workers[side], name))
        then, now = (each[1:] for each in times)  # The first turn compiles the kernels.
        low, ratio, high = statistics.quantiles(b / a for a, b in zip(then, now, strict=True))
        medians = "".join(f"{1e3 * statistics.median(each):10.3f}" for each in (then, now))
        print(f"{name:28}{medians}{ratio:8.3f}  {low:.2f} to {high:.2f}", flush=True)
        met &= ratio <= MOST
    for worker in workers:
        worker.communicate()
    return met


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="or the folder of another checkout")
    parser.add_argument("--turns", type=int, default=11)
    parser.add_argument("--only", default="", help="a regular expression for the names of cases")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve(arguments.serve)
    with tempfile.TemporaryDirectory() as name:
        scratch, earlier = Path(name), Path(arguments.commit)
        if not earlier.is_dir():
            (earlier := scratch / "earlier").mkdir()
            files = subprocess.check_output(["git", "archive", arguments.commit], cwd=ROOT)
            subprocess.run(["tar", "-x"], input=files, cwd=earlier, check=True)
        names = [case for case in CASES if re.search(arguments.only, case)]
        met = compare((earlier.resolve(), ROOT.resolve()), scratch, names, arguments.turns)
    raise SystemExit(0 if met else 1)


if __name__ == "__main__":
    main()
