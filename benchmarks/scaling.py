"""Time and memory per atom of a stored run, from 2,304 boxes and modes to 23,040.

The larger system is compared with the smaller one, and they take turns. Each run has a process of
its own, and its memory is counted without that of the imported libraries. Both systems start from
the boxes of a short run of cavity 1.
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import children
import torchcav as tc

FACTORS, MOST_GROWTH = (64, 640), 1.3
ONE = {"dynamics.device": "cpu", "dynamics.trajectories": 1}


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


def measure(factor, folder):
    """The seconds per step and the bytes of memory, both per atom."""
    brief = {"dynamics.equilibrate": "10 fs", "dynamics.start": folder / "liquid"}
    tc.run("cavity1", folder / "run", ONE | brief | {"dynamics.duration": "2 fs"}, overwrite=True)
    libraries, stamps, steps = peak_bytes(), [], 64_000 // factor

    def stamp(progress):
        if progress.stage != "equilibration":
            stamps.append(time.perf_counter())

    changes = ONE | brief | {"dynamics.duration": f"{steps / 2} fs"}
    tc.run(f"cavity1.{factor}.{factor}", folder / "run", changes, overwrite=True, progress=stamp)
    atoms = 3888 * factor
    return (stamps[-1] - stamps[0]) / (steps * atoms), (peak_bytes() - libraries) / atoms


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    turns = parser.parse_args().turns
    children.exit_on_sigterm()
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, context.Pool(1, maxtasksperchild=1) as pool:
        lengths = {"dynamics.equilibrate": "2 ps", "dynamics.duration": "2 fs"}
        tc.run("cavity1", Path(name, "liquid"), ONE | lengths)
        found = [[pool.apply(measure, (n, Path(name))) for n in FACTORS] for _ in range(turns)]
    met = True
    for column, (what, scale) in enumerate((("ns per step", 1e9), ("bytes", 1))):
        small, large = ([turn[size][column] for turn in found] for size in (0, 1))
        growth = statistics.median(b / a for a, b in zip(small, large, strict=True))
        met &= growth <= MOST_GROWTH
        print(
            f"{what} and atom: {scale * statistics.median(small):.0f} and "
            f"{scale * statistics.median(large):.0f}, "
            f"a factor of {growth:.2f} (target {MOST_GROWTH})"
        )
    raise SystemExit(0 if met else 1)


if __name__ == "__main__":
    main()
