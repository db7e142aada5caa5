"""Times a step of one water box in the cavity, recording included, against LAMMPS with no cavity.

Both use every core on that one box. They take turns, and each figure is the median over the turns.
LAMMPS's settings are tuned one at a time for speed. Its force error may be several times ours.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import lammps_peer
import lammps_water
import torchcav as tc
from cavity1_speed import core_count, processor
from torchcav.dynamics.backend import kernel_of

TARGETS = {216: 2.0, 2160: 1.0}  # molecules, and the least speed against LAMMPS
MOLECULE_STEPS = 432_000  # in a turn of torchcav; LAMMPS makes half as many
LAMMPS_ERROR = 2.5e-5  # hartree/bohr: five times what torchcav allows itself
# The first value of each is the start of the search.
CHOICES = {
    "parallel": ("mpi/opt", "mpi/omp", "mpi", "threads"),
    "cutoff": (17.007, 9.5, 11.0, 13.0, 15.0),
    "accuracy": (1e-4, 2e-4, 4e-4),
    "order": (5, 4, 6),
    "diff": ("ik", "ad"),
    "table": (12, 10, 0),
    "skin": (2.0, 1.0, 3.0),
}


def box(molecules):
    """The cell and the overrides for so many molecules, at the density of the preset."""
    edge = 35.233 * (molecules / 216) ** (1 / 3)
    changes = {"molecules.count": molecules, "molecules.cell": f"{edge!r} bohr"}
    return [edge] * 3, changes | {"dynamics.device": "cpu"}


def lammps_steps(folder, cell, cores, steps, choices):
    """The seconds for a step, and the RMS force error, of choices that are parallel in one way."""
    (folder / "jobs.json").write_text(json.dumps([cell, cores, steps, choices]))
    ranks = 1 if choices[0]["parallel"] == "threads" else cores
    launcher = [Path(sys.prefix, "bin", "mpiexec"), "-n", str(ranks)]
    subprocess.run([*launcher, sys.executable, lammps_water.__file__, folder], check=True)
    return json.loads((folder / "results.json").read_text())


def tuned(folder, cell, cores, steps):
    """The fastest settings within `LAMMPS_ERROR`. Each is timed twice, and the better counts."""
    best = {key: values[0] for key, values in CHOICES.items()}
    for key, values in CHOICES.items():
        trials = [best | {key: value} for value in values]
        batches = [[trial] for trial in trials] if key == "parallel" else [trials]
        found = [
            (error > LAMMPS_ERROR, seconds, trials.index(trial))
            for batch in batches
            for trial, (seconds, error) in zip(
                2 * batch, lammps_steps(folder, cell, cores, steps, 2 * batch), strict=True
            )
        ]
        best = trials[min(found)[2]]
    return best


def torchcav_step(changes, steps):
    """Seconds per step of a stored run, with its energies and checkpoints."""
    stamps = []
    lengths = {"dynamics.equilibrate": "0.1 ps", "dynamics.duration": f"{steps / 2} fs"}

    def stamp(progress):
        if progress.stage != "equilibration":
            stamps.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        once = {"dynamics.trajectories": 1, "dynamics.replicas": 1}
        tc.run("water", folder, changes | lengths | once, progress=stamp)
    return (stamps[-1] - stamps[0]) / steps


def compare(molecules, cores, turns, folder):
    """Prints the figures, and tells whether the target is met at no larger an error."""
    cell, changes = box(molecules)
    steps = 8 * max(MOLECULE_STEPS // molecules // 8, 5)
    simulation = tc.load("water", changes)
    liquid, _ = simulation.rollout(simulation.initial_state(), 1000, thermostat=True)
    positions = liquid.positions[0, 0, 0]
    exact = lammps_peer.converged_water(positions.numpy(), cell)[1]
    own_error = lammps_water.rms(
        kernel_of(simulation.force_field).forces(positions).numpy() - exact
    )
    np.save(folder / "box.npy", np.stack((positions.numpy(), exact)))
    best = tuned(folder, cell, cores, max(steps // 10, 20))
    peer, ours = [], []
    for _ in range(turns):
        ((seconds, error),) = lammps_steps(folder, cell, cores, steps // 2, [best])
        peer.append(seconds)
        ours.append(torchcav_step(changes, steps))

    ratios = [theirs / own for theirs, own in zip(peer, ours, strict=True)]
    ratio, target = statistics.median(ratios), TARGETS.get(molecules, 1.0)
    print(f"{molecules} molecules. LAMMPS:", ", ".join(f"{k} {v}" for k, v in best.items()))
    print(f"  RMS force error: torchcav {own_error:.1e}, LAMMPS {error:.1e}")
    print(
        f"  ms per step: torchcav {1e3 * statistics.median(ours):.3f}, "
        f"LAMMPS {1e3 * statistics.median(peer):.3f}: {ratio:.1f}× LAMMPS "
        f"(turns: {min(ratios):.1f} to {max(ratios):.1f}; target {target:g})"
    )
    return ratio >= target and own_error <= error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--molecules", type=int, nargs="+", default=list(TARGETS))
    arguments = parser.parse_args()
    cores = core_count()
    torch.set_num_threads(cores)
    print(f"{processor()}, {cores} cores, {arguments.turns} turns")
    with tempfile.TemporaryDirectory() as folder:
        met = [compare(n, cores, arguments.turns, Path(folder)) for n in arguments.molecules]
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
