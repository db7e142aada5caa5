"""Times LAMMPS on one box for `large_box.py`, which starts this file on each MPI rank."""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np

import lammps_benzene
import lammps_peer

# For each liquid: what builds its box, and what gives its converged energy and forces.
LIQUIDS = {
    "water": (lammps_peer.water_box, lammps_peer.converged_water),
    "benzene": (lammps_benzene.benzene_box, lammps_benzene.converged_benzene),
}


def clock_for(cores):
    """One core is timed by its CPU time, which other programs do not add to."""
    return time.process_time if cores == 1 else time.perf_counter


def rms(difference):
    return math.sqrt(np.square(difference).sum(1).mean())


def time_jobs(folder):
    """Times each of the jobs in the folder."""
    positions, exact = np.load(folder / "box.npy")
    liquid, cell, cores, steps, choices = json.loads((folder / "jobs.json").read_text())
    results, clock = [], clock_for(cores)
    for choice in choices:
        settings = """
            pair_modify table {table}
            kspace_style {kspace} {accuracy}
            kspace_modify order {order} diff {diff}
            neighbor {skin} bin
            neigh_modify every {every} delay 0
            timestep 0.5
            velocity all create 300 1
            fix 1 all nve
        """.format(**choice)
        threads = {"threads": cores, "mpi/omp": 1}.get(choice["parallel"], 0)
        style = "/opt" * (choice["parallel"] == "mpi/opt")
        options = settings, threads, style, choice["cutoff"]
        with LIQUIDS[liquid][0](positions, cell, *options) as lammps:
            error = rms(lammps_peer.forces_of(lammps) - exact)
            lammps.command("run 2")
            start = clock()
            lammps.command(f"run {steps} pre no post no")
            results.append(((clock() - start) / steps, error))
            rank = lammps.extract_setting("world_rank")
    if rank == 0:
        (folder / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    time_jobs(Path(sys.argv[1]))
    lammps_peer.start().finalize()  # or mpiexec kills the other ranks when the first one ends
