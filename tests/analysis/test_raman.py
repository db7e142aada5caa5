"""Raman spectra, against the analytic ones of a vibrating bond."""

import json
import math

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, merged
from tests.support.polarizable import polarizable_co2
from tests.support.surfaces import anywhere
from torchcav.units import WAVENUMBER

# Each band has its frequency in cm⁻¹, and its amplitudes of χ along and across a bond, in bohr³.
STRETCH, BEND = (1300.0, 0.9, 0.3), (700.0, 0.4, -0.2)


@pytest.fixture(scope="module")
def vibrating(tmp_path_factory):
    """A run whose boxes are rewritten to hold one bond each, which points anywhere."""
    folder = tmp_path_factory.mktemp("raman")
    longer = {"dynamics.duration": "1500 fs", "dynamics.trajectories": 2, "cavity": None}
    changes = merged({k: v for k, v in SMALL.items() if "cavity" not in k}, SHORT, longer)
    run = tc.run("cavity0", folder / "run", changes | polarizable_co2(folder / "x.safetensors"))
    with h5py.File(run.folder / "run.h5", "r+") as file:
        for n, turn in enumerate(Rotation.random(2, random_state=0).as_matrix()):
            file["polarizability"][n, :, 0] = np.diag([70.0, 75, 72]) + sum(
                np.cos(frequency * WAVENUMBER * run.time + n)[:, None, None]
                * (turn @ np.diag([along, across, across]) @ turn.T)
                for frequency, along, across in (STRETCH, BEND)
            )
    return run.folder


@anywhere
@pytest.mark.parametrize("band", [STRETCH, BEND])
def test_a_bond_gives_its_invariants_and_its_depolarization(vibrating, band):
    (frequency, along, across), raman = band, tc.raman_spectra(vibrating)
    near, omega = np.abs(raman.frequency_cm - frequency) < 250, frequency * WAVENUMBER
    mean, anisotropy = ((along + 2 * across) / 3) ** 2, (along - across) ** 2
    for spectrum, invariant in ((raman.isotropic, mean), (raman.anisotropic, anisotropy)):
        area = np.trapezoid(spectrum.intensity[near], raman.frequency_cm[near] * WAVENUMBER)
        assert area / (math.pi * omega**2 / 2) == pytest.approx(invariant, rel=0.01, abs=1e-3)
    ratio = np.interp(frequency, raman.frequency_cm, raman.depolarization)
    assert ratio == pytest.approx(3 * anisotropy / (45 * mean + 4 * anisotropy), rel=0.01)


@anywhere
def test_the_command_prints_the_peaks_and_writes_the_spectra(vibrating, small_run, command):
    found = json.loads(command(f"raman {vibrating} -o out --json")[1])
    places = {name: [peak["frequency_cm"] for peak in peaks] for name, peaks in found.items()}
    assert places["isotropic"] == pytest.approx([1300], abs=3)
    assert places["anisotropic"] == pytest.approx([700, 1300], abs=3)
    table = np.genfromtxt("out/raman.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["parallel_au"], tc.raman_spectra(vibrating).parallel, 1e-6)
    code, _, error = command(f"raman {small_run.folder}")
    assert code == 2 and "has recorded no polarizability" in error
