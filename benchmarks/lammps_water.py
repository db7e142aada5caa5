"""Times LAMMPS on a box of water for `large_box.py`, which starts this file on each MPI rank."""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np

import lammps_peer


def rms(difference):
    return math.sqrt(np.square(difference).sum(1).mean())


def time_jobs(folder):
    """Times each of the jobs in the folder."""
    positions, exact = np.load(folder / "box.npy")
    cell, cores, steps, choices = json.loads((folder / "jobs.json").read_text())
    results = []
    for choice in choices:
        settings = """
            pair_modify table {table}
            kspace_style pppm/tip4p {accuracy}
            kspace_modify order {order} diff {diff}
            neighbor {skin} bin
            neigh_modify every 2 delay 0
            timestep 0.5
            velocity all create 300 1
            fix 1 all nve
        """.format(**choice)
        threads = {"threads": cores, "mpi/omp": 1}.get(choice["parallel"], 0)
        style = "/opt" * (choice["parallel"] == "mpi/opt")
        options = settings, threads, style, choice["cutoff"]
        with lammps_peer.water_box(positions, cell, *options) as lammps:
            error = rms(lammps_peer.forces_of(lammps) - exact)
            lammps.command("run 2")
            start = time.perf_counter()
            lammps.command(f"run {steps} pre no post no")
            results.append(((time.perf_counter() - start) / steps, error))
            rank = lammps.extract_setting("world_rank")
    if rank == 0:
        (folder / "results.json").write_text(json.dumps(results))


if __name__ == "__main__":
    time_jobs(Path(sys.argv[1]))
    lammps_peer.start().finalize()  # or mpiexec kills the other ranks when the first one ends
