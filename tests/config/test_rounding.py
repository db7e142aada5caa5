"""Numbers that miss an exact value by rounding are taken, and errors speak the user's units."""

import math
import tomllib

import pytest
import torch

import torchcav as tc
from tests.support.helpers import load
from tests.support.lammps_inputs import write_inputs
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import force_field_text
from torchcav.config.schema import validate
from torchcav.design.design_file import FreeEntry
from torchcav.design.variables import Variables
from torchcav.training.recipe import Model
from torchcav.units import TEMPERATURE, Quantity

IONS = """
[species.sodium]
atoms = ["Na"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }
[species.chloride]
atoms = ["Cl"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }
"""


def changed(folder, old, new, model="co2"):
    text = force_field_text(model)
    assert old in text
    (folder / "model.toml").write_text(text.replace(old, new), "utf-8")
    more = {"molecules.model": str(folder / "model.toml")}
    return load(more, preset="water") if model == "water" else load(more)


def moves_with_the_origin(sim):
    positions = torch.rand(len(sim.masses), 3, generator=torch.Generator().manual_seed(0))
    positions = positions.to(sim.masses)
    return (sim.dipole(positions + 300) - sim.dipole(positions)).abs().max() > 1e-8


@pytest.mark.parametrize("net", [2e-3, -2e-3, 1e-6, 5e-3])
def test_a_rounded_charge_is_spread_evenly_over_the_molecule(net, tmp_path):
    with pytest.warns(
        tc.AccuracyWarning, match=r"charge is changed for C from .* O from -0.3256 e"
    ):
        sim = changed(tmp_path, '"0.6512 e"', f'"{0.6512 + net:.6f} e"')
    expected = [0.6512 + 2 * net / 3, -0.3256 - net / 3]
    assert sim.force_field.coulomb.charges.tolist() == pytest.approx(expected, abs=1e-12)
    assert sim.dipole.counted.all() and not moves_with_the_origin(sim)


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ('"0.5564 e"', '"0.557 e"', "charge is changed for H from 0.557 e to 0.5566 e, M from"),
        ('"0.5564 e"', '"0.5564 e", dipole_charge = "0.557 e"', "dipole_charge is changed for H"),
        ("0.73612", "0.737", "add up to 1.00088"),
    ],
)
def test_rounding_in_a_model_with_a_virtual_site(old, new, note, tmp_path):
    with pytest.warns(tc.AccuracyWarning, match=note):
        sim = changed(tmp_path, old, new, "water")
    assert sim.force_field.coulomb.charges[0] == 0  # the oxygen stays uncharged
    assert sim.dipole.counted.all() and not moves_with_the_origin(sim)


def test_a_charge_beyond_rounding_is_refused(tmp_path):
    with pytest.raises(tc.InputError, match=r"has 0\.01 e, and rounding explains up to 0\.005 e"):
        changed(tmp_path, '"0.6512 e"', '"0.6612 e"')


@pytest.mark.parametrize(("cation", "anion"), [(0.999, -1), (0.801, -0.8)])
def test_rounded_ions_pass_but_a_missing_counter_ion_does_not(cation, anion):
    types = "".join(
        f'{name} = {{ element = "{name}", mass = "9 u", charge = "{q} e", lennard_jones=false }}\n'
        for name, q in (("Na", cation), ("Cl", anion))
    )
    text = force_field_text("co2").replace("[types]\n", "[types]\n" + types) + IONS
    file = ForceFieldFile.parse(text, "a file")
    (note,) = file.adjustments(file.counts({"sodium": 1000, "chloride": 1000}))
    assert f"leave {1000 * (cation + anion):.3g} e" in note
    assert file.charge("sodium") == pytest.approx(cation, abs=1e-12)
    with pytest.raises(tc.InputError, match="must be neutral"):
        file.counts({"sodium": 1000, "chloride": 1002})


@pytest.mark.parametrize("theta0", ["180.00008 deg", "3.1416 rad", "3.142 rad"])
def test_an_angle_just_above_180_degrees_is_straight(theta0, tmp_path):
    with pytest.warns(tc.AccuracyWarning, match="a rounded 180 degrees"):
        sim = changed(tmp_path, "180 deg", theta0)
    assert sim.force_field.angles.theta0.item() == math.pi


def test_an_import_takes_rounding_out_of_the_force_field_that_it_writes(tmp_path):
    write_inputs(
        tmp_path, (" 0.418 ", " 0.420 "), ("55 112", "55 180.00008"), ("40 108", "4 180.00008")
    )
    notes = " ".join(tc.import_inputs(None, tmp_path / "in.lmp", tmp_path / "c.toml"))
    assert "up to 0.002 e" in notes and "180.00008 degrees" in notes
    angles = tomllib.loads((tmp_path / "c.force_field.toml").read_text("utf-8"))["angles"]
    assert {angle["theta0"] for angle in angles} == {"180 deg"}
    with pytest.warns(tc.AccuracyWarning, match="torsion across a nearly straight angle"):
        sim = tc.load(tmp_path / "c.toml")
    assert sim.dipole.counted.all() and not moves_with_the_origin(sim)


@pytest.mark.parametrize(("theta0", "limit"), [("181 deg", "180 deg"), ("3.2 rad", "3.14159 rad")])
def test_the_limit_of_an_angle_is_in_its_unit(theta0, limit, tmp_path):
    with pytest.raises(tc.InputError, match=f"theta0: must be at most {limit}, got '{theta0}'"):
        changed(tmp_path, "180 deg", theta0)


def test_the_limits_of_configs_recipes_and_designs_are_in_their_units():
    with pytest.raises(tc.InputError, match=r"edges of 0\.05 nm.* between 0\.09525 nm and 19\.05"):
        load({"molecules.cell": "0.05 nm", "molecules.density": None})
    with pytest.raises(tc.InputError, match=r"side, which is 0\.1 mm"):  # 1/(2 × 50 cm^-1)
        load({"cavity.edges.width": "1 mm", "cavity.edges.lifetime": "1 ps"}, preset="cavity1")
    with pytest.raises(tc.InputError, match=r"cutoff: must be at most [\d.]+ nm, got '90 nm'"):
        validate(Model, {"cutoff": "90 nm"}, "a recipe")
    free = FreeEntry(key="cavity.frequency", bounds=["70 THz", "80 THz"]).variable()
    with pytest.raises(tc.InputError, match=r"starts at 69\.5519 THz, .* of 70 THz and 80 THz"):
        Variables(load(), [free])


def test_a_limit_in_a_unit_with_another_zero():
    boiling = Quantity.parse("373.15 K", TEMPERATURE)
    assert Quantity.parse("25 degC", TEMPERATURE).in_same_unit(boiling) == "100 degC"
