"""Configs and force-field files."""

import numpy as np
import pytest
import tomli_w
import torch

import torchcav as tc
from tests.support.helpers import CO2, DOUBLE, ROOT, SMALL, energy_and_forces, load, warm
from tests.support.manual import manual_page
from torchcav.cli.options import parse_override
from torchcav.config.sources import read_config

CAVITY1 = (ROOT / "torchcav" / "config" / "presets" / "cavity1.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (
            {"dynamics.temprature": "3 K"},
            "unknown key 'dynamics.temprature'. Did you mean 'temperat",
        ),
        ({"cavity.x.mode": 3}, "unknown key 'cavity.x.mode'. Did you mean 'modes'"),
        ({"cavty": None}, "Did you mean 'cavity'"),
        ({"temperature": "3 K"}, "Did you mean 'dynamics.temperature'"),
        ({"output.seed": 3}, "belongs at the top"),
        ({"cavity.x.frequency": "1 eV"}, "Did you mean 'cavity.frequency'"),
        ({"dynamics.timestep": 0.5}, "dynamics.timestep: expected a time with its unit"),
        ({"dynamics.timestep": "-1 fs"}, "dynamics.timestep: must be positive"),
        ({"dynamics.timestep": None}, "dynamics.timestep is missing"),
        ({"dynamics.precision": "single"}, "'mixed' or 'double'"),
        ({"dynamics.beads": 0}, "dynamics.beads"),
        ({"dynamics.beads": 2, "dynamics.temperature": "0 K"}, "above 0 K"),
        ({"dynamics.pile_lambda": -1}, "dynamics.pile_lambda"),
        ({"cavity.lifetime": 300}, "cavity.lifetime: expected a time"),
        ({"cavity.lifetime": "0 fs"}, "cavity.lifetime: must be positive"),
        ({"cavity.lifetime": ["1 ps"] * 35}, "35 times, for 36 modes"),
        ({"kick.mode": 12}, "one of displacement and quanta"),
        ({"kick.quanta": 5}, "kick.mode is missing"),
        ({"kick.mode": 1, "kick.quanta": 5, "kick.displacement": "1 nm"}, "exactly one"),
        ({"kick.mode": 37, "kick.quanta": 5}, "kick.mode: there is no mode"),
        ({"kick.mode": [1, 2], "kick.quanta": 5}, "l_y from 1 to 1"),
        ({"kick.mode": 1.0, "kick.quanta": 5}, "kick.mode: expected l_x"),
        ({"kick.mode": 1, "kick.displacement": 100}, "kick.displacement: expected a length"),
        ({"kick.mode": 1, "kick.quanta": 5, "cavity": None}, "kick needs a cavity"),
        ({"molecules.count": {"c02": 3}}, "no species 'c02'. Did you mean 'co2'"),
        ({"molecules.count": {"co2": 0}}, "molecules.count"),
        ({"dynamics.device": "gpu"}, "dynamics.device"),
        ({"dynamics.device": "meta"}, "dynamics.device"),
        ({"dynamics": 3}, "dynamics: expected a table"),
        ({"seed.x": 3}, "'seed' is a value"),
        ({"cavity.coupling": float("nan")}, "cavity.coupling"),
        ({"cavity.coupling": "5e-5"}, "cavity.coupling"),
        ({"cavity.x.positions": [0.5, 1.5]}, r"cavity.x.positions\[2\]"),
        ({"cavity.x.boxes": None}, "exactly one of x.boxes"),
        ({"cavity.x.boxes": 10**6, "cavity.x.modes": 10**7}, "limit"),
        ({"cavity.positions": [[0.5, 0.5]]}, "needs both x and y"),
        ({"molecules.count": True}, "molecules.count"),
        ({"molecules.count": 0}, "molecules.count"),
        ({"molecules.count": 10**6}, "limit"),
        ({"molecules.cell": ["20 bohr"] * 2}, "list of three"),
        ({"molecules.cell": "25 m"}, "molecules.cell gives edges"),
        ({"molecules.density": "1101 g/cm^3"}, "molecules.density gives"),
        ({"molecules.cell": "20 bohr", "molecules.density": "1 g/cm^3"}, "one of cell and density"),
        ({"molecules.model": "c02"}, "molecules.model.*Did you mean 'co2'"),
        ({"format": 2}, "format"),
    ],
)
def test_mistakes_name_their_key(overrides, message):
    with pytest.raises(tc.InputError, match=message):
        tc.load("cavity1", overrides)


