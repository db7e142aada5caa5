"""Imported drives give, step by step, the forces that cavity-md-ipi's formulas give."""

import json
import math
import tomllib

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE
from tests.support.lammps_inputs import XML, mixture, structure_text, write_inputs
from torchcav.dynamics.baths.driving import Driving, Schedule
from torchcav.simulation import system_of

STEP, STEPS = 0.25, 400  # fs
SOCKET = XML[XML.index("<ffgencavsocket") : XML.index("<system>")]
CHARGES = 1.5 * np.array(mixture()[1])
ORDER = [*range(9), *range(12, 21), 9, 10, 11, 21, 22, 23]  # ours, in the file's atoms
PARAMETERS = {
    "apply_photon": True,
    "eff_mass": 1.0,
    "freqs_cm": 3000,
    "E0": 2e-4,
    "charge_array": CHARGES.tolist(),
    "dt": STEP,
    "transition_photon_charge": 0.05,
    "pulse_params": [6e-3, 12.0, 2900.0, 1.1, 20.0],
    "pulse_atoms": [-1],
    "cw_params": [-4e-3, 3100.0, 3.14, 10.0, 60.0],
    "cw_atoms": [-1],
}
CW = "<excite_ph_cw>[1, 0.05, 6e-3, 3100, 0.25, 10.1, 60.1]</excite_ph_cw>"
GAUSSIAN = "<excite_ph_gaussian>[2, 0.05, 6e-3, 3100, 40, 15, 0.25, 5.1, 70.1]</excite_ph_gaussian>"


def imported(folder, *changes, **files):
    write_inputs(folder, *changes, **files)
    notes = tc.import_inputs(folder / "input.xml", folder / "in.lmp", folder / "c.toml")
    return " ".join(notes)


def from_json(folder, keys, *changes):
    given = {key: value for key, value in (PARAMETERS | keys).items() if value is not None}
    lines = ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in given.items())
    (folder / "photon_params.json").write_text(f"{{{lines}}}")
    socket = SOCKET, "<ffcavphsocket name='lammps'><address>a</address></ffcavphsocket>"
    return imported(folder, socket, *changes, init_xyz=structure_text(1, 2))


def from_xml(folder, elements, *changes, **files):
    return imported(folder, ("</ph_rep>", f"</ph_rep>{elements}"), *changes, **files)


def driving_forces(folder):
    """From the half kicks that the integrator gets: [step, atom, 3] and [step, mode, 2]."""
    sim = tc.load(folder / "c.toml", DOUBLE)
    state, schedule = sim.initial_state(), Schedule(0.0, sim.timestep, 0)
    state = state.replace(momenta=0 * state.momenta, photon_p=0 * state.photon_p)
    signals = schedule.signals(sim.drives, STEPS, torch.device("cpu"))
    evaluator = system_of(sim).evaluator()
    kick = Driving(sim.drives, evaluator, state.photon_p.shape[2], schedule, signals)
    kicked = [kick(state.replace(time=step * sim.timestep)) for step in range(STEPS)]
    on_atoms = np.array([each.momenta[0, 0, 0] for each in kicked])
    on_photons = np.array([each.photon_p[0, 0] for each in kicked])
    return on_atoms * 2 / sim.timestep, on_photons * 2 / sim.timestep


def single_mode_field(kind, keys):
    """Each force call moves the clock on, and then reads it. The first is for the start."""
    clock, values, field = keys.get("t0", 0.0), keys[f"{kind}_params"], np.zeros(STEPS)
    per_fs = 2 * math.pi * 2.998e-5
    for call in range(STEPS):
        clock += keys["dt"]
        if kind == "pulse":
            size, width, frequencies, phase, on = values
            if on < clock < on + 4 * width:
                carrier = np.sin(per_fs * np.array(frequencies) * clock + phase).sum()
                field[call] = size * 4 ** -(((clock - on) / width) ** 2) * carrier
        else:
            for size, frequency, phase, on, off in np.atleast_2d(values):
                if on < clock < off:
                    field[call] += size * math.cos(per_fs * frequency * clock + phase)
    return field


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"add_pulse": True, "add_pulse_direction": 2, "add_cw_photon": True},
        {"add_cw": True, "add_pulse_photon": True, "add_pulse_direction": 1, "t0": 25.1},
        {
            "add_pulse": True,
            "add_pulse_photon": True,
            "pulse_params": [6e-3, 9.3, [2900.0, 3200.0], 0.0, 7.7],
            "pulse_atoms": list(range(24)),
        },
        {
            "add_cw": True,
            "add_cw_photon": True,
            "add_cw_direction": 1,
            "cw_params": [[1e-3, 2900, 0.3, 0, 50], [2e-3, 0, 1.0, 30, 1e4]],
            "t0": -3.0,
        },
    ],
)
def test_the_drives_of_photon_params(keys, tmp_path):
    notes, keys = from_json(tmp_path, keys), PARAMETERS | keys
    on_atoms, on_photons = np.zeros((STEPS, 24, 3)), np.zeros((STEPS, 1, 2))
    for kind in ("pulse", "cw"):
        field, axis = single_mode_field(kind, keys), keys.get(f"add_{kind}_direction", 0)
        if keys.get(f"add_{kind}"):
            on_atoms[..., axis] += np.outer(field, CHARGES[ORDER])
        if keys.get(f"add_{kind}_photon"):
            on_photons[:, 0, axis] += 0.05 * field
    for found, expected in zip(driving_forces(tmp_path), (on_atoms, on_photons), strict=True):
        assert expected.any()
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * np.abs(expected).max())
    assert ("switched on at its peak" in notes) == bool(
        keys.get("add_pulse") or keys.get("add_pulse_photon")
    )


