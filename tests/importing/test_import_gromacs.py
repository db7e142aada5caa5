"""Imports of GROMACS's files, against live OpenMM and against what GROMACS itself computed."""

import json
import shutil
import tomllib

import numpy as np
import pytest
from openmm import app

import torchcav as tc
from tests.support import openmm_peer as peer
from tests.support.openmm_peer import GROMACS, said
from torchcav.importing.topologies.structures import read_coordinates

pytestmark = pytest.mark.filterwarnings("ignore:.*ions")


def imported(folder, name, *changes, **options):
    """Imports a copy of a system, in whose files each (old, new) of `changes` is replaced once."""
    for file in (f"{name}.top", f"{name}.gro", "water.itp"):
        shutil.copy(GROMACS / file, folder)
    for old, new in changes:
        path = next(x for x in sorted(folder.iterdir()) if old in x.read_text("utf-8"))
        path.write_text(path.read_text("utf-8").replace(old, new, 1), "utf-8")
    files = folder / f"{name}.top", folder / f"{name}.gro", folder / "x.toml"
    return files[2], tc.import_topology("gromacs", *files, **{"cutoff": "0.7 nm"} | options)


@pytest.mark.filterwarnings(
    "ignore::pytest.PytestUnraisableExceptionWarning"
)  # OpenMM's open files
@pytest.mark.parametrize("name", ["opls", "gromos", "charmm"])
def test_energy_and_forces_are_those_of_openmm(tmp_path, name):
    file = app.GromacsTopFile(str(GROMACS / f"{name}.top"), unitCellDimensions=(1.5, 1.5, 1.5))
    system = file.createSystem(nonbondedCutoff=0.7, **peer.CONVERGED)
    assert max(peer.errors_against(system, imported(tmp_path, name)[0])) < 1e-5


@pytest.mark.parametrize("name", ["opls", "gromos", "charmm", "rare"])
def test_energy_and_forces_are_those_of_gromacs(tmp_path, name):
    computed = json.loads((GROMACS / "computed.json").read_text("utf-8"))[name]
    config, _ = imported(tmp_path, name)
    positions, particles = peer.imported_start(config)
    theirs = computed["energy"], np.array(computed["forces"])[particles]
    errors = peer.relative_errors(peer.of_torchcav(config, positions), theirs)
    print("relative errors: {:.0e} and {:.0e}".format(*errors))
    assert max(errors) < 1e-4  # GROMACS computed in single precision.


def test_rigid_water_is_freed_with_a_note(tmp_path):
    config, notes = imported(tmp_path, "opls")
    assert said(notes, "SETTLE", "now flexible", "O–H", "H–O–H")
    assert tomllib.loads(config.read_text("utf-8"))["dynamics"]["timestep"] == "0.5 fs"
    _, notes = imported(tmp_path, "opls", variables={"FLEXIBLE": ""}, overwrite=True)
    assert not said(notes, "SETTLE")


def test_a_force_field_is_found_in_gmxlib(tmp_path, monkeypatch):
    shutil.copy(GROMACS / "opls.top", tmp_path)
    files = tmp_path / "opls.top", GROMACS / "opls.gro", tmp_path / "x.toml"
    with pytest.raises(tc.InputError, match=r"opls.top, line \d+: .*'water.itp'.*set GMXLIB"):
        tc.import_topology("gromacs", *files)
    monkeypatch.setenv("GMXLIB", str(GROMACS))
    assert said(tc.import_topology("gromacs", *files), "ends at 0.74 nm")


def in_water(text):
    return "[ exclusions ]", f"{text}\n[ exclusions ]"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (in_water("[ cmap ]\n1 2 3 4 1 1"), r"water.itp, line 24: \[ cmap \] is a correction map"),
        (in_water("[ polarization ]\n1 4 1 0.001"), "polarizable"),
        (in_water("[ position_restraints ]\n1 1 9 9 9"), "holds atoms in place"),
        (in_water("[ bond ]\n1 2"), "not a section. Did you mean 'bonds'"),
        (in_water("[ angles ]\n2 1 3 10 100 5"), r"function 10 of \[ angles \]"),
        (in_water("[ bonds ]\n1 5 1 0.1 5"), "from 1 to 4, got '5'"),
        (in_water("[ bonds ]\n2 3 1"), "no constants, and neither have the types HW HW"),
        (in_water("[ bonds ]\n2 3 1 0.1"), "needs 2 constants"),
        (in_water("#if A"), "no directive #if"),
        (in_water("#ifdef A"), "no #endif"),
        (in_water('#include "water.itp"'), "defined twice"),
        (("1 0.128 0.128", "4 0.1 0.1 6"), "function 4 .* weighted means"),
        (("0    D", "0    S"), "polarizable"),
        (("1 3 yes", "2 3 yes"), "Buckingham"),
        (("0.315 0.65", "-0.315 0.65"), "C6 = 0 .*no epsilon and sigma"),
        (("acetaldehyde 2\n", "acetaldehyde 2\n[ bonds ]\n1 9 6 0.3 9\n"), "intermolecular"),
        (("SOL 12", "SOL 11"), "it has 86 atoms, but .* has 90"),
        (("SOL 12", "SOl2 12"), "Did you mean 'SOL'"),
        (("0.123 480000", "0,123 480000"), "decimal point"),
        (("#ifndef FLEXIBLE", "#ifndef OTHER"), "O–H .*no force constant.*#ifdef FLEXIBLE"),
        (("0.09572 500000", "0.09572 9e7"), "SETTLE.*only a placeholder"),
        (("4 7 1\n", "[ constraints ]\n4 7 1 0.109\n"), r"C–H \(atoms 4, 7\) has no force const"),
        (("MOL      X    1", "MOL X 1"), "opls.gro, line 3: a GRO file has fixed columns"),
    ],
)
def test_what_cannot_be_imported_is_refused_by_its_cause(tmp_path, change, message):
    with pytest.raises(tc.InputError, match=message):
        imported(tmp_path, "opls", change)
    assert not (tmp_path / "x.toml").exists()


def test_a_site_with_other_exclusions_than_its_atom_is_refused(tmp_path):
    with pytest.raises(tc.InputError, match="atoms 73, 76 include a virtual site"):
        imported(tmp_path, "rare", ("\n4 1 2 3\n", "\n4 2 3\n"))


def test_a_structure_with_more_digits_and_a_slanted_box(tmp_path):
    rows = ["", "1", "    1SOL     OW    1-123.45678   0.10000   1.00002  0.1  0.2  0.3"]
    (path := tmp_path / "x.gro").write_text("\n".join([*rows, "2 3 4 0 0 0.5 0 0.6 0.7"]), "utf-8")
    found = read_coordinates(path)
    assert found.positions.tolist() == [[-123.45678, 0.1, 1.00002]]
    assert found.cell.tolist() == [[2, 0, 0], [0.5, 3, 0], [0.6, 0.7, 4]]
