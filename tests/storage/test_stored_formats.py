"""What a release has stored opens, and goes on, in every later one.

The folders in `stored/` are never made anew. A new version of a format gets a new one beside them.
"""

import shutil

import h5py
import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import DOUBLE, ROOT, SHORT, SMALL, assert_same_state, merged

STORED = ROOT / "tests" / "stored"
PUMP = {"on": "modes", "modes": [2], "force": 1e-4, "frequency": "2330 cm^-1"}
EVERYTHING = {
    "molecules.count": 2,
    "cavity.lifetime": "50 fs",
    "drives.pump": PUMP,
    "kick": {"mode": 1, "quanta": 2, "bare": True},
    "dynamics.beads": 2,
    "dynamics.duration": "32 fs",
    "dynamics.decorrelate": "4 fs",
    "output.atoms_every": "16 fs",
}
CONFIG = merged(SMALL, SHORT, DOUBLE, EVERYTHING)


def test_a_run_of_version_1_opens_and_resumes(tmp_path):
    """It was interrupted in its last trajectory."""
    folder = shutil.copytree(STORED / "run_1", tmp_path / "old")
    old, new = tc.open(folder), tc.run("cavity1", tmp_path / "new", CONFIG)
    assert not old.complete and len(old.dipole) == 2
    assert old.temperature() == pytest.approx(new.temperature()[:2])
    old = tc.run(old.config, folder, resume=True)
    for name in ("photon_q", "dipole", "heat", "work", "box_energy", "positions"):
        np.testing.assert_allclose(getattr(old, name), getattr(new, name), 0, 1e-6)
    assert_same_state(old.final_state(), new.final_state(), 1e-6)


def test_a_design_of_version_1_resumes(tmp_path, command):
    """It was interrupted after two of its three iterations, when bands still had no width."""
    shutil.copytree(STORED / "design_1", tmp_path / "old")
    with h5py.File(tmp_path / "old" / "design.h5") as file:
        stored = file["history"][()]
    for folder in ("old", "new"):
        assert command(f"design old/design.toml -o {folder} --resume")[0] == 0
    with h5py.File(tmp_path / "old" / "design.h5") as file:
        assert len(stored) == 2 and len(file["history"]) == 3
        np.testing.assert_array_equal(file["history"][:2], stored)
    old, new = (np.loadtxt(f"{x}/history.csv", delimiter=",", skiprows=1) for x in ("old", "new"))
    # The third step needs the stored optimizer. The objective is the square of a peak's distance.
    np.testing.assert_allclose(
        old[:, 3] / tc.units.WAVENUMBER, new[:, 3] / tc.units.WAVENUMBER, 0, 0.5
    )
    # Measured bands put that peak 1 cm^-1 from where the first release had it, in the stored steps.
    np.testing.assert_allclose(np.sqrt(new[:, 1]) - np.sqrt(old[:, 1]), [1, 1, 0], 0, 0.25)