@pytest.mark.parametrize(
    ("element", "mode", "on", "off", "planar"),
    [
        (CW, 1, 10.1, 60.1, False),
        (CW.replace("[1,", "[4,").replace("10.1, 60.1", "0, 50"), 4, 0, 50, True),
        (GAUSSIAN, 2, 5.1, 70.1, False),
    ],
    ids=["wave", "wave in 2D", "pulse"],
)
def test_the_drives_of_the_multimode_socket(element, mode, on, off, planar, tmp_path):
    """Its clock starts at 0, and is read before it moves on. Modes count from 0, x fastest."""
    grid = "[0.3] </y_grid_1d><n_mode_y>2</n_mode_y><domega_y units='thz'>9</domega_y>"
    changes = [("[0.] </y_grid_1d>", grid)] * planar
    notes = from_xml(tmp_path, element, *changes, init_xyz=structure_text(2, 3 + 3 * planar))
    time, expected = STEP * np.arange(STEPS), np.zeros((STEPS, 3 + 3 * planar, 2))
    force = -0.05 * 6e-3 * np.sin(3100 / 219474.63 * 41.341374575751 * time)
    force *= np.exp(-np.square((time - 40) / 15)) if element == GAUSSIAN else 1
    expected[:, mode] = (force * (on <= time) * (time <= off))[:, None]
    on_atoms, on_photons = driving_forces(tmp_path)
    np.testing.assert_allclose(on_photons, expected, rtol=0, atol=3e-12)
    assert not on_atoms.any() and ("had NO Gaussian pulse" in notes) == (element == GAUSSIAN)


@pytest.mark.parametrize(
    ("element", "note"),
    [(CW.replace("[1, 0.05", "[-1, 0"), False), (CW.replace("60.1", "0"), True)],
    ids=["no charge", "no time"],
)
def test_a_drive_that_never_acts_is_left_out(element, note, tmp_path):
    assert ("excite_ph_cw_y is left out" in from_xml(tmp_path, element)) == note
    assert "drives" not in tomllib.loads((tmp_path / "c.toml").read_text("utf-8"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cw_atoms": [0, 1, 2]}, "line 11: a field on other atoms than all 24"),
        ({"cw_atoms": None}, "line 1: a field on other atoms .* missing list the first three"),
        ({"cw_atoms": []}, "line 11: a field on other atoms"),
        ({"charge_array": [0.1] * 24}, "line 10: a field on a box with ions"),
        ({"dt": None}, "line 9: the drive's dt is 0.5 fs, but the time step is 0.25"),
        ({"add_pulse": True}, "line 12: add_cw together with add_pulse "),
        ({"apply_photon": False}, "line 12: with apply_photon false"),
        ({"add_cw": "false"}, "line 12: add_cw must be true or false"),
        ({"cw_params": [1, 2, "RANDOM_PHASE", 0, 9]}, "line 10: RANDOM_PHASE"),
        ({"cw_params": [1, [2, 3], 0, 0, 9]}, "line 10: expected a number"),
        ({"cw_params": [1, 2, 0, 0]}, "line 10: cw_params must list five"),
        ({"cw_params": None}, "cw_params must list five"),
        ({"cw_parms": [1]}, "line 13: cw_parms = "),
        ({"add_cw_photon": True, "add_cw_direction": 2}, "line 14: .* from 0 to 1"),
        ({"add_cw_photon": True, "transition_photon_charge": None}, "photon_charge is missing"),
        ({"add_pulse_photon": True, "pulse_params": [1, 0, 1, 1, 1]}, "line 8: .* a width must"),
    ],
)
def test_what_photon_params_cannot_mean_here_is_refused(keys, message, tmp_path):
    with pytest.raises(tc.InputError, match=f"photon_params.json, .*{message}"):
        from_json(tmp_path, {"add_cw": True} | keys)
    assert not (tmp_path / "c.toml").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nbeads='1'", "nbeads='2'", "a drive with several beads"),
        ("0.25, 10.1", "0.5, 10.1", "the drive's dt is 0.5 fs"),
        ("[1, 0.05", "[3, 0.05", "expected a whole number from 0 to 2"),
        ("[1, 0.05", "[-1, 0.05", "expected a whole number from 0 to 2"),
        (", 60.1]", "]", "<excite_ph_cw> must hold 7 numbers"),
        ("<excite_ph_cw>", "<excite_ph_cw units='angstrom'>", "<excite_ph_cw> must be in atomic"),
        (CW, CW + GAUSSIAN, "<excite_ph_gaussian> together with"),
        ("ffgencavsocket", "ffcavphfpsocket", "<excite_ph_cw> is not supported"),
    ],
)
def test_what_the_socket_cannot_mean_here_is_refused(old, new, message, tmp_path):
    with pytest.raises(tc.InputError, match=f"input.xml, line 15: {message}"):
        from_xml(tmp_path, CW, (old, new))
