"""Reading labelled data as people bring it, and judging it."""

import gzip
import json
import re

import ase.io
import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db import connect
from ase.units import Bohr, Debye, Hartree
from hypothesis import given
from hypothesis import strategies as st

import torchcav as tc
from tests.support.helpers import shared
from tests.support.surfaces import (
    BORN,
    CO2_DATA,
    DIPOLE,
    ENERGY,
    FORCES,
    bohr,
    liquid,
    waters,
    written,
)
from torchcav.learned.bonding import structure_of
from torchcav.training.fixed_charges import without_jumps
from torchcav.training.frames import read_frames
from torchcav.training.plausibility import checked_frames, unit_warnings
from torchcav.training.recipe import Data

EVERYTHING = DIPOLE | BORN | ENERGY | FORCES
BULK = {"dipole_key": "REF_dipole", "dipole_unit": "e*bohr"}
SAMPLE = """3
Lattice="9.0 0 0 0 9.0 0 0 0 9.0" Properties=species:S:1:pos:R:3 dipole="0.1 0.2 0.7"
O 0.0 0.0 0.1
H 0.0 0.75 0.7
H 0.0 -0.75 0.7
"""
NAMED = {"dipole_key": "dipole", "dipole_unit": "e*bohr"}


def read(path, **keys):
    return read_frames(Data(path=str(path), **keys))


def assert_same_frames(first, second):
    for a, b in zip(first, second, strict=True):
        assert a.structure.symbols == b.structure.symbols
        pairs = ((f.positions, f.structure.reciprocal, f.labels) for f in (a, b))
        torch.testing.assert_close(*pairs, rtol=1e-7, atol=1e-6)


def test_every_label_arrives_in_atomic_units_from_any_unit(tmp_path):
    frames = waters(2, 2, edge=7.0)
    plain = read(written(tmp_path / "a.xyz", frames), **EVERYTHING)
    assert plain[1].labels["energy"].item() == pytest.approx(frames[1].info["e"], abs=1e-12)
    np.testing.assert_allclose(plain[1].labels["born"].flatten(1), frames[1].arrays["z"], atol=1e-8)
    np.testing.assert_allclose(plain[1].positions, bohr(frames[1]), atol=1e-7)
    for atoms in frames:
        atoms.set_cell(atoms.cell / Bohr, scale_atoms=True)
        atoms.info.update(mu=atoms.info["mu"] * Bohr / Debye, e=atoms.info["e"] * Hartree)
        atoms.arrays["f"] *= Hartree / Bohr
        atoms.arrays["z"] = atoms.arrays["z"].reshape(-1, 3, 3).mT.reshape(-1, 9) / Debye
    units = {"dipole_unit": "Debye", "energy_unit": "eV", "forces_unit": "eV/Ang"}
    units |= {"born_unit": "D/Å", "born_order": "position-first", "length_unit": "bohr"}
    assert_same_frames(read(written(tmp_path / "b.xyz", frames), **EVERYTHING | units), plain)


@pytest.mark.parametrize("name", ["d.traj", "d.db", "d.json", "d.extxyz", "d@1.traj", "d.xyz.gz"])
def test_ases_formats_and_calculator_results(name, tmp_path):
    frames = waters(3)
    expected = read(written(tmp_path / "a.xyz", frames), **DIPOLE | ENERGY | FORCES)
    for atoms in frames:
        results = {"dipole": atoms.info["mu"], "forces": atoms.arrays["f"]}
        atoms.calc = SinglePointCalculator(atoms, **results)
    if name.endswith((".db", ".json")):
        for atoms in frames:
            connect(tmp_path / name).write(atoms, e=atoms.info["e"])
    else:
        ase.io.write(tmp_path / name.replace("@", ""), frames)
        (tmp_path / name.replace("@", "")).rename(tmp_path / name)
    keys = DIPOLE | ENERGY | FORCES | {"dipole_key": "dipole", "forces_key": "forces"}
    assert_same_frames(read(tmp_path / name, **keys), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(" ", "\t").encode("utf-8-sig"),
        lambda text: ("\n" + text.replace("\n3\n", "\n\n \n3\n") + "\n\n").encode(),
        lambda text: text.replace('"0.1 0.2 0.7"', '"(0.1, 0.2, 0.7)"').encode(),
        lambda text: text.replace('"0.1 0.2 0.7"', "[0.1,0.2,0.7]").encode(),
        lambda text: (
            text.replace("0.7", "0.7D0").replace("D05", "5").replace("9.0", "9d0").encode()
        ),
        lambda text: text.replace("Lattice", "lattice").replace("\nO", "\no").rstrip().encode(),
    ],
)
def test_xyz_as_people_save_it(change, tmp_path):
    (tmp_path / "a.xyz").write_text(2 * SAMPLE)
    (tmp_path / "b.xyz").write_bytes(change(2 * SAMPLE))
    assert_same_frames(read(tmp_path / "b.xyz", **NAMED), read(tmp_path / "a.xyz", **NAMED))


