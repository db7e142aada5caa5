"""What i-PI does by default, and the less usual forms of input that it reads."""

import json
import math
import re
import tomllib

import numpy as np
import pytest
from ase.io import write
from scipy.spatial.transform import Rotation

import torchcav as tc
from tests.support.lammps_inputs import EDGES, XML, data_text, mixture, structure_text, write_inputs
from torchcav.formats.ipi_files import read_beads
from torchcav.importing.ipi_input import read_ipi
from torchcav.simulation import system_of
from torchcav.units import ANGSTROM, DALTON

SOCKET = XML[XML.index("<ffgencavsocket") : XML.index("<system>")]
THERMAL = "<velocities mode='thermal' units='kelvin'> 300 </velocities>"
FILE = "<file mode='xyz'> init.xyz </file>"
ENSEMBLE = "<ensemble><temperature units='kelvin'> 300 </temperature></ensemble>"
PARAMETERS = {"apply_photon": True, "eff_mass": 1.0, "freqs_cm": 3000, "E0": 2e-4}
IN_IPI = {"C": 12.0107, "H": 1.00794, "O": 15.9994}
WATER = "3\n{}\nO 0 0 0\nH 1.8 0 0\nH 0 1.8 0\n"
MASSES = DALTON * np.array([15.9994, 1.00794, 1.00794])


def imported(folder, *changes, xml="input.xml", structure=None, **files):
    write_inputs(folder, *changes, **files)
    notes = tc.import_inputs(
        xml and folder / xml, folder / "in.lmp", folder / "c.toml", structure=structure
    )
    return tomllib.loads((folder / "c.toml").read_text("utf-8")), " ".join(notes)


def force_field(folder):
    return tomllib.loads((folder / "c.force_field.toml").read_text("utf-8"))


def read(folder, tags, *changes, **files):
    """The input for one water with these tags in <initialize>."""
    files = {"init_xyz": WATER.format("# CELL(abcABC): 20 21 22 90 90 90")} | files
    write_inputs(folder, (SOCKET, "<ffsocket/>"), (THERMAL, ""), (FILE, tags), *changes, **files)
    return read_ipi(folder / "input.xml")


def checkpoint(q, p):
    q, p, m = (str(np.ravel(x).tolist()) for x in (q, p, MASSES))
    return f"""<simulation><system><beads natoms='3' nbeads='{(q.count(",") + 1) // 9}'><q>{q}</q>
    <p>{p}</p><m>{m}</m><names>[O, H, H]</names></beads>
    <cell>[30, 0, 0, 0, 30, 0, 0, 0, 30]</cell></system></simulation>"""


@pytest.mark.parametrize("given", ["input", "structure", "script", "no i-PI"])
def test_masses_are_those_of_whoever_moves_the_atoms(given, tmp_path):
    changes = [("2 1.008 # H", "2 1.0"), ("1 12.011", "1 12.0"), ("3 15.999", "3 16.0")]
    changes += [("all nvt temp 280 280 100", "all ipi a 1 unix")] * (given != "no i-PI")
    _, notes = imported(
        tmp_path,
        *changes,
        xml="input.xml" if given == "input" else None,
        structure=tmp_path / "init.xyz" if given == "structure" else None,
    )
    sim = tc.load(tmp_path / "c.toml")
    expected = {"C": 12, "H": 1, "O": 16} if given == "no i-PI" else IN_IPI
    assert (sim.masses / DALTON).tolist() == pytest.approx([expected[x] for x in sim.elements])
    assert ("1.00794 u for H, where LAMMPS has 1" in notes) == (given != "no i-PI")


@pytest.mark.parametrize(
    ("tags", "hydrogens"),
    [
        ("<masses mode='manual' units='dalton'>[15.9994, 1.01, 1.0]</masses>", [1.01, 1.0]),
        ("<masses mode='manual' units='dalton' index='2'> 2.5 </masses>", [1.00794, 2.5]),
        ("<masses mode='xyz'> b.xyz </masses>", [2.0141, 2.016]),
        ("<masses> b.chk </masses>", [1.00794, 1.00794]),
        ("<labels mode='manual'>[O, D, D]</labels>", [1.00794, 1.00794]),
    ],
)
def test_masses_come_from_a_tag_or_a_file_and_not_from_later_labels(tags, hydrogens, tmp_path):
    other = WATER.format("").replace("H 1.8", "D 1.8").replace("H 0", "H2 0")
    state = checkpoint(np.ones((1, 3, 3)), np.ones((1, 3, 3)))
    masses = read(tmp_path, FILE + tags, b_xyz=other, b_chk=state).structure.masses
    assert (masses / DALTON).tolist() == pytest.approx([15.9994, *hydrogens])


