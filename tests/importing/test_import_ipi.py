"""The cavity, the protocol and the start that an i-PI input gives."""

import contextlib
import json
import re
import tomllib

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchcav as tc
from tests.support.helpers import DOUBLE, load, on_a_broken_grid, shared
from tests.support.lammps_inputs import EDGES, XML, mixture, structure_text, write_inputs
from torchcav.formats.ipi_files import read_beads
from torchcav.units import ANGSTROM, DALTON, FEMTOSECOND, WAVENUMBER

SOCKET = XML[XML.index("<ffgencavsocket") : XML.index("<system>")]
START = XML[XML.index("<initialize") : XML.index("<forces>")]
SINGLE = "<ffcavphsocket name='lammps'><address>a</address>{}</ffcavphsocket>"
PARAMETERS = {"apply_photon": True, "eff_mass": 1.0, "freqs_cm": 3000, "E0": 2e-4, "add_cw": False}
ORDER = [*range(9), *range(12, 21), 9, 10, 11, 21, 22, 23]  # ours, in the file's atoms


def imported(folder, *changes, **files):
    write_inputs(folder, *changes, **files)
    notes = tc.import_inputs(
        folder / "input.xml", folder / "in.lmp", folder / "c.toml", overwrite=True
    )
    return tomllib.loads((folder / "c.toml").read_text("utf-8")), " ".join(notes)


def rows(text):
    return ANGSTROM * np.array([line.split()[1:] for line in text.splitlines()[2:]], float)


def checkpoint(q, p, labels, masses):
    def array(values):
        return "[" + ", ".join(map(str, np.ravel(values))) + "]"

    return f"""<beads natoms='{len(labels)}' nbeads='{len(q)}'><q shape='(1, 2)'>{array(q)}</q>
    <p>{array(p)}</p><m>{array(masses)}</m><names>{array(labels)}</names></beads>
    <cell shape='(3, 3)'>{array(np.diag(EDGES * ANGSTROM))}</cell>"""


@pytest.mark.parametrize("form", ["dense", "loose"])
def test_a_planar_cavity_has_the_energy_of_its_input(form, tmp_path):
    """The Hamiltonian, written out in the terms of the input."""
    charges = 1.5 * np.array(mixture()[1])
    grid = "[0.3, 0.5] </y_grid_1d><n_mode_y>2</n_mode_y><domega_y units='thz'>9</domega_y>"
    grid += f"<charge_array>{charges.tolist()}</charge_array>"
    text = structure_text(4, 6 if form == "dense" else 12)
    changes = ("[0.] </y_grid_1d>", grid), ("bath> 2", "bath> 4"), ("dense", form)
    imported(tmp_path, *changes, init_xyz=text)
    sim = tc.load(tmp_path / "c.toml", DOUBLE)
    atoms, light = np.split(rows(text), [96])
    dipoles = charges @ atoms.reshape(4, 24, 3)
    q = light[:, :2] if form == "dense" else np.stack((light[:6, 0], light[6:, 1]), 1)
    lx, ly = np.tile([1, 2, 3], 2)[:, None], np.repeat([1, 2], 3)[:, None]
    x, y = np.pi * np.tile([0.2, 0.7], 2), np.pi * np.repeat([0.3, 0.5], 2)
    omega = WAVENUMBER * np.sqrt(3000**2 + (400 * lx) ** 2 + (300.20768 * ly) ** 2)
    seen = np.stack(
        (
            2 * np.cos(lx * x) * np.sin(ly * y) @ dipoles[:, 0],
            2 * np.sin(lx * x) * np.cos(ly * y) @ dipoles[:, 1],
        ),
        1,
    )
    expected = np.square(omega * q + 2e-4 * omega / omega.min() * seen / omega).sum() / 2
    assert sim.energies(sim.initial_state())["potential_cavity"].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("socket", "photons", "cavity"),
    [
        (SINGLE.format(""), 2, True),
        (
            SINGLE.format(
                "<apply_photon>true</apply_photon><E0>2e-4</E0><ph_rep>dense</ph_rep>"
                "<omega_c units='inversecm'>3000</omega_c>"
            ),
            1,
            True,
        ),
        (SINGLE.format("<apply_photon>False</apply_photon><E0>1</E0>"), 0, False),
        ("<ffsocket name='lammps' mode='inet'><port>31415</port></ffsocket>", 0, False),
    ],
)
def test_the_other_sockets(socket, photons, cavity, tmp_path):
    (tmp_path / "photon_params.json").write_text(json.dumps(PARAMETERS))
    text = structure_text(1, photons)
    config, _ = imported(tmp_path, (SOCKET, socket), init_xyz=text)
    assert config.get("cavity") == (
        {"frequency": "3000 cm^-1", "coupling": 2e-4} if cavity else None
    )
    state = tc.load(tmp_path / "c.toml").initial_state()
    np.testing.assert_allclose(state.positions[0, 0, 0], rows(text)[ORDER], atol=1e-7)
    if cavity:
        assert state.photon_q.flatten().tolist() == pytest.approx(
            [rows(text)[24, 0], rows(text)[-1, 1]]
        )


