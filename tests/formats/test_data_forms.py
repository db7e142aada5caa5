"""Labels of atoms, repeated keys, and the folders of DeePMD-kit."""

import json
import shutil

import ase.io
import numpy as np
import pytest
import torch
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.constants import value

import torchcav as tc
from tests.support.surfaces import DIPOLE, ENERGY, FORCES, TINY, anywhere, liquid, waters, written
from torchcav.formats.ase_files import read_records
from torchcav.training.frames import read_frames
from torchcav.training.recipe import Data
from torchcav.units import ANGSTROM

HARTREE_IN_EV = value("Hartree energy in eV")
PLAIN = "species:S:1:pos:R:3"
DEEPMD = DIPOLE | {"dipole_key": "dipole", "energy_key": "energy", "forces_key": "force"}


def read(path, **keys):
    return read_frames(Data(path=str(path), **keys))


def water(path, labels="O H H", comment="", columns=PLAIN):
    places = "0 0 0", "0.76 0 0.59", "-0.76 0 0.59"
    rows = (f"{label} {place}" for label, place in zip(labels.split(), places, strict=True))
    path.write_text("\n".join(("3", f'Properties={columns} mu="0 0 0.7" {comment}', *rows)))
    return path


def assert_same_frames(first, second, tolerance=1e-6):
    for a, b in zip(first, second, strict=True):
        assert a.structure.symbols == b.structure.symbols
        pairs = ((f.positions, f.structure.reciprocal, f.labels) for f in (a, b))
        torch.testing.assert_close(*pairs, rtol=tolerance / 10, atol=tolerance)


@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        *((x, PLAIN) for x in ("O D D", "o d T", "O1 H1 H12", "8 1 1", "OW HW1 HW2", "O_3 D1 H2a")),
        ("8 1 1", "species:I:1:pos:R:3"),
        ("8 1 1", "Z:I:1:pos:R:3"),
    ],
)
def test_labels_of_atoms_name_their_elements(labels, columns, tmp_path):
    found = read(water(tmp_path / "a.xyz", labels, columns=columns), **DIPOLE)
    assert_same_frames(found, read(water(tmp_path / "b.xyz"), **DIPOLE))