@pytest.mark.parametrize("first", [("H 1.8", "H1 1.8"), ("\nO ", "\nO1 ")])
def test_numbers_that_tell_atoms_apart_are_no_isotopes(first, tmp_path):
    text = WATER.format("CELL(abcABC): 9 9 9 90 90 90").replace(*first)
    masses = read(tmp_path, FILE, init_xyz=text.replace("H 0", "H2 0")).structure.masses
    np.testing.assert_allclose(masses, MASSES)


def test_new_masses_leave_each_atom_its_kinetic_energy(tmp_path):
    p = np.random.default_rng(0).normal(size=(1, 3, 3))
    tags = "<file> b.chk </file><masses mode='manual' units='dalton'>[18, 2, 3]</masses>"
    found = read(tmp_path, tags, b_chk=checkpoint(p, p)).structure
    np.testing.assert_allclose(found.momenta**2 / found.masses[:, None], p**2 / MASSES[:, None])


def test_the_last_tag_decides_the_cell(tmp_path):
    cell = "<cell mode='abc' units='angstrom'>[9, 9, 9]</cell>"
    assert read(tmp_path, FILE + cell).structure.cell == pytest.approx([9 * ANGSTROM] * 3)
    assert read(tmp_path, cell + FILE).structure.cell == [20, 21, 22]


def test_velocities_from_a_list_a_file_or_nowhere(tmp_path):
    v = np.arange(9.0).reshape(1, 3, 3)
    listed = read(tmp_path, f"{FILE}<velocities mode='manual'>{v.ravel().tolist()}</velocities>")
    np.testing.assert_allclose(listed.structure.momenta, v * MASSES[:, None])
    text = "3\nvelocities{m/s}\nO 0 1 2\nH 3 4 5\nH 6 7 8\n"
    filed = read(tmp_path, f"{FILE}<velocities mode='xyz'>v.xyz</velocities>", v_xyz=text)
    np.testing.assert_allclose(filed.structure.momenta, v * MASSES[:, None] / 2.18769126e6)
    # <positions> takes nothing else from a checkpoint.
    resting = read(tmp_path, f"{FILE}<positions>b.chk</positions>", b_chk=checkpoint(v, v))
    np.testing.assert_array_equal(resting.structure.positions, v)
    assert not resting.structure.momenta.any() and "at rest" in " ".join(resting.notes)


def test_a_start_with_no_velocities_is_at_rest(tmp_path):
    config, _ = imported(tmp_path, (THERMAL, ""))
    state = tc.load(tmp_path / "c.toml").initial_state()
    assert not (config["dynamics"]["fresh_momenta"] or state.momenta.any() or state.photon_p.any())


@pytest.mark.parametrize(("stored", "beads"), [(1, 4), (8, 4), (3, 6), (4, 1)])
def test_a_ring_is_resampled_to_the_beads_of_the_input(stored, beads, tmp_path):
    centre, cosine, sine = np.random.default_rng(0).normal(size=(3, 3, 3))

    def ring(count):
        phase = 2 * np.pi * np.arange(count)[:, None, None] / count
        return centre + (min(stored, beads) > 1 or count > 1 == beads) * (
            cosine * np.cos(phase) + sine * np.sin(phase)
        )

    change, state = (
        ("ize nbeads='1'", f"ize nbeads='{beads}'"),
        checkpoint(ring(stored), ring(stored)),
    )
    found = read(tmp_path, "<file>b.chk</file>", change, b_chk=state).structure
    np.testing.assert_allclose(found.positions, ring(beads))
    np.testing.assert_allclose(found.momenta, ring(beads) * math.sqrt(beads / stored))