@pytest.mark.parametrize(
    ("bath", "beads", "keys", "lifetime"),
    [
        (None, 4, {"pile_lambda": 0}, None),
        ("'langevin'><tau units='picosecond'>0.1</tau>", 1, {"damping_time": "100 fs"}, None),
        ("'pile_l'><tau units='femtosecond'>50</tau>", 4, {"damping_time": "50 fs"}, None),
        ("'pile_g'><tau>4e4</tau><pile_lambda>0.5</pile_lambda>", 4, {"pile_lambda": 0.5}, None),
        ("'cavloss_langevin'><tau units='femtosecond'>300</tau>", 1, {}, "300 fs"),
        (
            "'cavloss_multilangevin'><tau_m units='femtosecond'>600</tau_m>"
            "<tau_l units='femtosecond'>200</tau_l>",
            1,
            {"damping_time": "600 fs"},
            "300 fs",
        ),
    ],
)
@on_a_broken_grid
def test_thermostats_and_beads(bath, beads, keys, lifetime, tmp_path):
    nvt = [("'nve'>", f"'nvt'><thermostat mode={bath}</thermostat>")] * bool(bath)
    config, _ = imported(tmp_path, ("nbeads='1'", f"nbeads='{beads}'"), *nvt)
    dynamics = config["dynamics"]
    assert keys.items() <= dynamics.items() and config["cavity"].get("lifetime") == lifetime
    assert dynamics.get("thermostat", False) == ("damping_time" in keys)
    with pytest.warns(tc.AccuracyWarning):
        run = tc.run(tmp_path / "c.toml", tmp_path / "run")
    assert run.time[-1] == pytest.approx(10 * FEMTOSECOND) and run.config["seed"] == 7
    assert run.final_state().positions.shape == (1, beads, 2, 24, 3)
    assert np.any(run.heat[:]) == bool(bath)


@pytest.mark.parametrize("inside", [False, True], ids=["as a start", "as the input"])
def test_a_checkpoint_gives_beads_momenta_and_masses(inside, tmp_path):
    random, labels = np.random.default_rng(0), [*mixture()[0].symbols] * 2 + ["L"] * 3
    q = rows(structure_text()) + random.normal(0, 0.01, (2, 51, 3))
    p = random.normal(0, 3, (2, 51, 3))
    masses = [
        {"C": 13.003 * DALTON, "H": 1.008 * DALTON, "O": 15.999 * DALTON, "L": 1}[x] for x in labels
    ]
    state = checkpoint(q, p, labels, masses)
    start = "<initialize nbeads='2'><file mode='chk'>RESTART</file></initialize>"
    file = f"<simulation><system>{state}</system></simulation>"
    config, notes = imported(tmp_path, (START, state if inside else start), RESTART=file)
    assert not config["dynamics"]["fresh_momenta"] and "13.003 u for C" in notes
    sim = tc.load(tmp_path / "c.toml")
    found = sim.initial_state()
    assert sim.masses[0] == pytest.approx(13.003 * DALTON)
    for given_, atoms, photons in (
        (q, found.positions, found.photon_q),
        (p, found.momenta, found.photon_p),
    ):
        np.testing.assert_allclose(
            atoms[0], given_[:, :48].reshape(2, 2, 24, 3)[:, :, ORDER], atol=1e-5
        )
        np.testing.assert_allclose(photons[0], given_[:, 48:, :2])


def test_a_pdb_start_has_a_frame_for_each_bead(tmp_path):
    atoms, lines = mixture()[0], []
    for shift in (0, 0.1):
        lines += ["TITLE     positions{angstrom} cell{atomic_unit}"]
        lines += ["CRYST1{:9.3f}{:9.3f}{:9.3f}  90.00  90.00  90.00 P 1".format(*EDGES * ANGSTROM)]
        for n, (symbol, place) in enumerate(
            zip(atoms.symbols, atoms.positions + shift, strict=True)
        ):
            lines += [
                f"ATOM  {n:5} {symbol:>4}   1     1    " + "{:8.3f}{:8.3f}{:8.3f}".format(*place)
            ]
        lines += ["END"]
    changes = (
        (SOCKET, "<ffsocket/>"),
        ("'xyz'> init.xyz", "'pdb'> a.pdb"),
        ("beads='1'", "beads='2'"),
    )
    imported(tmp_path, *changes, a_pdb="\n".join(lines))
    sim = tc.load(tmp_path / "c.toml")
    expected = [atoms.positions[ORDER] + shift for shift in (0, 0.1)]
    np.testing.assert_allclose(
        sim.initial_state().positions[0, :, 0] / ANGSTROM, expected, atol=6e-4
    )
    np.testing.assert_allclose(sim.cell / ANGSTROM, EDGES, atol=1e-3)