def test_tuple_dipoles_of_a_public_set():
    folder = shared("inputs/tuple-dipoles")
    (first,) = read(folder / "chembl_01_12240.xyz", dipole_key="dft_dipole", dipole_unit="au")
    assert first.labels["dipole"][0].tolist() == pytest.approx([-1.893398, -1.987965, 0.0597712])
    frames = read(folder / "old_dipole.xyz", **NAMED)
    assert frames[0].labels["dipole"][0].tolist() == [0.0398748, 1.2089621, 0.2220078]
    formulas = [f.structure.formulas() for f in (first, *frames)]
    assert formulas[:2] == [["C3H10N2S"], ["C9H8O3"]] and len(formulas) == 3


@pytest.mark.parametrize(("name", "count"), [("monomer", 1), ("dimer", 2)])
@pytest.mark.filterwarnings("ignore:.*the model gives")  # the liquid's dipoles are larger
def test_a_zero_lattice_is_not_periodic(name, count):
    path = shared(f"data/water-gas/{name}.xyz")
    frames = read(path, **DIPOLE)
    assert not any(frame.structure.periodic.any() for frame in frames)
    assert {tuple(frame.structure.formulas()) for frame in frames} == {("H2O",) * count}
    found = tc.evaluate("water-dipole", path, **DIPOLE)
    given = ase.io.read(path, ":")
    arms = np.ravel([np.where(a.numbers == 1, 1, -2) @ a.positions for a in given])
    squares = np.linalg.lstsq(arms[:, None], np.ravel([a.info["mu"] for a in given]))[1]
    assert found["dipole_fixed_charge_rmse"] == pytest.approx((squares[0] / len(arms)) ** 0.5)
    assert any("atoms of other molecules" in phrase for phrase in found["outside_training_range"])


def test_water_dipole_2_has_the_born_charges_of_an_independent_calculation():
    keys = {"born_key": "born", "born_unit": "e", "born_order": "position-first"}
    layout = {"columns": "species:S:1:pos:R:3:born:R:9", "cell": "15.6627 angstrom"}
    found = tc.evaluate("water-dipole-2", shared("data/water-born/test.xyz"), **keys, **layout)
    assert found["frames_seen_in_training"] == 0 and not found["outside_training_range"]
    assert found["born_rmse"] < 0.0324  # that of the model which the data's author fitted to them


def test_water_dipole_on_frames_that_it_never_saw(tmp_path, command):
    frames = ase.io.read(shared("data/water-bulk/frames.xyz"), ":")
    unseen = [frames[n] for n in np.random.default_rng(1).permutation(800)[:100]]
    line = "evaluate water-dipole {} --dipole-key REF_dipole --dipole-unit 'e*bohr' --json"
    code, out, errors = command(line.format(written(tmp_path / "unseen.xyz", unseen)))
    found = json.loads(out)
    assert (code, errors, found["frames_seen_in_training"]) == (0, "", 0)
    assert found["dipole_relative_rmse"] < 0.0085
    spread = np.std([atoms.info["REF_dipole"] for atoms in unseen])
    assert found["dipole_rmse"] == pytest.approx(found["dipole_relative_rmse"] * spread)
    assert found["dipole_fixed_charge_relative_rmse"] == pytest.approx(0.086, rel=0.1)
    used = tc.evaluate("water-dipole", written(tmp_path / "some.xyz", frames[:40]), **BULK)
    assert 30 < used["frames_seen_in_training"] < 40

    random = np.random.default_rng(0)
    for n, atoms in enumerate(unseen):  # as a periodic code gives them
        unseen[n] = atoms = atoms[random.permutation(96)]
        atoms.wrap()
        quantum, dipole = atoms.cell[0, 0] / Bohr, atoms.info["REF_dipole"]
        atoms.info["REF_dipole"] = dipole - quantum * np.round(dipole / quantum)
    with pytest.warns(tc.AccuracyWarning, match="polarization quantum"):
        wrapped = tc.evaluate("water-dipole", written(tmp_path / "wrapped.xyz", unseen), **BULK)
    assert wrapped["dipole_jumps"] > 20
    assert wrapped["dipole_rmse"] == pytest.approx(found["dipole_rmse"], rel=1e-4)


