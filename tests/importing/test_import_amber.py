"""Imports of AMBER's files, against live OpenMM. `amber/make.py` made them with AmberTools."""

import tomllib

import numpy as np
import openmm
import pytest
from openmm import app, unit
from scipy.io import netcdf_file
from typer.testing import CliRunner

import torchcav as tc
from tests.support.openmm_peer import AMBER, amber_system, errors_against, force_of, said
from torchcav.cli.main import app as command_line
from torchcav.importing.topologies.entries import Entries
from torchcav.importing.topologies.structures import read_coordinates

MIXTURE, EDITED = "acetonitrile_methanol", "acetonitrile_methanol_edited"


def imported(folder, name, prmtop=None, structure=None, **options):
    structure = structure or AMBER / f"{name.removesuffix('_edited')}.inpcrd"
    prmtop, config = prmtop or AMBER / f"{name}.prmtop", folder / "x.toml"
    return config, tc.import_topology("amber", prmtop, structure, config, **options)


def content(config, suffix=".toml"):
    return tomllib.loads(config.with_suffix(suffix).read_text("utf-8"))


def edited(folder, file, old, new):
    text = (AMBER / file).read_text("utf-8")
    assert old in text
    (path := folder / file).write_text(text.replace(old, new, 1), "utf-8")
    return path


@pytest.mark.parametrize(("name", "cutoff"), [("pyridine", 0.54), (MIXTURE, 0.52), (EDITED, 0.52)])
def test_energy_and_forces_are_those_of_openmm(tmp_path, name, cutoff):
    config, notes = imported(tmp_path, name)
    assert said(notes, f"ends at {10 * cutoff:g} angstrom", "--cutoff")
    assert max(errors_against(amber_system(name, cutoff), config)) < 1e-5


@pytest.mark.slow
def test_acetone_matches_once_its_rounded_charges_are_neutral(tmp_path):
    config, notes = imported(tmp_path, "acetone_64")
    assert said(notes, "rounding left a net charge") and content(config)["molecules"]["count"] == 64
    system = amber_system("acetone_64", 0.9)
    force = force_of(system, openmm.NonbondedForce)
    rows = [force.getParticleParameters(n) for n in range(640)]
    given = np.array([row[0] / unit.elementary_charge for row in rows])
    charges = given - given.mean()
    for n, row in enumerate(rows):
        force.setParticleParameters(n, charges[n], *row[1:])
    for n in range(force.getNumExceptions()):
        i, j, product, *rest = force.getExceptionParameters(n)
        product *= charges[i] * charges[j] / (given[i] * given[j])
        force.setExceptionParameters(n, i, j, product, *rest)
    assert max(errors_against(system, config)) < 1e-5


@pytest.mark.filterwarnings("ignore:.*ions")
def test_a_salt_in_four_site_water(tmp_path):
    config, notes = imported(tmp_path, "sodium_acetate", cutoff="0.5 nm")
    system = amber_system("sodium_acetate")
    bonds = force_of(system, openmm.HarmonicBondForce)
    for n in range(bonds.getNumBonds()):  # AMBER's engines drop the bonds of extra points.
        i, j, length, _ = bonds.getBondParameters(n)
        if system.isVirtualSite(i) or system.isVirtualSite(j):
            bonds.setBondParameters(n, i, j, length, 0)
    assert max(errors_against(system, config)) < 1e-5
    assert said(notes, "tie a virtual site", "left out")
    molecules = content(config)["molecules"]
    assert molecules["ions_couple"] and molecules["count"] == {"C2H3O2": 2, "Na": 2, "H2O": 20}
    assert said(notes, "SETTLE", "now flexible", "O–H") and said(notes, "shorter time step")
    # From the Hessian of three springs of 553 kcal/mol/Å², by finite differences.
    assert said(notes, "ITS BANDS ARE WRONG", ", ".join(f"{x:.0f}" for x in spring_water_bands()))


def test_a_flexible_water_is_not_taken_for_a_rigid_one(tmp_path):
    config, notes = imported(tmp_path, "spcfw", count=8, density="1 g/cm^3")
    assert not said(notes, "rigid")
    file = content(config, ".force_field.toml")
    assert "urey_bradley" not in file and file["angles"][0]["k"] == "37.95 kcal/mol/rad^2"


def spring_water_bands():
    half, masses = 1.5136 / 2, np.repeat([16.0, 1.008, 1.008], 3)
    height = np.sqrt(0.9572**2 - half**2)
    rest = np.array([0, 0, 0, half, height, 0, -half, height, 0])

    def lengths(x):
        return np.linalg.norm(x.reshape(3, 3) - np.roll(x.reshape(3, 3), 1, 0), axis=1)

    slopes = np.array([lengths(rest + x) - lengths(rest - x) for x in 1e-5 * np.eye(9)]) / 2e-5
    hessian = 2 * 553 * slopes @ slopes.T / np.sqrt(np.outer(masses, masses))
    return 108.5914 * np.sqrt(np.linalg.eigvalsh(hessian)[-3:])


def test_repartitioned_hydrogens_get_their_own_mass_back(tmp_path):
    config, notes = imported(tmp_path, EDITED)
    assert said(notes, "3.024 u", "repartitioning")
    types = content(config, ".force_field.toml")["types"].values()
    masses = {(x["element"], x["mass"]) for x in types}
    assert masses == {("H", "1.008 u"), ("C", "12.01 u"), ("N", "14.01 u"), ("O", "16 u")}


