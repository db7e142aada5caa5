"""Times a step of one water box in the cavity, recording included, against LAMMPS with no cavity.

Both use every core on that one box. They take turns, and each figure is the median over the turns.
LAMMPS's settings are tuned one at a time for speed. Its force error may be several times ours.
"""

import argparse
import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import children
import lammps_timer
import torchcav as tc
from cavity1_speed import core_count, processor

TARGETS = {216: 2.0, 2160: 1.0}  # molecules, and the least speed against LAMMPS
MOLECULE_STEPS = 432_000  # in a turn of torchcav; LAMMPS makes half as many
LAMMPS_ERROR = 2.5e-5  # hartree/bohr: five times what torchcav allows itself
# The first value of each is the start of the search.
CHOICES = {
    "parallel": ("mpi/opt", "mpi/omp", "mpi", "threads"),
    "kspace": ("pppm/tip4p",),
    "cutoff": (17.007, 9.5, 11.0, 13.0, 15.0),
    "accuracy": (1e-4, 2e-4, 4e-4),
    "order": (5, 4, 6),
    "diff": ("ik", "ad"),
    "table": (12, 10, 0),
    "skin": (2.0, 1.0, 3.0),
    "every": (2,),
}


class Box(NamedTuple):
    """What is timed, and how fast it must be."""

    liquid: str  # in `lammps_timer.LIQUIDS`
    changes: dict  # to the preset "water"
    cell: list
    steps: int  # in a turn of torchcav
    choices: dict  # as `CHOICES`
    target: float


def water(molecules):
    """So many molecules, at the density of the preset."""
    edge = 35.233 * (molecules / 216) ** (1 / 3)
    changes = {"molecules.count": molecules, "molecules.cell": f"{edge!r} bohr"}
    steps = 8 * max(MOLECULE_STEPS // molecules // 8, 5)
    return Box("water", changes, [edge] * 3, steps, CHOICES, TARGETS.get(molecules, 1.0))


def lammps_steps(folder, box, cores, steps, choices):
    """The seconds for a step, and the RMS force error, of choices that are parallel in one way."""
    (folder / "jobs.json").write_text(json.dumps([box.liquid, box.cell, cores, steps, choices]))
    ranks = 1 if choices[0]["parallel"] == "threads" else cores
    launcher = [Path(sys.prefix, "bin", "mpiexec"), "-n", str(ranks)]
    children.launch([*launcher, sys.executable, lammps_timer.__file__, folder])
    return json.loads((folder / "results.json").read_text())


def tuned(folder, box, cores, steps):
    """The fastest settings within `LAMMPS_ERROR`. Each is timed twice, and the better counts.

    Each reciprocal-space method is tuned on its own, since they suit very different cutoffs.
    """

    def fastest(trials, apart=False):
        batches = [[trial] for trial in trials] if apart else [trials]
        found = [
            (error > LAMMPS_ERROR, seconds, trials.index(trial))
            for batch in batches
            for trial, (seconds, error) in zip(
                2 * batch, lammps_steps(folder, box, cores, steps, 2 * batch), strict=True
            )
        ]
        return trials[min(found)[2]]

    winners = []
    for method in box.choices["kspace"]:
        best = {key: values[0] for key, values in box.choices.items()} | {"kspace": method}
        for key, values in box.choices.items():
            if key != "kspace" and len(values) > 1:
                best = fastest([best | {key: value} for value in values], key == "parallel")
        winners.append(best)
    return fastest(winners, apart=True) if len(winners) > 1 else winners[0]


def torchcav_step(changes, steps, clock):
    """Seconds per step of a stored run, with its energies and checkpoints."""
    stamps = []
    lengths = {"dynamics.equilibrate": "0.1 ps", "dynamics.duration": f"{steps / 2} fs"}

    def stamp(progress):
        if progress.stage != "equilibration":
            stamps.append(clock())

    with tempfile.TemporaryDirectory() as folder:
        once = {"dynamics.trajectories": 1, "dynamics.replicas": 1}
        tc.run("water", folder, changes | lengths | once, progress=stamp)
    return (stamps[-1] - stamps[0]) / steps


def compare(box, cores, turns):
    """Prints the figures, and tells whether the target is met at no larger an error."""
    changes = box.changes | {"dynamics.device": "cpu"}
    simulation = tc.load("water", changes)
    liquid, _ = simulation.rollout(simulation.initial_state(), 1000, thermostat=True)
    positions = liquid.positions[0, 0, 0]
    exact = lammps_timer.LIQUIDS[box.liquid][1](positions.numpy(), box.cell)[1]
    forces = -torch.autograd.functional.jacobian(simulation.force_field, positions)
    own_error = lammps_timer.rms(forces.numpy() - exact)
    peer, ours = [], []
    with tempfile.TemporaryDirectory() as name:
        np.save((folder := Path(name)) / "box.npy", np.stack((positions.numpy(), exact)))
        best = tuned(folder, box, cores, max(box.steps // 10, 20))
        for _ in range(turns):
            ((seconds, error),) = lammps_steps(folder, box, cores, box.steps // 2, [best])
            peer.append(seconds)
            ours.append(torchcav_step(changes, box.steps, lammps_timer.clock_for(cores)))

    ratios = [theirs / own for theirs, own in zip(peer, ours, strict=True)]
    ratio, target = statistics.median(ratios), box.target
    print(f"{changes['molecules.count']} molecules of {box.liquid}")
    print("  LAMMPS:", ", ".join(f"{k} {v}" for k, v in best.items()))
    print(f"  RMS force error: torchcav {own_error:.1e}, LAMMPS {error:.1e}")
    print(
        f"  ms per step: torchcav {1e3 * statistics.median(ours):.3f}, "
        f"LAMMPS {1e3 * statistics.median(peer):.3f}: {ratio:.1f}× LAMMPS "
        f"(turns: {min(ratios):.1f} to {max(ratios):.1f}; target {target:g})"
    )
    return ratio >= target and own_error <= error


def start(parser):
    """Adds the options that all such benchmarks have, applies them and returns all arguments."""
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--cores", type=int, default=core_count(), help="1 compares CPU times")
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.cores)
    print(f"{processor()}, {arguments.cores} cores, {arguments.turns} turns")
    return arguments


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecules", type=int, nargs="+", default=list(TARGETS))
    arguments = start(parser)
    met = [compare(water(n), arguments.cores, arguments.turns) for n in arguments.molecules]
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