@pytest.mark.parametrize("count", [1, 3, 40])
@pytest.mark.parametrize("most", [0, 1, 6])
def test_jumps_by_the_polarization_quantum_are_undone(count, most, tmp_path):
    frames, random = waters(count, 8, edge=7.0), np.random.default_rng(5)
    for atoms in frames:
        atoms.cell[1, 0] = 1.5
    clean = read(written(tmp_path / "a.xyz", frames), **DIPOLE)
    jumps = random.integers(-most, most + 1, (count, 3))
    for atoms, jump in zip(frames, jumps, strict=True):
        atoms.info["mu"] = atoms.info["mu"] + jump @ atoms.cell.array / Bohr
    mended, moved = without_jumps(read(written(tmp_path / "b.xyz", frames), **DIPOLE))
    assert moved == jumps.any(1).sum()
    assert_same_frames(mended, clean)


def test_labels_that_no_charges_explain_are_left_alone(tmp_path):
    frames = waters(30, 8, edge=7.0)
    for atoms, noise in zip(frames, np.random.default_rng(0).normal(0, 9, (30, 3)), strict=True):
        atoms.info["mu"] = noise
    assert without_jumps(read(written(tmp_path / "a.xyz", frames), **DIPOLE))[1] == 0


@pytest.mark.parametrize(
    ("keys", "factor", "advice"),
    [
        (DIPOLE, Bohr / Debye, "really e\\*bohr\\? They would fit debye"),
        (DIPOLE | {"dipole_unit": "debye"}, 1, "They would fit e\\*bohr"),
        (BORN, 1 / Debye, "They would fit debye/angstrom"),
        (ENERGY, Hartree, "binds all electrons.* would fit eV"),
        (FORCES, Hartree / Bohr, "would fit eV/angstrom"),
        (FORCES | {"forces_unit": "eV/angstrom"}, 1, "would fit hartree/bohr"),
    ],
)
def test_labels_of_a_suspicious_size_warn(keys, factor, advice, tmp_path):
    frames, key = waters(12), next(iter(keys.values()))
    right = Data(path=written(tmp_path / "a.xyz", frames), **EVERYTHING)
    assert not list(unit_warnings(read_frames(right), right))
    for atoms in frames:
        (atoms.info if key in atoms.info else atoms.arrays)[key] *= factor
    wrong = Data(path=written(tmp_path / "b.xyz", frames), **keys)
    (warning,) = unit_warnings(read_frames(wrong), wrong)
    assert re.search(advice, warning)


def test_a_model_reveals_a_wrong_unit_or_order():
    path, born = CO2_DATA / "test.xyz", {"born_key": "pbe0_born", "born_unit": "e"}
    with pytest.warns(tc.AccuracyWarning, match=r"gives 0\.53 times .* would fit e\*bohr"):
        tc.evaluate("co2-dipole", path, dipole_key="pbe0_dipole", dipole_unit="e*angstrom")
    with pytest.warns(tc.AccuracyWarning, match="fit better when transposed"):
        tc.evaluate("co2-dipole", path, **born, born_order="position-first")


