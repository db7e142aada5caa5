"""Looks for cliffs: a lone box whose step takes much longer than that of a larger box.

The sizes lie on both sides of each place where the method changes. All boxes of a liquid take
turns, so that a busy host slows them alike, and each ratio is the median over the turns.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np

import torchcav as tc
from torchcav.dynamics.backend import kernel_of

# The force field, the sites of one molecule, and the density in g/cm³.
LIQUIDS = {
    "CO2": ("co2", 3, 1.101),
    "water": ("water", 4, 1.0),
    "acetonitrile": (Path(__file__).with_name("acetonitrile.toml"), 6, 0.786),
}
SITES = 100, 105, 108, 120, 144, 216, 288, 312, 384, 600, 864, 1200, 1560, 1720, 2490, 2502, 3000
STEPS, MOST = 10, 1.2


def lone_box(model, count, density):
    """Returns a simulation of one box in a single-mode cavity, and a warm state of it."""
    box = {"model": model, "count": count, "density": f"{density} g/cm^3"}
    sim = tc.load(
        "cavity0", {f"molecules.{k}": v for k, v in box.items()} | {"dynamics.device": "cpu"}
    )
    return sim, sim.rollout(sim.initial_state(), 50, thermostat=True)[0]


def step_seconds(sim, state):
    """The time of one step, without that of setting up the rollout."""
    _, stamps = sim.rollout(state, 2 * STEPS, lambda _: time.perf_counter(), STEPS)
    return float(stamps[1] - stamps[0]) / STEPS


def method_of(sim):
    kernel = kernel_of(sim.force_field)
    if kernel.method(1) is not kernel.clusters:
        return "all pairs"
    return "clusters and mesh" if sim.force_field.coulomb.mesh else "clusters"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=21)
    turns, met = parser.parse_args().turns, True
    warnings.simplefilter("ignore")
    for name, (model, per_molecule, density) in LIQUIDS.items():
        counts = sorted({math.ceil(sites / per_molecule) for sites in SITES})
        boxes = [lone_box(model, count, density) for count in counts]
        times = np.array([[step_seconds(*box) for box in boxes] for _ in range(turns)])
        ratios = np.median(times[:, :, None] / times[:, None, :], 0)
        worst = np.triu(ratios, 1).max(1)
        print(f"{name}\n{'sites':>6}{'ms':>8}{'over a larger box':>19}  method")
        for n, count in enumerate(counts):
            figures = f"{count * per_molecule:6}{1e3 * np.median(times[:, n]):8.3f}{worst[n]:19.2f}"
            print(f"{figures}  {method_of(boxes[n][0])}")
        print(
            f"at most {worst.max():.2f} times the step of a larger box (target {MOST})", flush=True
        )
        met &= worst.max() <= MOST
    raise SystemExit(0 if met else 1)


if __name__ == "__main__":
    main()