def test_a_structure_of_ase_brings_its_masses(tmp_path):
    atoms = mixture()[0][9:12]
    atoms.set_cell(EDGES)
    atoms.set_masses([18, 2, 1])
    write(tmp_path / "a.extxyz", atoms)
    found = read(tmp_path, "<file mode='ase'>a.extxyz</file>").structure
    np.testing.assert_allclose(found.positions[0] / ANGSTROM, atoms.positions, atol=1e-7)
    assert [*found.masses / DALTON, *found.cell] == pytest.approx([18, 2, 1, *EDGES * ANGSTROM])


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        (f"<masses mode='manual'>[1]</masses>{FILE}", "<masses> must come after the positions"),
        (f"{FILE}<masses mode='manual'>[1, 2]</masses>", "for 2 atoms, but the structure has 3"),
        (f"{FILE}<masses mode='manual'>[1, 0, 1]</masses>", "must be positive"),
        (f"{FILE}<velocities mode='manual' units='m/s'>{[1] * 9}</velocities>", "ignores the unit"),
        (f"{FILE}<velocities> init.xyz </velocities>", "the mode chk of <velocities>"),
        ("<file mode='xyz'> v.xyz </file>", r"says velocities{m/s}, but each row must hold a len"),
    ],
)
def test_a_start_that_makes_no_sense_is_refused(tags, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        read(tmp_path, tags, v_xyz=WATER.format("velocities{m/s}"))


@pytest.mark.parametrize(("tag", "noted"), [("", True), ("True", True), ("False", False)])
def test_fixcom_is_on_unless_it_is_switched_off(tag, noted, tmp_path):
    written = f"<fixcom>{tag}</fixcom>" * bool(tag)
    notes = read(tmp_path, FILE, ("</motion>", written + "</motion>")).notes
    assert any("fixcom" in note for note in notes) == noted


def test_a_classical_nve_run_has_the_temperature_of_its_momenta(tmp_path):
    hot, idle = FILE + THERMAL.replace("300", "350"), FILE + THERMAL.replace("300", "-1")
    bath = "'nve'>", "'nvt'><thermostat mode='langevin'><tau>4e3</tau></thermostat>"
    for tags, changes, kelvin in (
        (hot, [], 350),
        (hot, [(ENSEMBLE, "")], 350),
        (hot, [bath], 300),
        (hot, [("nbeads='1'", "nbeads='2'")], 300),
        (idle, [], 300),
    ):
        assert read(tmp_path, tags, *changes).dynamics["temperature"] == f"{kelvin} K"
    with pytest.raises(tc.InputError, match="needs a <temperature>"):
        read(tmp_path, hot, bath, (ENSEMBLE, ""))


@pytest.mark.parametrize("shift", ["", " "], ids=["standard columns", "i-PI's columns"])
@pytest.mark.parametrize("record", ["CRYST1", "CRYST ", "CRYST"])
def test_a_pdb_of_ipi(record, shift, tmp_path):
    (tmp_path / "a.pdb").write_text(
        f"TITLE cell{{atomic_unit}} positions{{atomic_unit}}\n{record}   20.000   21.000   22.000"
        f"  90.00  90.00  90.00 P 1\nATOM      1    D   1     1    {shift}   1.234-112.345   3.456"
        f"  0.00  0.00          {'' if shift else ' '}H\n"
    )
    found = read_beads(tmp_path / "a.pdb")
    assert (found.cell, found.labels) == ([20, 21, 22], ["D"])
    assert found.positions.tolist() == [[[1.234, -112.345, 3.456]]]


@pytest.mark.parametrize("brackets", ["()", "[]", "{}"])
@pytest.mark.parametrize("form", ["abcABC", "H", "GENH"])
@pytest.mark.parametrize(("tag", "size"), [("", 1), (" cell{angstrom}", ANGSTROM)])
def test_each_comment_that_gives_a_cell(brackets, form, tag, size, tmp_path):
    turn = Rotation.from_rotvec([0.3, 1, -2] if form == "GENH" else [0, 0, 0])
    cell, positions = np.diag([20.0, 21, 22]), np.array([[1.0, 2, 3], [4, 5, 7]])
    values = [20, 21, 22, 90, 90, 90] if form == "abcABC" else turn.apply(cell).ravel()
    comment = f"# CELL{form.join(brackets)}: {' '.join(map(str, values))}{tag}"
    rows = ["H {} {} {}".format(*row) for row in turn.apply(positions)]
    (tmp_path / "a.xyz").write_text("\n".join(["2", comment, *rows]))
    found = read_beads(tmp_path / "a.xyz")
    assert found.cell == pytest.approx(size * cell.diagonal())
    np.testing.assert_allclose(found.positions[0], positions)


@pytest.mark.parametrize("spare", ["L 0 0 0\nL 0 0 0\n", "\nEND\n", "# made by hand"])
def test_spare_lines_after_a_frame_are_noted_and_not_read(spare, tmp_path):
    run = read(tmp_path, FILE, init_xyz=WATER.format("CELL(abcABC): 9 9 9 90 90 90") + spare)
    assert run.structure.labels == ["O", "H", "H"] and "are not read" in " ".join(run.notes)
    with pytest.warns(tc.AccuracyWarning, match="after its last frame of 3 atoms"):
        read_beads(tmp_path / "init.xyz")


def with_positions(place):
    """The data file, with `place(number)` as the position of each atom."""

    def moved(row):
        return f"{row[1]} {' '.join(map(str, place(int(row[1].split()[0]) // 2)))}"

    return re.sub(r"(?m)^(\d+ 1 \d \S+)( \S+){6}$", moved, data_text())


PLACEHOLDERS = {
    "zeros": lambda n: [0, 0, 0],
    "a line": lambda n: [0.01 * n, 0, 0],
    "another unit": lambda n: mixture()[0].positions[n] / ANGSTROM / 1.3,
}


@pytest.mark.parametrize("kind", PLACEHOLDERS)
def test_placeholders_in_the_data_file_play_no_part_under_ipi(kind, tmp_path):
    (usual := tmp_path / "usual").mkdir()
    imported(usual)
    imported(tmp_path, box_data=with_positions(PLACEHOLDERS[kind]))
    for name in ("c.toml", "c.force_field.toml", "c.start.xyz"):
        assert (tmp_path / name).read_text("utf-8") == (usual / name).read_text("utf-8")


@pytest.mark.parametrize("kind", PLACEHOLDERS)
def test_with_placeholders_alone_the_shapes_come_from_the_force_field(kind, tmp_path):
    config, notes = imported(tmp_path, xml=None, box_data=with_positions(PLACEHOLDERS[kind]))
    assert "start" not in config["dynamics"] and "placeholders" in notes
    o, *hydrogens = np.array(force_field(tmp_path)["species"]["H2O"]["geometry"]["positions"])
    a, b = hydrogens - o
    assert np.linalg.norm([a, b], axis=1) == pytest.approx([1.1, 1.1], abs=2e-3)
    assert math.degrees(math.acos(a @ b / 1.1**2)) == pytest.approx(108, abs=0.5)
    (tmp_path / "a.xyz").write_text(structure_text(1, 0))  # so a true start is taken later
    lines = (tmp_path / "a.xyz").read_text().splitlines()
    regrouped = [*lines[:11], *lines[14:23], *lines[11:14], *lines[23:]]
    (tmp_path / "a.xyz").write_text("\n".join(regrouped))
    assert system_of(tc.load(tmp_path / "c.toml", {"dynamics.start": tmp_path / "a.xyz"})).start


def of_2020(folder, socket="<ffsocket pbc='False'/>", photons=2, **more):
    (folder / "photon_params.json").write_text(json.dumps(PARAMETERS | more))
    return imported(folder, (SOCKET, socket), init_xyz=structure_text(1, photons))


def test_the_plain_socket_of_2020_is_a_cavity(tmp_path):
    (later := tmp_path / "later").mkdir()
    config, notes = of_2020(tmp_path)
    assert config == of_2020(later, "<ffcavphsocket pbc='False'/>")[0] and "wraps" not in notes
    assert config["cavity"] == {"frequency": "3000 cm^-1", "coupling": 2e-4}
    assert (tmp_path / "c.start.xyz").read_text() == (later / "c.start.xyz").read_text()


def test_the_plain_socket_says_what_it_makes_of_photons_and_wrapping(tmp_path):
    for name in "abc":
        (tmp_path / name).mkdir()
    config, notes = of_2020(tmp_path / "a", photons=0)
    assert "cavity" not in config and "photon_params.json is not read" in notes
    assert "wraps each atom" in of_2020(tmp_path / "b", "<ffsocket/>")[1]
    with pytest.raises(tc.InputError, match=r"3 photons, named L.* need a photon_params.json"):
        imported(tmp_path / "c", (SOCKET, "<ffsocket/>"))


def test_a_pulse_of_2020_is_whole_and_pushes_against_the_field(tmp_path):
    pulse = {"pulse_params": [6e-3, 12.0, 2900.0, 1.1, 20.1], "pulse_atoms": [-1], "dt": 0.25}
    of_2020(tmp_path, add_pulse=True, **pulse)
    signal, _ = system_of(tc.load(tmp_path / "c.toml")).drive_tables(500)["pulse"]
    t = 0.25 * np.arange(1, 502)
    envelope = np.exp(-2 * math.log(2) * ((t - 68.1) / 12) ** 2) * (abs(t - 68.1) < 48)
    expected = -6e-3 * envelope * np.cos(2 * math.pi * 2.998e-5 * 2900 * t + 1.1)
    np.testing.assert_allclose(signal.real, expected, atol=1e-9)