@pytest.mark.parametrize(
    ("old", "new", "keys", "message"),
    [
        ("", "", {"dipole_key": "mu"}, "line 1: there is no key 'mu'. The keys found are: dipole"),
        ("", "", {"dipole_unit": None}, "needs dipole_unit .* The keys found are: dipole"),
        ("", "", {"dipole_key": None}, "needs dipole_key .* The keys found are: dipole"),
        ("", "", dict.fromkeys(NAMED), "name a label .* The keys found are: dipole"),
        ("", "", {"dipole_unit": "eV"}, "dipole_unit: expected the unit of a dipole"),
        ("", "", {"born_key": "z", "born_unit": "e"}, "born_order"),
        ("", "", {"length_unit": "bohr"}, "only 0.51 angstrom apart. Check the unit"),
        ("", "", {"length_unit": "nm"}, "bonded to nothing. Check the unit"),
        ("", "", {"cell": "9 angstrom"}, "a lattice of its own"),
        ("", "", {"columns": "species:S:1:pos:R:3:z:R:9"}, "line 2: its Properties differ"),
        ("0.2 0.7", "0.2", {}, "'dipole' must hold 3 numbers, but has 2"),
        ("0.2 0.7", "0.2 nan", {}, "'dipole' is not finite"),
        ("0.1 0.2 0.7", "0,1 0,2 0,7", {}, "must hold 3 numbers, but has 6"),
        ("0.1 0.2 0.7", "T F T", {}, "must hold numbers"),
        ("dipole=", "charge=-1 dipole=", {}, "charge is -1, but .* neutral"),
        ("0.0 0.1\n", "0.0 0.1 5\n", {}, "line 3: there are 5 columns"),
        ("0.0 0.1\n", "0.0 nan\n", {}, "not finite"),
        ("H 0.0 -0.75 0.7\n", "", {}, "line 1: the file ends within this frame"),
        ("3\nL", "three\nL", {}, "line 1: expected a number of atoms"),
        ("0.0 0.1\n", "0.0 x\n", {}, "line 1: this frame is not valid"),
        ("0 0 0 9.0 0", "0 0 9.0 0 0", {}, "not independent"),
        (SAMPLE, "", {}, "holds no structure"),
    ],
)
def test_mistakes_are_named(old, new, keys, message, tmp_path):
    (tmp_path / "d.xyz").write_text(SAMPLE.replace(old, new) if old else SAMPLE)
    with pytest.raises(tc.InputError, match=message):
        read(tmp_path / "d.xyz", **NAMED | keys)


def test_unreadable_files_are_named(tmp_path):
    (tmp_path / "d.traj").write_text("no trajectory")
    (tmp_path / "d.xyz.gz").write_bytes(gzip.compress(SAMPLE.encode())[:-9])
    for name in ("d.traj", "d.xyz.gz", "absent.xyz", "absent.db", "."):
        with pytest.raises(tc.InputError, match=r"cannot (read|decompress)"):
            read(tmp_path / name, **NAMED)
    assert not (tmp_path / "absent.db").exists()


@given(st.integers(0, len(SAMPLE)), st.integers(0, 12), st.text('09.-=" \nHX:e', max_size=4))
def test_a_mutated_file_gives_frames_or_a_clear_error(tmp_path_factory, start, length, text):
    path = tmp_path_factory.getbasetemp() / "mutated.xyz"
    path.write_text(SAMPLE[:start] + text + SAMPLE[start + length :])
    try:
        frames = read(path, **NAMED)
    except tc.InputError as error:
        assert path.name in str(error)
    else:
        assert frames[0].positions.isfinite().all()


def test_ions_in_the_data_warn(tmp_path):
    atoms = liquid("H2O", "OH", "NH2", edge=None)
    atoms.info["mu"], found = np.ones(3), []
    checked_frames(Data(path=written(tmp_path / "d.xyz", [atoms]), **DIPOLE), found.append)
    assert "HO is an ion or a radical, as are 1 more" in found[0]


def test_molecules_are_found_across_the_boundary_and_networks_are_refused():
    atoms = liquid("CH3CH2OH", "H2O", "H2", "C6H6", edge=12.0)
    atoms.wrap()
    assert structure_of(atoms[::-1])[0].formulas() == ["C6H6", "H2", "H2O", "C2H6O"]
    with pytest.raises(tc.InputError, match="only separate molecules"):
        structure_of(bulk("C", cubic=True).repeat(2))
