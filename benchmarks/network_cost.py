"""The cost per atom of the networks themselves: a dipole and its gradient, in mixed precision.

`water-dipole` runs on the preset's box, on ten such boxes, and on one box ten times as large. The
cases take turns, and their cost per atom must stay within 30 % of that for the preset's box.
"""

import statistics
import time

import torch
from ase import Atoms

import torchcav as tc
from torchcav.dynamics.backend import Backend

TURNS, ATOMS_IN_TURN, MOST_GROWTH = 9, 40_000, 1.3


def seconds_per_atom(dipole, positions):
    atoms, start = positions.numel() // 3, time.perf_counter()
    calls = max(1, ATOMS_IN_TURN // atoms)
    for _ in range(calls):
        dipole(positions.clone().requires_grad_()).sum().backward()
    return (time.perf_counter() - start) / (calls * atoms)


def liquid(preset, dipole):
    simulation = tc.load(preset, {"molecules.dipole": dipole, "dynamics.device": "cpu"})
    state, _ = simulation.bare().rollout(simulation.bare().initial_state(), 1000, thermostat=True)
    return simulation.dipole, state.positions[0, 0]


def main():
    water, box = liquid("water", "water-dipole")
    cell = [35.233 / tc.units.ANGSTROM] * 3
    atoms = Atoms("OHH" * 216, box[0].numpy() / tc.units.ANGSTROM, cell=cell, pbc=True)
    atoms = atoms.repeat((5, 2, 1))
    large = tc.load_surface("water-dipole", atoms)
    large.precision = water.precision
    co2, boxes = liquid("cavity1", "co2-dipole")
    co2.backend = Backend("torch")
    cases = {
        "water-dipole, 648 atoms": (water, box),
        "water-dipole, 10 × 648 atoms": (water, box.repeat(10, 1, 1)),
        "water-dipole, 6,480 atoms": (large, torch.tensor(atoms.positions) * tc.units.ANGSTROM),
        "co2-dipole with no table, 36 × 108 atoms": (co2, boxes.repeat(36, 1, 1)),
    }
    turns = [[seconds_per_atom(*case) for case in cases.values()] for _ in range(TURNS)]
    print(f"{torch.get_num_threads()} threads, {TURNS} turns")
    ratios = [statistics.median(turn[n] / turn[0] for turn in turns) for n in range(len(cases))]
    for name, times, ratio in zip(cases, zip(*turns, strict=True), ratios, strict=True):
        print(f"{name}: {1e6 * statistics.median(times):.1f} µs per atom, {ratio:.2f} of the first")
    raise SystemExit(0 if max(ratios) <= MOST_GROWTH else 1)


if __name__ == "__main__":
    main()