def test_independent_baths_with_no_photons_are_replicas(tmp_path):
    text = structure_text(2, 0)
    imported(tmp_path, ("> True <", "> False <"), init_xyz=text)
    positions = tc.load(tmp_path / "c.toml").initial_state().positions
    np.testing.assert_allclose(
        positions[:, 0, 0], rows(text).reshape(2, 24, 3)[:, ORDER], atol=1e-7
    )


def test_a_pdb_of_another_program_is_read_by_its_elements(tmp_path):
    (tmp_path / "a.pdb").write_text(
        PDB.replace("    O ", "   OW ").replace("   0\nATOM", "O   \nATOM")
    )
    assert read_beads(tmp_path / "a.pdb").labels == ["O", "H"]


def test_labels_set_the_masses_as_in_ipi(tmp_path):
    _, notes = imported(tmp_path, ("\nH ", "\nD "), ("\nO ", "\nO18 "), ("\nC ", "\nC1 "))
    masses = tc.load(tmp_path / "c.toml").masses / DALTON
    assert sorted(set(masses.tolist())) == pytest.approx([2.0141, 12.0107, 17.999161], rel=1e-7)
    assert "for D" in notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("mode='nve'", "mode='npt'", "input.xml, line 24: <dynamics> of mode npt is not supported"),
        ("mode='dynamics'", "mode='minimize'", "line 23: <motion> of mode minimize"),
        ("'nve'>", "'nvt'><thermostat mode='gle'/>", "the thermostat gle"),
        ("</motion>", "<fixatoms>[0]</fixatoms></motion>", "line 27: <fixatoms>"),
        (
            "</ph_rep>",
            "</ph_rep><ph_pulse_params>[1]</ph_pulse_params>",
            "line 15: <ph_pulse_params>",
        ),
        ("</ph_rep>", "</ph_rep><ph_constraint>TE</ph_constraint>", "<ph_constraint> TE"),
        ("'lammps'/>", "'lammps' nbeads='2'/>", "the attribute nbeads of <force>"),
        ("'lammps'/>", "'lammps'/><force forcefield='b'/>", "a second <force>"),
        ("<file mode", "<file bead='0' mode", "line 19: the attribute bead of <file>"),
        ("ffgencavsocket", "ffplumed", "line 5: <ffplumed> is not"),
        ("bath> 2", "bath> 3", "the grid has 2 points"),
        ("<n_mode_x> 3", "<n_mode_x> 4", "this needs 4 photons, named L, but .* has 3"),
        ("90 90 90", "90 90 60", "init.xyz, line 2: a triclinic cell"),
        ("mode='xyz'", "mode='xyz' units='atomic_unit'", "the file says positions{angstrom}"),
        ("positions{angstrom}", "", "times its usual length. Check the unit"),
        ("units='femtosecond'", "units='kelvin'", "line 25: expected the unit of a time"),
        (" 2e-4 ", " 2,0e-4 ", "<e0> must hold one number"),
        ("</system>", "", "line 30: this is not XML"),
        (" init.xyz ", " absent.xyz ", "line 19: there is no file 'absent.xyz'"),
        (
            "<simulation ",
            '<!DOCTYPE s [<!ENTITY e SYSTEM "in.lmp">]><simulation ',
            "never expanded",
        ),
        (SOCKET, SINGLE.format(""), "photon_params.json, line 7: update_charge = true is not"),
    ],
)
def test_what_would_change_the_physics_is_refused_by_place(old, new, message, tmp_path):
    (tmp_path / "photon_params.json").write_text(
        json.dumps(PARAMETERS | {"update_charge": True}, indent=1)
    )
    with pytest.raises(tc.InputError, match=message):
        imported(tmp_path, (old, new))
    assert not (tmp_path / "c.toml").exists()


@pytest.mark.parametrize(
    ("name", "count", "cell", "oxygen"),
    [
        ("water_216.xyz", 216, "35.233 bohr", [3.846, 5.672, 1.323]),
        ("water_32.pdb", 32, "10.26 angstrom", [x * ANGSTROM for x in (3.756, 4.710, -0.766)]),
        (
            "water_64_photons.xyz",
            64,
            "23.4654 bohr",
            [x * ANGSTROM for x in (11.1322, 12.1542, -4.08724)],
        ),
    ],
)
def test_real_structures_start_a_simulation(name, count, cell, oxygen):
    start = {"dynamics.start": shared(f"inputs/ipi-structures/{name}")}
    sim = load(start, {"molecules.count": count, "molecules.cell": cell}, preset="water")
    hot = pytest.warns(tc.AccuracyWarning, match="kT in this cavity")  # they are of another one
    with hot if "photons" in name else contextlib.nullcontext():
        state = sim.initial_state()
    assert state.positions[0, 0, 0, 0].tolist() == pytest.approx(oxygen)
    assert sim.forces(state)[0].square().mean().sqrt() < 0.05
    if "photons" in name:
        assert state.photon_q.flatten().tolist() == pytest.approx(
            [6.86465 * ANGSTROM, -16.7194 * ANGSTROM]
        )


