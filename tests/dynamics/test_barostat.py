"""The Monte Carlo barostat, against the ideal gas and against LAMMPS."""

import contextlib
import itertools
import math

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchcav as tc
from tests.support import lammps_peer
from torchcav.dynamics.barostat import Mean, Rung, sample_volumes
from torchcav.simulation import system_of
from torchcav.units import ANGSTROM, GRAM_PER_CM3, KELVIN

DUMBBELLS = """
format = 1
cutoff = "6 bohr"
[types]
H = { element = "H", mass = "4 u", charge = "0 e", lennard_jones = false }
Cl = { element = "Cl", mass = "35 u", charge = "0 e", lennard_jones = false }
[species.dumbbell]
atoms = ["H", "Cl"]
bonds = [[1, 2]]
geometry = { unit = "bohr", positions = [[0, 0, 0], [5, 0, 0]] }
[[bonds]]
types = ["H", "Cl"]
style = "harmonic"
r0 = "5 bohr"
k2 = "0.1 hartree/bohr^2"
"""
ARGON = """
format = 1
cutoff = "7 Å"
[types]
Ar = { element = "Ar", mass = "39.948 u", charge = "0 e" }
[species.argon]
atoms = ["Ar"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }
[[pairs]]
types = ["Ar", "Ar"]
style = "12-6"
epsilon = "0.238 kcal/mol"
sigma = "3.405 Å"
"""


def config(folder, text, molecules, **dynamics):
    (folder / "model.toml").write_text(text, "utf-8")
    molecules = {"model": str(folder / "model.toml"), **molecules}
    return {"molecules": molecules, "dynamics": {"device": "cpu", **dynamics}}


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 2])
def test_an_ideal_gas_has_its_exact_volume(tmp_path, beads):
    """The mean is (N + 1) kT / P. Another count of molecules or atoms would be off by a quarter.

    The pressure is so high that a step of the ladder is as large as a fluctuation.
    """
    count, kt, pressure = 3, 40_000 * KELVIN, 3e-4
    exact = (count + 1) * kt / pressure
    gas = config(tmp_path, DUMBBELLS, {"count": count}, temperature="40000 K", beads=beads)

    def simulation(ratio):
        cell = f"{max(exact * ratio, 125) ** (1 / 3)} bohr"  # Its size does not matter to the gas.
        return tc.load(gas, {"molecules.cell": cell, "dynamics.timestep": "0.05 fs"})

    def rung_at(ratio):
        system = system_of(simulation(ratio))
        return Resting(system, system, 0.0)

    class Resting(Rung):
        """No dynamics is needed where only the bonds have an energy, which scaling must keep."""

        def advanced(self, state):
            return state

    with torch.no_grad():
        samples = sample_volumes(rung_at, simulation(1).initial_state(), pressure, 0.0)
        mean = Mean.of(np.array([volume for _, volume in itertools.islice(samples, 3000)]))
    assert mean.error < 0.03 * exact
    assert mean.value == pytest.approx(exact, abs=3 * mean.error)


def lammps_argon(tail):
    """Returns the mean volume of 108 atoms at 90 K and 100 atm, in Å³."""
    with contextlib.closing(lammps_peer.start()) as lammps:
        lammps.commands_string(f"""
            units real
            lattice fcc 5.8
            region box block 0 3 0 3 0 3
            create_box 1 box
            create_atoms 1 box
            mass 1 39.948
            pair_style lj/cut 7
            pair_coeff 1 1 0.238 3.405
            pair_modify tail {tail}
            neigh_modify delay 0
            timestep 8
            velocity all create 300 1
            fix melt all nvt temp 300 90 500
            run 2000
            unfix melt
            fix npt all npt temp 90 90 500 iso 100 100 2000
            run 1000
        """)
        volumes = []
        for _ in range(600):
            lammps.command("run 50 post no")
            volumes.append(lammps.get_thermo("vol"))
    return Mean.of(np.array(volumes))


@pytest.mark.slow
def test_argon_has_the_density_of_lammps_with_the_tail_correction(tmp_path):
    molecules = {"count": 108, "pressure": "100 atm", "barostat": {"error": 0.005}}
    argon = config(tmp_path, ARGON, molecules, temperature="90 K", timestep="10 fs")
    sim = tc.load(argon, {"output.every": "10 fs"})
    volume, theirs = float(sim.cell.prod()) / ANGSTROM**3, lammps_argon("yes")
    allowed = 3 * math.hypot(0.005 * volume, theirs.error)
    assert volume == pytest.approx(theirs.value, abs=allowed)
    assert lammps_argon("no").value > volume + 2 * allowed
    assert float(sim.masses.sum() / sim.cell.prod()) / GRAM_PER_CM3 == pytest.approx(1.40, abs=0.04)


def test_the_error_of_a_mean_counts_the_correlation():
    kept, size = 0.95, 200_000
    series = lfilter([1], [1, -kept], np.random.default_rng(0).normal(size=size))
    mean = Mean.of(series)
    assert mean.error == pytest.approx(1 / (1 - kept) / math.sqrt(size), rel=0.1)
    assert mean.independent == pytest.approx(size * (1 - kept) / (1 + kept), rel=0.2)


def test_a_drift_or_a_stuck_volume_is_not_taken_for_a_precise_mean():
    noise = np.random.default_rng(0).normal(size=4000)
    assert Mean.of(noise + np.linspace(0, 0.4, 4000)).error > 0.08
    assert Mean.of(np.ones(100)).error == math.inf
