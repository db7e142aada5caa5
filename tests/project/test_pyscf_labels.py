"""The script that labelled the CO2 data still runs with PySCF, and gives those labels."""

import runpy

import ase.io
import ase.units
import numpy as np
import pytest

from tests.support.helpers import ROOT


@pytest.mark.extras
def test_the_script_gives_the_labels_of_a_stored_frame():
    script = runpy.run_path(str(ROOT / "train/co2/compute.py"))
    stored = ase.io.read(ROOT / "train/co2/test.xyz", 0)
    positions = next(script["geometries"](12, seed=2))
    np.testing.assert_allclose(positions * ase.units.Bohr, stored.positions, atol=1e-7)
    field = script["solve"](positions)
    assert field.e_tot == pytest.approx(stored.info["pbe0_energy"], abs=1e-6)
    np.testing.assert_allclose(script["dipole"](field), stored.info["pbe0_dipole"], atol=1e-5)
    np.testing.assert_allclose(script["forces"](field), stored.arrays["pbe0_forces"], atol=1e-5)