def test_an_unknown_preset_gets_a_suggestion():
    with pytest.raises(tc.InputError, match="Did you mean 'cavity3'"):
        tc.load("Cavity_3")


def test_an_accuracy_beyond_float32_warns():
    with pytest.warns(tc.AccuracyWarning, match="double"):
        load({"molecules.ewald_error": 1e-9})


def test_overrides_replace_their_alternative_and_take_numpy_values():
    changes = {"molecules.density": "1 g/cm^3", "cavity.x.positions": np.array([0.2, 0.6])}
    resolved = read_config("cavity1", {**changes, "seed": np.int64(3)}).resolved()
    assert "cell" not in resolved["molecules"]
    assert resolved["cavity"]["x"] == {"modes": 36, "spacing": "50 cm^-1", "positions": [0.2, 0.6]}
    assert read_config("cavity4", {"cavity.x.boxes": 3}).cavity.x.sites() == [0.25, 0.5, 0.75]
    assert read_config("cavity5", {"cavity.positions": [(0.1, 0.2)]}).boxes == 1


def test_removing_a_key_leaves_its_alternative_alone():
    layered = read_config("cavity1", {"cavity.z": {"orders": [1], "boxes": 3}})
    assert layered.boxes == 3 * 36
    assert read_config(layered.resolved(), {"cavity.z.heights": None}).boxes == 3 * 36


def test_a_resolved_config_is_a_config(tmp_path):
    resolved = read_config("cavity5", {"molecules.cell": ["2 nm", "21 Å", "30 bohr"]}).resolved()
    (tmp_path / "again.toml").write_text(tomli_w.dumps(resolved), encoding="utf-8")
    assert read_config(tmp_path / "again.toml").resolved() == resolved
    assert resolved["output"]["every"] == "2 fs"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_files_as_other_systems_save_them(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_text(CAVITY1, encoding=encoding, newline=newline)
    assert read_config(tmp_path / "c.toml") == read_config("cavity1")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CAVITY1.encode("cp1252"), "line 1: this is not UTF-8"),
        ("seed = 1".encode("utf-16-le"), "no byte-order mark"),
        (b"seed = 1\n[molecules\n", "line 2"),
        ("seed =\u00a01".encode(), r"seed =\\xa01"),
        (b"format = 7\nnovelty = 1", "Upgrade torchcav"),
        (b"", "molecules is missing"),
    ],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "c.toml").write_bytes(content)
    with pytest.raises(tc.InputError, match=message):
        tc.load(tmp_path / "c.toml")