@pytest.mark.slow
def test_a_warm_start_has_the_bands_of_a_packed_liquid(tmp_path):
    folder = shared("inputs/co2-restart")
    tc.import_inputs(folder / "input.xml", folder / "in.lmp", tmp_path / "c.toml")
    found, expected = (tc.vibrational_bands(sim) for sim in (tc.load(tmp_path / "c.toml"), load()))
    torch.testing.assert_close(found.frequency, expected.frequency, rtol=0, atol=5 * WAVENUMBER)


def test_the_papers_input_is_the_preset_cavity1(tmp_path):
    folder = shared("inputs/co2-fabry-perot")
    tc.import_inputs(folder / "input.xml", folder / "in.lmp", tmp_path / "c.toml")
    sim = tc.load(tmp_path / "c.toml", {"dynamics.device": "cpu"})
    preset, state = load({"cavity.coupling": 5e-5 * 2320 / np.hypot(2320, 50)}), sim.initial_state()
    torch.testing.assert_close(sim.forces(state), preset.forces(state), rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cavity", "band"),
    [
        ("co2-fabry-perot", {}, 2324),
        ("water-single-mode", {}, 3590),
        ("methane", {"cavity.frequency": "1300 cm^-1", "cavity.coupling": 2.5e-4}, 1300),
    ],
)
def test_real_inputs_run_in_a_cavity_and_show_polaritons(name, cavity, band, tmp_path):
    folder, config = shared(f"inputs/{name}"), tmp_path / "c.toml"
    xml = None if cavity else folder / "input.xml"
    tc.import_inputs(xml, folder / "in.lmp", config)
    short = {
        "dynamics.equilibrate": "0.2 ps",
        "dynamics.duration": "1 ps",
        "dynamics.trajectories": 1,
    }
    peaks = tc.run(config, tmp_path / "run", cavity | short).photon_spectrum(1, 60).peaks()
    low, high = sorted(p.frequency_cm for p in sorted(peaks, key=lambda p: -p.height)[:2])
    assert 0.8 * band < low < band - 50 and band + 50 < high < 1.2 * band


PDB = """TITLE     cell{angstrom} positions{angstrom}
CRYST1    10.26    10.26    10.26  90.00  90.00  90.00 P 1           1
ATOM      1    O   1     1       3.756   4.710  -0.766  0.00  0.00             0
ATOM      2    H   1     1       4.604   4.272  -0.589  0.00  0.00             0
END
"""
STATE = checkpoint(np.ones((1, 2, 3)), np.ones((1, 2, 3)), ["O", "H"], [3e4, 2e3])


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.pdb", PDB), ("a.chk", f"<s><system>{STATE}</system></s>")],
    ids=["pdb", "chk"],
)
@given(st.floats(0, 1), st.integers(0, 9) | st.just(10**6), st.text("019.-e, \n[<>'L", max_size=3))
def test_a_mutated_structure_gives_atoms_or_a_clear_error(
    name, text, tmp_path_factory, at, cut, new
):
    path, start = tmp_path_factory.getbasetemp() / name, int(at * len(text))
    path.write_text(text[:start] + new + text[start + cut :])
    try:
        found = read_beads(path)
    except tc.InputError as error:
        assert re.match(rf".*{name}(, line \d+:| holds no atoms)", str(error))
    else:
        assert found.positions.shape[1:] == (len(found.labels), 3)


@given(st.floats(0, 1), st.integers(0, 9) | st.just(10**6), st.text('019.-e,"[{:', max_size=3))
def test_mutated_photon_parameters_give_a_cavity_or_a_clear_error(tmp_path_factory, at, cut, new):
    folder, text = tmp_path_factory.getbasetemp() / "json", json.dumps(PARAMETERS)
    folder.mkdir(exist_ok=True)
    start = int(at * len(text))
    (folder / "photon_params.json").write_text(text[:start] + new + text[start + cut :])
    try:
        config, _ = imported(folder, (SOCKET, SINGLE.format("")), init_xyz=structure_text(1, 2))
    except tc.InputError as error:
        assert str(folder) in str(error)
    else:
        assert config["cavity"]["coupling"] >= 0