def test_one_molecule_becomes_a_liquid_from_the_command_line(tmp_path):
    files = ["--amber", AMBER / "acetone.prmtop", "--structure", AMBER / "acetone.inpcrd"]
    words = ["import", *map(str, files), "-o", str(config := tmp_path / "x.toml")]
    assert "no periodic box" in str(CliRunner().invoke(command_line, words).exception)
    words += ["--count", "8", "--density", "0.79 g/cm^3", "--cutoff", "7 Å"]
    assert CliRunner().invoke(command_line, words).exit_code == 0
    assert content(config, ".force_field.toml")["cutoff"] == "7 angstrom"
    sim = tc.load(config, {"dynamics.backend": "torch"})
    assert sim.elements == ["O", *"CCC", *"HHHHHH"] * 8


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "exactly one of"),
        (["--amber", "a", "--gromacs", "b"], "exactly one of"),
        (["--amber", "a"], "--amber needs a --structure"),
        (["--lammps", "a", "--cutoff", "9 Å"], "its own cutoff"),
        (["input.xml", "--openmm", "a"], "only with --lammps"),
        (["--amber", "a", "--structure", "b", "--var", "A=1"], "no variables"),
        (["--amber", "a", "--structure", "b", "--cutoff", "9"], "--cutoff: .*unit"),
    ],
)
def test_flags_that_do_not_go_together(tmp_path, words, message):
    with pytest.raises(tc.InputError, match=message):
        words = ["import", *words, "-o", str(tmp_path / "x.toml")]
        CliRunner().invoke(command_line, words, catch_exceptions=False)


def test_without_openmm_the_user_is_told_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcav.importing.topologies.importer.find_spec", lambda _: None)
    with pytest.raises(tc.InputError, match=r"pip install 'torchcav\[openmm\]'"):
        imported(tmp_path, "pyridine")


def test_a_mistranslation_is_caught_before_anything_is_written(tmp_path, monkeypatch):
    right = Entries.periodic

    def wrong(self, terms):  # The impropers of the ring are 1 % too stiff.
        return right(self, [(k * (1.01 if k < 5 else 1), n, x) for k, n, x in terms])

    monkeypatch.setattr(Entries, "periodic", wrong)
    with pytest.raises(tc.InputError, match="does not reproduce OpenMM"):
        imported(tmp_path, "pyridine")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("%FLAG POINTERS", "%FLAG NOTHING", "not an AMBER topology"),
        ("%FLAG CHARGE", "%FLAG OTHER", "OpenMM cannot read.*lacks 'CHARGE'"),
        ("%FLAG IPOL", "%FLAG IPOL\n%FORMAT(1I8)\n       1\n%FLAG OTHER", "polarizable atoms"),
        ("  1.40100000E+01", " 1.40100000E+01", "line .*MASS must stand in columns of 16"),
        ("  1.40100000E+01", "             NaN", "line .*expected a number"),
        ("  1.40100000E+01", "  0.00000000E+00", "atom 1 has no mass"),
    ],
)
def test_a_bad_topology_is_refused_by_its_cause(tmp_path, old, new, message):
    with pytest.raises(tc.InputError, match=message):
        imported(tmp_path, "pyridine", edited(tmp_path, "pyridine.prmtop", old, new))


def test_a_structure_that_does_not_fit(tmp_path):
    with pytest.raises(tc.InputError, match=r"it has 88 atoms, but .*acetone.inpcrd has 10"):
        imported(tmp_path, "pyridine", structure=AMBER / "acetone.inpcrd")
    slanted = edited(tmp_path, "pyridine.inpcrd", "  90.0000000" * 3, " 109.4712190" * 3)
    with pytest.raises(tc.InputError, match=r"triclinic.*--density '1\.05\d* g/cm\^3'"):
        imported(tmp_path, "pyridine", structure=slanted)


def test_restarts_are_read_as_openmm_reads_them(tmp_path):
    lines = (AMBER / "pyridine.inpcrd").read_text("utf-8").splitlines(keepends=True)
    moving = "".join([*lines[:-1], *lines[2:]]).replace(lines[2][:24], "-100.1234567" * 2, 1)
    (text := tmp_path / "moving.rst7").write_text(moving, "utf-8")
    with netcdf_file(binary := tmp_path / "binary.rst", "w", version=2) as file:
        file.Conventions = "AMBERRESTART"
        for name, size in {"atom": 88, "spatial": 3}.items():
            file.createDimension(name, size)
        values = np.random.default_rng(0).random((88, 3))
        file.createVariable("coordinates", "d", ("atom", "spatial"))[:] = values
        file.createVariable("cell_lengths", "d", ("spatial",))[:] = 11, 12, 13
        file.createVariable("cell_angles", "d", ("spatial",))[:] = 90, 80, 70
    for path in (text, binary):
        ours, theirs = read_coordinates(path), app.AmberInpcrdFile(str(path))
        positions = theirs.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
        np.testing.assert_allclose(ours.positions, positions, atol=1e-12)
        cell = [vector.value_in_unit(unit.nanometer) for vector in theirs.boxVectors]
        np.testing.assert_allclose(ours.cell, cell, atol=1e-9)