def test_labels_are_found_in_any_column_and_isotopes_keep_their_masses(tmp_path):
    rows = "0 0 0 Cl1", "0 0 2 CL2", "0 0 4 D", "0 0 6 T2", "0 0 8 H"
    (tmp_path / "a.xyz").write_text("\n".join(("5", "Properties=pos:R:3:species:S:1", *rows)))
    ((atoms, _, _),) = read_records(tmp_path / "a.xyz")
    assert list(atoms.symbols) == ["Cl", "Cl", "H", "H", "H"]
    assert atoms.get_masses() == pytest.approx([35.45, 35.45, 2.014, 3.016, 1.008], abs=1e-3)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({"labels": "O H Mw"}, "line 1: the label 'Mw' is not an element"),
        ({"labels": "8 1 0"}, "'0' is not an element"),
        ({"labels": "8 1 200", "columns": "Z:I:1:pos:R:3"}, "Z = 200 is not an element"),
        ({"labels": "1 2 2"}, "look like numbers of atom types"),
        ({"labels": "O HE1 HE2"}, "'HE1' may mean the element H or He"),
        ({"columns": "name:S:1:pos:R:3"}, "no column 'species' or 'Z'"),
        ({"comment": 'mu="0 0 5"'}, "line 2: 'mu' is given twice"),
        ({"comment": 'note="it\'s" "mu" = [0,0,5]'}, "'mu' is given twice"),
        ({"comment": "charge=1 charge=0"}, "'charge' is given twice"),
        ({"comment": 'pbc="F F F" PBC="T T T"'}, "'pbc' is given twice"),
        ({"comment": "properties=Z:I:1:pos:R:3"}, "'Properties' is given twice"),
        ({"columns": "species:S:1:pos:R:2:pos:R:1"}, "column 'positions' is given twice"),
    ],
)
def test_what_is_ambiguous_is_refused(form, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        read(water(tmp_path / "a.xyz", **form), **DIPOLE)


@pytest.mark.parametrize("comment", ["mu=[0,0,0.7]", 'note="mu=1 mu=2"', "step=1 step=2", "Mu=3"])
def test_a_repeat_that_cannot_change_the_labels_is_read(comment, tmp_path):
    (frame,) = read(water(tmp_path / "a.xyz", comment=comment), **DIPOLE)
    assert frame.labels["dipole"].tolist() == [[0, 0, 0.7]]


def test_other_formats_name_a_second_value_and_an_unknown_label(tmp_path):
    atoms = liquid("H2O")
    atoms.info["energy"], atoms.calc = 1.0, SinglePointCalculator(atoms, energy=2.0)
    with pytest.raises(tc.InputError, match="frame 1: 'energy' is given twice"):
        read(written(tmp_path / "a.traj", [atoms]), **ENERGY | {"energy_key": "energy"})
    (tmp_path / "a.gen").write_text("2 C\nO D\n1 1 0 0 0\n2 2 0 0 1\n")
    with pytest.raises(tc.InputError, match="'D' is not an element"):
        read(tmp_path / "a.gen", **DIPOLE)


@pytest.mark.parametrize("suffix", ["bz2", "xz"])
def test_compressed_xyz_has_the_same_checks(suffix, tmp_path):
    text = water(tmp_path / "a.xyz", "O D D").read_text()
    with ase.io.formats.open_with_compression(str(tmp_path / f"b.xyz.{suffix}"), "w") as file:
        file.write(text)
    assert_same_frames(*(read(tmp_path / x, **DIPOLE) for x in ("a.xyz", f"b.xyz.{suffix}")))


def deepmd(folder, frames, sets=2, precision=np.float64):
    """As the manual of DeePMD-kit describes a system. With no sets, it is in the text form."""
    folder.mkdir(parents=True)
    (folder / "type_map.raw").write_text("H\nC\nO\n")
    np.savetxt(folder / "type.raw", ["HCO".index(x) for x in frames[0].symbols], "%d")
    arrays = {
        "coord": [a.positions.ravel() for a in frames],
        "energy": [a.info["e"] * HARTREE_IN_EV for a in frames],
        "force": [a.arrays["f"].ravel() * HARTREE_IN_EV * ANGSTROM for a in frames],
        "dipole": [a.info["mu"] for a in frames],
        "atomic_dipole": np.ones((len(frames), len(frames[0]))),
    }
    if frames[0].pbc.any():
        arrays["box"] = [a.cell.array.ravel() for a in frames]
    else:
        (folder / "nopbc").touch()
    for name, values in arrays.items():
        if not sets:
            np.savetxt(folder / f"{name}.raw", values)
        for n, part in enumerate(np.array_split(np.array(values, precision), sets) if sets else ()):
            (folder / f"set.{n:03}").mkdir(exist_ok=True)
            np.save(folder / f"set.{n:03}" / name, part)
    return folder


def through_xyz(frames, folder):
    return read(written(folder / "same.xyz", frames), **DIPOLE | ENERGY | FORCES)


@pytest.mark.parametrize("sets", [0, 1, 3])
@pytest.mark.parametrize("edge", [None, 7.0])
def test_a_deepmd_system_gives_the_frames_of_its_xyz(sets, edge, tmp_path):
    frames = waters(3, 2, edge=edge)
    for atoms in frames if edge else ():
        atoms.cell[1, 0] = 1.5  # so that rows and columns differ
    found = read(deepmd(tmp_path / "system", frames, sets), **DEEPMD)
    assert_same_frames(found, through_xyz(frames, tmp_path))


def test_a_folder_of_systems_with_links_and_a_type_map_of_the_users(tmp_path):
    first, second = waters(2), waters(2, 2, edge=7.0)
    (deepmd(tmp_path / "all" / "a" / "gas", first, 1, np.float32) / "type_map.raw").unlink()
    (tmp_path / "all" / "b").symlink_to(deepmd(tmp_path / "elsewhere", second))
    with pytest.raises(tc.InputError, match="does not name its elements"):
        read(tmp_path / "all", **DEEPMD)
    found = read(tmp_path / "all", **DEEPMD, type_map="H C O", energy_unit="eV")
    assert_same_frames(found, through_xyz(first + second, tmp_path), 1e-5)


def test_mixed_types_lose_their_virtual_atoms(tmp_path):
    frames = waters(2, 2)
    folder = deepmd(tmp_path / "mixed", frames, 1)
    (folder / "type.raw").write_text("0 0 0 0 0 0")
    np.save(folder / "set.000" / "real_atom_types", [[2, 0, 0, 2, 0, 0], [-1, -1, -1, 2, 0, 0]])
    assert_same_frames(read(folder, **DEEPMD), through_xyz([frames[0], frames[1][3:]], tmp_path))


def saved(name, values):
    return lambda folder: np.save(folder / "set.001" / name, values)


def text(name, content):
    return lambda folder: (folder / name).write_text(content)


@pytest.mark.parametrize(
    ("damage", "keys", "message"),
    [
        (None, {"dipole_unit": None}, "needs dipole_unit .* never guessed"),
        (None, {"dipole_key": "atomic_dipole"}, "not the dipole of the frame"),
        (None, {"energy_unit": "hartree"}, "energy_unit: .* prescribes eV, and not hartree"),
        (None, {"length_unit": "bohr"}, "prescribes angstrom"),
        (None, {"forces_key": "forces", "forces_unit": "au"}, "found are: .*energy, force"),
        (None, {"type_map": ["O", "H"]}, "names H C O, but type_map is O H"),
        (None, {"columns": PLAIN}, "only to XYZ"),
        (text("type_map.raw", "Type_0 Type_1 Type_2"), {}, "'Type_0' is not an element"),
        (text("type_map.raw", "H O"), {}, "has the type 2, but .* 0 to 1"),
        (text("type.raw", "2 0 -1"), {}, "has the type -1"),
        (text("type.raw", "2 0"), {}, r"coord.npy has the shape \(2, 9\)"),
        (text("type.raw", "O H H"), {}, "type.raw is not an array of numbers"),
        (text("set.001/force.npy", "version https"), {}, "force.npy is not an array of numbers"),
        (saved("energy", np.array([{}, {}])), {}, "energy.npy is not an array of numbers"),
        (saved("energy", [1.0, 2.0, 3.0]), {}, "energy.npy has the shape .* ask for 2 frames"),
        (saved("energy", [1.0, np.nan]), {}, "set.001, frame 2: 'energy' is not finite"),
        (saved("dipole", np.ones((3, 2))), {}, "dipole.npy has the shape"),
        (saved("dipole", np.ones((2, 9))), {}, "'dipole' must hold 3 numbers, but has 9"),
        (saved("charge", [0, 1]), {}, "charge is 1"),
        (lambda x: (x / "set.001" / "box.npy").unlink(), {}, "no box.npy. .* nopbc"),
        (lambda x: (x / "set.001" / "dipole.npy").unlink(), {}, "set.001, .* no key 'dipole'"),
        (lambda x: shutil.rmtree(x), {"file_format": "deepmd"}, "no folder with a type.raw"),
    ],
)
def test_mistakes_in_a_deepmd_system_are_named(damage, keys, message, tmp_path):
    folder = deepmd(tmp_path / "system", waters(4, edge=7.0))
    if damage:
        damage(folder)
    with pytest.raises(tc.InputError, match=message):
        read(folder, **DEEPMD | keys)


@pytest.mark.slow
@anywhere
def test_a_deepmd_system_trains_and_is_evaluated_in_its_own_units(tmp_path, command):
    frames = waters(12)
    (deepmd(tmp_path / "system", frames) / "type_map.raw").unlink()
    flags = "system --energy-key energy --forces-key force --type-map 'H C O'"
    changes = "".join(f" --set {k}={v}" for k, v in (TINY | {"training.epochs": 2}).items())
    assert command(f"train {flags} -o fit{changes}")[0] == 0
    assert "from `force` in eV/angstrom" in (tmp_path / "fit" / "card.md").read_text("utf-8")
    assert command("train fit/resolved.toml -o fit --resume")[0] == 0
    found = json.loads(command(f"evaluate fit {flags} --json")[1])
    same = tc.evaluate("fit", written(tmp_path / "same.xyz", frames), **ENERGY)
    assert found["energy_rmse"] == pytest.approx(same["energy_rmse"] * HARTREE_IN_EV, rel=1e-5)