def test_a_force_field_is_found_beside_its_config_and_may_use_other_units(tmp_path):
    text = CO2.replace('"8.9126e-5 hartree"', '"0.055927409 kcal/mol"')
    (tmp_path / "mine.toml").write_text(text.replace('"2.196 bohr"', '"1.162073155 Å"'), "utf-8")
    (tmp_path / "c.toml").write_text(CAVITY1.replace('"co2"', '"mine.toml"'), "utf-8")
    state = warm(load(SMALL))
    mine, shipped = load(SMALL, DOUBLE, preset=tmp_path / "c.toml"), load(SMALL, DOUBLE)
    torch.testing.assert_close(mine.forces(state), shipped.forces(state), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "Upgrade"),
        ("format = 1", "", "format is missing"),
        ("k3 =", "k_3 =", r"unknown key 'bonds\[1\].k_3'. Did you mean 'k3'"),
        ('mass = "12', 'mas = "12', "Did you mean 'mass'"),
        ("hartree/bohr^3", "hartree/bohr^2", r"bonds\[1\].k3"),
        ('"0.6512 e"', '"0.64 e"', "net charge"),
        ('atoms = ["C", "O", "O"]', 'atoms = ["C", "O", "Ox"]', "'Ox' is not in"),
        ('types = ["O", "O"]', 'types = ["O", "C"]', r"\[\[pairs\]\] needs one entry"),
        ('types = ["O", "C", "O"]', 'types = ["C", "O", "O"]', r"\[\[angles\]\] needs one entry"),
        ("[[1, 2], [1, 3]]", "[[0, 1], [0, 2]]", "numbered from 1 to 3"),
        ("[[1, 2], [1, 3]]", "[[1, 2], [1, 3], [2, 1]]", "listed twice"),
        ("[[1, 2], [1, 3]]", "[[1, 2]]", "joins atom 3"),
        ("[-2.196, 0, 0]", "[2.196, 0, 0]", "same place"),
        ('"180 deg"', '"180 rad"', "theta0"),
        ('"quartic"', '"fene"', "'quartic'"),
        ('"quartic"', '"morse"', "alpha is missing: the style morse takes r0, depth, alpha"),
        ('"quartic"', '"harmonic"', "k3 is not wanted"),
        ("[[1, 2], [1, 3]]", '[[1, 2], [1, 3, "long"]]', "needs one entry for 'long'"),
        ("[[1, 2], [1, 3]]", '[[1, 2], [1, "3"]]', "must be 2 atoms, and perhaps a name"),
        ('"0.6512 e"', '"0.6512 e", dipole_charge = "1 e"', "dipole charges .* do not add up"),
        ('"12-6"\nepsilon = "8.9', '"9-6"\nepsilon = "8.9', "the same style"),
        ('element = "C", ', "", "both element and mass"),
        ('element = "C", mass = "12.0107 u", ', "", "misuses 'C'"),
        ('"0.6512 e"', '"0.6512 e", lennard_jones = false', "lennard_jones = false"),
    ],
)
def test_mistakes_in_a_force_field(tmp_path, old, new, message):
    assert old in CO2
    (tmp_path / "mine.toml").write_text(CO2.replace(old, new), "utf-8")
    with pytest.raises(tc.InputError, match=message):
        load({"molecules.model": tmp_path / "mine.toml"})


ARGON = """
format = 1
cutoff = "9 Å"
types.Ar = { element = "Ar", mass = "39.948 u", charge = "0 e" }
species.argon = { atoms = ["Ar"], geometry = { unit = "Å", positions = [[0, 0, 0]] } }
pairs = [{ types = ["Ar", "Ar"], style = "12-6", epsilon = "120 K", sigma = "3.4 Å" }]
"""


@pytest.mark.parametrize("name", ["argon", "water"])
def test_other_molecules_pack_and_run_on_both_paths(tmp_path, name):
    """One has no bonds and no charges; the other is bent, with bare charges on its hydrogens."""
    manual = manual_page("force-fields.md")
    text = ARGON if name == "argon" else manual.split("```toml")[1].split("```")[0]
    (tmp_path / "mine.toml").write_text(text, "utf-8")
    box = {"molecules.model": tmp_path / "mine.toml", "molecules.count": 27}
    fast, plain = (
        load(box, DOUBLE, {"molecules.density": "1 g/cm^3"}, preset="cavity0", backend=backend)
        for backend in ("auto", "torch")
    )
    positions = warm(fast, 8, 300).positions
    results = [energy_and_forces(sim.force_field, positions) for sim in (fast, plain)]
    torch.testing.assert_close(*results, rtol=0, atol=1e-11)
    assert results[0][0].max() < 0


def test_a_choice_may_have_any_case_and_an_override_fortrans_exponent():
    changes = dict([parse_override("cavity.coupling=1.0D-4")]) | {"dynamics.precision": "Double"}
    config = read_config("cavity1", changes)
    assert (config.cavity.coupling, config.dynamics.precision) == (1e-4, "double")


def test_a_start_is_a_path_even_if_a_model_has_its_name(tmp_path):
    preset = (ROOT / "torchcav" / "config" / "presets" / "water.toml").read_text("utf-8")
    (tmp_path / "c.toml").write_text(preset + 'start = "water"\n')
    assert read_config(tmp_path / "c.toml").dynamics.start == str(tmp_path / "water")
