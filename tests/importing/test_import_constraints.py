"""Rigid bonds and bodies become flexible, or the import says what is missing."""

import tomllib

import pytest

import torchcav as tc
from tests.support.lammps_inputs import imported, write_inputs

THERMOSTAT = "fix 1 all nvt temp 280 280 100"
RIGID = "fix 1 all rigid/nvt/small molecule temp 280 280 100"
OWN_IDS = "set atom 19*23 mol 2\nset atom 25*41 mol 3\nset atom 43* mol 4\n"


def held(folder, fix, *changes):
    changes = (THERMOSTAT, fix), ("timestep 0.5", "timestep 2"), *changes
    return imported(write_inputs(folder, *changes))


@pytest.mark.parametrize(
    ("fix", "named", "unnamed"),
    [
        ("fix s all shake 1e-4 20 0 b 1", ["bond C–H", "bond O–H"], ["C–C", "angle"]),
        ("fix s all rattle 1e-4 20 0 m 1.0 a 1", ["bond C–H", "angle H–O–H"], ["C–O–H", "C–C"]),
        ("group w id 19:23\nfix s w shake 1e-4 20 0 t 3", ["O–H (atoms 19, 21)"], ["C–H"]),
        (OWN_IDS + RIGID, ["bond C–C", "fix rigid/nvt/small holds"], []),
    ],
)
def test_constraints_become_flexible_with_a_shorter_step(fix, named, unnamed, tmp_path):
    plain = imported(write_inputs(tmp_path))[0].with_suffix(".force_field.toml").read_text("utf-8")
    config, notes = held(tmp_path, fix)
    assert config.with_suffix(".force_field.toml").read_text("utf-8") == plain
    assert tomllib.loads(config.read_text("utf-8"))["dynamics"]["timestep"] == "0.5 fs"
    assert "is now flexible" in notes and "shortened from 2 fs to 0.5 fs" in notes
    listed = notes.partition("now flexible")[2].partition("The model")[0]
    assert all(x in notes for x in named) and not any(x in listed for x in unnamed)


@pytest.mark.parametrize(
    ("fix", "changes", "message"),
    [
        (
            "b 1",
            [("* $k 1.1", "* 0 1.1")],
            r"bond C–H \(atoms .*\) of type 1 has no force .* bond_coeff",
        ),
        ("b 1", [("* $k 1.1", "* 1e5 1.1")], "of type 1 has only a placeholder, of 1e.05 kcal"),
        ("b 1", [("* $k 1.1", "* 1 1.1")], "of type 1 has only a placeholder"),
        ("b 1", [("bond_style harmonic", "bond_style zero")], "of type 1 has no force constant"),
        ("b 1 a 1", [("* 40 108", "* 0 108")], "angle H–O–H .* no force constant.* angle_coeff"),
        ("b 2", [("* $k 1.1", "* 0 1.1")], "nothing holds its molecule together"),
        ("b 1", [("2 1.008", "2 1e-100")], "type 2 has almost no mass"),
        (RIGID, [], "no bond joins atom 19 to atom 1"),
    ],
)
def test_a_constraint_with_no_usable_force_constant_is_named(fix, changes, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        held(tmp_path, fix if fix == RIGID else f"fix s all shake 1e-4 20 0 {fix}", *changes)
    assert not (tmp_path / "c.toml").exists()


@pytest.mark.parametrize(
    "change",
    [
        ("1.3 -0.2 0.45 0.1\ndihedral_coeff 2 0.2 0.1 0.3 0", "0 0 0 0"),
        ("dihedral_style opls", "dihedral_style none"),
    ],
)
def test_a_rigid_body_needs_dihedrals_that_have_an_energy(change, tmp_path):
    with pytest.raises(tc.InputError, match="no dihedral holds it about the bond of atoms 1 and 3"):
        held(tmp_path, OWN_IDS + RIGID, change)


def test_a_rigid_body_may_exclude_its_own_pairs(tmp_path):
    config, _ = held(tmp_path, f"{OWN_IDS}neigh_modify exclude molecule/intra all\n{RIGID}")
    assert "within_molecules" not in config.with_suffix(".force_field.toml").read_text("utf-8")


@pytest.mark.parametrize(
    ("k", "given", "step", "note"),
    [
        (340, 1, "1 fs", "at about 2936 cm^-1, up by about 39 cm^-1"),
        (340, 2, "0.5 fs", "shortened"),
        (1000, 0.5, "0.5 fs", "probably the placeholder"),
    ],
)
def test_a_flexible_model_keeps_its_step_unless_no_run_could(k, given, step, note, tmp_path):
    changes = ("* $k 1.1", f"* {k} 1.1"), ("timestep 0.5", f"timestep {given}")
    config, notes = imported(write_inputs(tmp_path, *changes))
    assert tomllib.loads(config.read_text("utf-8"))["dynamics"]["timestep"] == step
    assert note in notes
