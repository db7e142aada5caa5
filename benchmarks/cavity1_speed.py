"""Times a step of cavity 1, recording included, against LAMMPS on the same boxes with no cavity.

Both use every core. They take turns, so that a busy host slows both, and each figure is the
median over the turns. LAMMPS runs one process per core, in the fastest of several settings.
"""

import argparse
import itertools
import multiprocessing
import os
import platform
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

import children
import lammps_peer
import torchcav as tc

BOXES, CELL = 36, [25.263] * 3
DIPOLE = {"molecules.dipole": "co2-dipole"}
# The replicas, the changes to the config, and the least speed against LAMMPS.
CASES = {
    "1 replica": (1, {}, 6.0),
    "8 replicas": (8, {}, 10.0),
    "8 replicas, slow_every = 4": (8, {"dynamics.slow_every": 4}, 26.0),
    "co2-dipole, 1 replica": (1, DIPOLE, 0.5),
    "co2-dipole, 8 replicas": (8, DIPOLE, 0.5),
    "co2-dipole and co2-energy, 1 replica": (1, DIPOLE | {"molecules.energy": "co2-energy"}, 0.5),
}


def lammps_settings(style, coulomb_cutoff, table):
    return f"""
        pair_style lj/cut/coul/long/{style} 18.0 {coulomb_cutoff}
        {lammps_peer.PAIR_COEFFICIENTS}
        pair_modify table {table}
        kspace_style ewald 1e-4
        neigh_modify every 5
        timestep 0.5
        velocity all create 300 1
        fix 1 all nve
    """


def lammps_seconds(positions, choice, steps):
    """The time for one box's steps. That box stays in the cache, which favours LAMMPS."""
    threads = int(choice[0] == "omp")
    with lammps_peer.co2_box(positions, CELL, lammps_settings(*choice), threads) as lammps:
        lammps.command("run 20")
        start = time.perf_counter()
        lammps.command(f"run {steps} pre no post no")
        return time.perf_counter() - start


def lammps_step(pool, cores, boxes, choice, steps):
    """Seconds for one step of all boxes, shared out perfectly among the cores."""
    jobs = [(boxes[core % BOXES], choice, steps) for core in range(cores)]
    return BOXES / sum(steps / seconds for seconds in pool.starmap(lammps_seconds, jobs, 1))


def torchcav_step(replicas, changes, steps):
    """Seconds per step and replica of a stored run, with its energies and checkpoints."""
    stamps = []
    overrides = {
        "dynamics.equilibrate": f"{min(100, steps / 2)} fs",
        "dynamics.duration": f"{steps / 2} fs",
        "dynamics.trajectories": replicas,
        "dynamics.replicas": replicas,
    }

    def stamp(progress):
        if progress.stage != "equilibration":
            stamps.append(time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        tc.run("cavity1", folder, overrides | changes, progress=stamp)
    return (stamps[-1] - stamps[0]) / (steps * replicas)


def force_errors(boxes, choice, where):
    """RMS force errors of torchcav and of LAMMPS against a converged LAMMPS, on one box."""
    exact = lammps_peer.converged(boxes[0], CELL)[1]
    positions = torch.tensor(boxes[0], requires_grad=True, device=where["dynamics.device"])
    tc.load("cavity1", where).force_field(positions).backward()
    with lammps_peer.co2_box(boxes[0], CELL, lammps_settings(*choice), 1) as lammps:
        both = -positions.grad.cpu().numpy(), lammps_peer.forces_of(lammps)
    return [np.sqrt(np.square(forces - exact).sum(1).mean()) for forces in both]


def core_count():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.split(": ")[1] for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9)
    parser.add_argument("--device", default="cpu", help="for torchcav; LAMMPS stays on the CPU")
    parser.add_argument("--backend", default="auto", choices=("auto", "torch", "compile"))
    parser.add_argument("--steps", type=int, default=2000, help="in each turn; a multiple of 4")
    parser.add_argument("--fixed-charges", action="store_true", help="leave out learned surfaces")
    arguments = parser.parse_args()
    turns, steps = arguments.turns, arguments.steps
    where = {"dynamics.device": arguments.device, "dynamics.backend": arguments.backend}
    cases = {k: v for k, v in CASES.items() if not (arguments.fixed_charges and "co2-" in k)}
    cores = core_count()
    torch.set_num_threads(cores)

    simulation = tc.load("cavity1", {"dynamics.device": "cpu"})
    liquid, _ = simulation.rollout(simulation.initial_state(), 2000, thermostat=True)
    boxes = liquid.positions[0, 0].numpy()
    peer, ours = [], {name: [] for name in cases}
    children.exit_on_sigterm()
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        choices = list(itertools.product(("omp", "opt"), (16.0, 18.0), (9, 12)))
        trials = [(lammps_step(pool, cores, boxes, c, 2000), c) for c in choices * 4]
        _, best = min(trials)
        for _ in range(turns):
            peer.append(lammps_step(pool, cores, boxes, best, 10 * steps))
            for name, times in ours.items():
                times.append(torchcav_step(CASES[name][0], CASES[name][1] | where, steps))

    print(f"{processor()}, {cores} cores, {turns} turns; torchcav on {arguments.device}")
    print("LAMMPS: lj/cut/coul/long/{}, Coulomb cutoff {} bohr, table {}, ewald 1e-4".format(*best))
    print(
        "RMS force error: torchcav {:.1e}, LAMMPS {:.1e}".format(*force_errors(boxes, best, where))
    )
    print(f"LAMMPS, no cavity       {1e3 * statistics.median(peer):6.3f} ms per step")
    met = True
    for name, times in ours.items():
        ratios = [theirs / own for theirs, own in zip(peer, times, strict=True)]
        ratio, target = statistics.median(ratios), CASES[name][2]
        met &= ratio >= target
        print(
            f"torchcav, {name}: {1e3 * statistics.median(times):6.3f} ms per step "
            f"and replica: {ratio:.1f}× LAMMPS (turns: {min(ratios):.1f} to {max(ratios):.1f}; "
            f"fastest against fastest: {min(peer) / min(times):.1f}; target {target:g})"
        )
    raise SystemExit(0 if met else 1)


if __name__ == "__main__":
    main()
