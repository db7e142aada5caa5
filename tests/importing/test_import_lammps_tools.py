"""Inputs as the usual tools write them, against live LAMMPS on displaced atoms."""

import tomllib

import pytest

import torchcav as tc
from tests.support.helpers import shared
from tests.support.lammps_inputs import against_lammps, imported
from tests.support.lammps_tools import MOLTEMPLATE, RECIPES, msi2lmp

PUBLIC = {
    "acetonitrile/single_molecule.lammps": {"count": 1},
    "toluene/single_molecule.lammps": {"count": 1},
    "benzene/in.lmp": {"count": 1},
    "ethylene-benzene/run.in.npt": {"pressure": "150 atm", "count": {"C2H4": 216, "C6H6": 108}},
    "ionic-liquid/in.lmp": {"pressure": "1 atm", "ions_couple": True},
    "methanol-water/in.simulation": {"cell": "33 angstrom"},
}
ETHANOL = [-0.159, 0.054, -0.57, 0.41, *[0.053] * 5]
BENZENE = [*[-0.127] * 6, *[0.127] * 6]
MSI2LMP = {
    "pcff": ("CH3CH2OH", "c3 c2 oh ho" + " hc" * 5, ETHANOL),
    "cvff": ("C6H6", "cp " * 6 + "h " * 6, BENZENE),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_public_inputs_import_unedited_and_match_lammps(name, tmp_path):
    script, config = shared(f"inputs/liquids/{name}"), tmp_path / "c.toml"
    tc.import_inputs(None, script, config)
    assert tomllib.loads(config.read_text("utf-8"))["molecules"].items() >= PUBLIC[name].items()
    errors = against_lammps(config, script, "torch", shake=0.05)
    print("relative errors of the energy and the forces: {:.0e}, {:.0e}".format(*errors))
    assert max(errors) < 1e-5


@pytest.mark.parametrize("name", RECIPES)
def test_inputs_from_moltemplate_match_lammps(name, tmp_path):
    script, config = MOLTEMPLATE / name / "in.lmp", tmp_path / "c.toml"
    tc.import_inputs(None, script, config)
    errors = against_lammps(config, script, "torch", shake=0.1)
    print("relative errors of the energy and the forces: {:.0e}, {:.0e}".format(*errors))
    assert max(errors) < 1e-5


@pytest.mark.parametrize("library", MSI2LMP)
def test_inputs_from_msi2lmp_match_lammps(library, tmp_path):
    config, _ = imported(msi2lmp(tmp_path, library, *MSI2LMP[library]))
    errors = against_lammps(config, tmp_path / "in.lmp", "torch", shake=0.1)
    print("relative errors of the energy and the forces: {:.0e}, {:.0e}".format(*errors))
    assert max(errors) < 1e-5
