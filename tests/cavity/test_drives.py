"""Drives, against analytic results and the energy that they leave."""

import math

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    both_kernels,
    both_paths,
    load,
    merged,
    stop_after,
    warm,
)
from torchcav.units import FEMTOSECOND as FS
from torchcav.units import MICROMETRE, PICOSECOND, SPEED_OF_LIGHT
from torchcav.units import WAVENUMBER as CM

PULSE = {"frequency": "2350 cm^-1", "peak": "30 fs", "fwhm": "15 fs"}
DRIVES = {
    "modes": PULSE | {"on": "modes", "modes": [1, 3], "force": 4e-4, "chirp": "5000 cm^-1/ps"},
    "spot": PULSE | {"on": "spot", "force": 4e-4, "centre": "45 um", "width": "12 um"},
    "dipoles": {"on": "dipoles", "frequency": "2330 cm^-1", "field": "25 V/nm", "boxes": [2]},
}
EMPTY = {"molecules.count": 1, "cavity.coupling": 0, "dynamics.temperature": "0 K"}


def driven(*names):
    return {"drives": {name: DRIVES[name] for name in names}, "dynamics.decorrelate": "8 fs"}


def verlet(frequency, timestep):
    """The frequency that the exact equations need, to do what Verlet does at this one."""
    return 2 / timestep * np.sin(frequency * timestep / 2)


@pytest.mark.slow
def test_a_driven_lossy_empty_cavity_gives_the_lorentzian():
    """One wave drives 36 modes, which lie from 60 cm⁻¹ below it to 60 above."""
    force, lifetime, wave = 1e-4, 200 * FS, 2320 * CM
    frequencies = wave + torch.linspace(-60, 60, 36, dtype=torch.float64) * CM
    cavity = tc.Resonator(wave, 0.0, frequencies, torch.zeros(36, 1, 3), lifetime)
    drive = tc.Drive(tc.Pulse(force, wave), tc.OnModes(list(range(1, 37))))
    changes = {"molecules.count": 1, "dynamics.temperature": "0 K", "dynamics.device": "cpu"}
    sim = tc.load("cavity0", changes, cavity=cavity, drives={"wave": drive})
    state, _ = sim.rollout(sim.initial_state(), 8000)
    _, q = sim.rollout(state, 60, lambda s: s.photon_q[0, 0, :, 1])
    times = (8001 + np.arange(60)) * sim.timestep
    parts = np.linalg.lstsq(np.column_stack((np.cos(wave * times), np.sin(wave * times))), q)[0]
    shifted = verlet(wave, sim.timestep)
    expected = force / (frequencies.numpy() ** 2 - shifted**2 - 1j * wave / lifetime)
    np.testing.assert_allclose(parts[0] + 1j * parts[1], expected, rtol=0.01)


def test_a_chirped_pulse_leaves_its_spectrum_in_the_modes():
    sim = load(EMPTY, {"cavity.x.spacing": "20 cm^-1", "cavity.x.boxes": 1})
    force, centre, fwhm, chirp = 1e-4, 2370 * CM, 200 * FS, 300 * CM / PICOSECOND
    pulse = tc.Pulse(force, centre, peak=600 * FS, fwhm=fwhm, chirp=chirp)
    sim.drives["pulse"] = tc.Drive(pulse, tc.OnModes(list(range(1, 37))))
    end, _ = sim.rollout(sim.initial_state(), 2400)
    bare = sim.cavity.mode_frequencies().numpy()
    found = np.hypot(
        end.photon_p[0, 0, :, 1].numpy() / np.sqrt(1 - (bare * sim.timestep / 2) ** 2),
        bare * end.photon_q[0, 0, :, 1].numpy(),
    )
    detuning = 2 / sim.timestep * np.arcsin(bare * sim.timestep / 2) - centre
    a = 2 * math.log(2) / fwhm**2 + 0.5j * chirp
    expected = force / 2 * np.abs(np.sqrt(math.pi / a) * np.exp(-(detuning**2) / (4 * a)))
    np.testing.assert_allclose(found, expected, rtol=0.015)
    later = torch.tensor([650 * FS, 650.01 * FS], dtype=torch.float64)
    rate = -float(pulse(later).angle().diff()) / (0.01 * FS)
    assert rate / CM == pytest.approx(2385, abs=0.1)


@pytest.mark.parametrize("names", [["modes"], ["spot"], ["dipoles"], list(DRIVES)])
def test_the_energy_gained_is_the_recorded_work(names, tmp_path):
    """In a cold liquid, whose own energy does not waver. Verlet adds (ωΔt)²/8, which is 0.6 %."""
    lengths = {
        "dynamics.duration": "100 fs",
        "output.every": "0.5 fs",
        "dynamics.temperature": "0 K",
    }
    drives = {name: DRIVES[name] | {"stop": "60 fs"} for name in names}
    run = tc.run("cavity1", tmp_path, merged(SMALL, SHORT, lengths, driven(), {"drives": drives}))
    total = sum(x[:] for x in run.energies.values())
    gained, work = total[:, 130:].mean(1) - total[:, 0], run.work[:].sum(1)
    assert work.min() > 0.005 and not run.heat[:].any()
    np.testing.assert_allclose(gained, work, rtol=0.01)


@pytest.mark.slow
def test_work_and_heat_are_told_apart(tmp_path):
    cold = {"dynamics.temperature": "0 K"}
    lossy = {"cavity.lifetime": "20 fs", "dynamics.thermostat": True, "dynamics.duration": "200 fs"}
    run = tc.run("cavity1", tmp_path, merged(SMALL, SHORT, lossy, driven("modes"), cold))
    work, heat = run.work[:].sum(1), run.heat[:].sum(1)
    assert (heat < -0.8 * work).all() and not run.work[:, 60:].any()
    assert (np.abs(run.energy_drift()) * 36 < 0.02 * work).all()


def test_a_field_on_the_dipoles_is_their_energy_in_it():
    """Also through autograd of a user's dipole, and with no cavity."""
    bare = merged({"molecules.count": 4, "cavity": None}, DOUBLE)
    sim, tilted = load(bare), load(bare)
    start = warm(sim)
    sim.drives["static"] = tc.Drive(lambda _: 0.02, tc.OnDipoles("z"))
    tilted.force_field.register_forward_hook(lambda _, x, e: e - 0.02 * tilted.dipole(*x)[..., 2])
    expected, _ = tilted.rollout(start, 20)
    assert_same_state(sim.rollout(start, 20)[0], expected, 1e-10)
    sim.dipole.register_forward_hook(lambda *_: None)
    assert_same_state(sim.rollout(start, 20)[0], expected, 1e-10)


@both_kernels
@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"dynamics.beads": 2}, {"dynamics.slow_every": 2}])
def test_drives_agree_on_all_paths_and_can_be_cut_anywhere(kernels, more):
    fast, plain = (
        load(SMALL, DOUBLE, driven(*DRIVES), more, backend=b) for b in (kernels, "torch")
    )
    start = warm(fast, 2, 10)
    end, _ = fast.rollout(start, 90)
    assert start.onset is None and end.onset == start.time
    assert_same_state(plain.rollout(start, 90)[0], end, 1e-8)
    assert_same_state(fast.rollout(fast.rollout(start, 37)[0], 53)[0], end)
    undriven = load(SMALL, DOUBLE, more, backend=kernels)
    assert_same_state(fast.rollout(start, 9, drive=False)[0], undriven.rollout(start, 9)[0])
    assert_same_state(start, warm(undriven, 2, 10))


@pytest.mark.parametrize("preset", ["cavity1", "cavity5"])
def test_a_spot_is_its_wave_packet(preset):
    """The overlaps in closed form, against sums over a fine grid of boxes."""
    cavity = load({"molecules.count": 1, "cavity.refractive_index": 1.25}, preset=preset).cavity
    axes = 1 + (preset == "cavity5")
    centre, waves = [36 * MICROMETRE, 42 * MICROMETRE][:axes], [300 * CM, -350 * CM][:axes]
    for polarization in "xy"[2 - axes :]:
        spot = tc.OnSpot(centre, 5 * MICROMETRE, waves, polarization)
        places = cavity.positions[:, :axes] * 80 * MICROMETRE - torch.tensor(centre)
        phase = places @ torch.tensor(waves).double() * 1.25 / SPEED_OF_LIGHT
        packet = torch.exp(1j * phase - places.square().sum(1) / (10 * MICROMETRE) ** 2)
        expected = cavity.mode_functions()[..., "xy".index(polarization)].cdouble() @ packet
        torch.testing.assert_close(
            spot(cavity, 0, 0), expected / expected.norm(), atol=1e-4, rtol=0
        )


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize(
    "name",
    [
        "modes.signal.chirp",
        "modes.signal.fwhm",
        "modes.target.weights",
        "spot.target.centre",
        "dipoles.signal.amplitude",
    ],
)
def test_gradients_by_a_drive(name, backend, monkeypatch):
    monkeypatch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 25)
    sim = load(SMALL, DOUBLE, driven(name.partition(".")[0]), backend=backend)
    start, parameter = warm(load(SMALL)), sim.drives.get_parameter(name)
    values, steps = parameter.clone(), 60 if backend == "auto" else 30

    def loss(scale):
        parameter.data = values * scale
        observe = lambda s: sim.field_intensity(s)[..., 0] + sim.box_energy(s)[..., 1]  # noqa: E731
        return sim.rollout(start, steps, observe, 30)[1].sum()

    expected = float(loss(1 + 1e-5) - loss(1 - 1e-5)) / 2e-5
    parameter.requires_grad_()
    loss(1).backward()
    assert float((parameter.grad * values).sum()) == pytest.approx(expected, rel=1e-5)


def test_a_callable_s_own_tensor_gets_its_gradient_even_at_zero(monkeypatch):
    monkeypatch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 7)
    sim, size = load(SMALL, DOUBLE), torch.zeros((), dtype=torch.float64)
    sim.drives["late"] = tc.Drive(lambda t: size if t > 8 * FS else 0, tc.OnModes([2]))
    start = warm(sim)
    loss = lambda: sim.rollout(start, 30)[0].photon_q[0, 0, 1, 1]  # noqa: E731
    before = loss()
    size += 1e-6
    expected = float(loss() - before) / 1e-6
    size.zero_().requires_grad_()
    loss().backward()
    assert float(size.grad) == pytest.approx(expected, rel=1e-5) and abs(expected) > 1e3


@pytest.mark.slow
def test_a_driven_run_resumes_and_starts_each_trajectory_cold(tmp_path):
    def own(size):
        return {"own": tc.Drive(lambda t: size * torch.sin(2300 * CM * t), tc.OnModes([2], "x"))}

    config = merged(SMALL, SHORT, driven(*DRIVES), {"dynamics.decorrelate": "6 fs"})
    whole = tc.run("cavity1", tmp_path / "whole", config, drives=own(1e-4))
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path / "cut", config, drives=own(1e-4), progress=stop_after(3))
    for other in (own(2e-4), None):
        with pytest.raises(tc.InputError, match="the drive 'own' has changed"):
            tc.run("cavity1", tmp_path / "cut", config, drives=other, resume=True)
    resumed = tc.run("cavity1", tmp_path / "cut", config, drives=own(1e-4), resume=True)
    assert_same_run(resumed, whole)
    energy = sum(x[:] for x in whole.energies.values())
    assert abs(energy[2, 0] - energy[0, 0]) < 0.1 * (energy[0, -1] - energy[0, 0])
    assert whole.work[:].sum(1).min() > 0.05
    more = config | {"dynamics.trajectories": 4}
    longer = tc.run("cavity1", tmp_path / "cut", more, drives=own(1e-4), resume=True)
    np.testing.assert_array_equal(longer.drives["spot"][1], whole.drives["spot"][1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drives.modes.modes": [4]}, "drive 'modes': there is no mode"),
        ({"drives.modes.field": "1 V/nm"}, 'field has no meaning with on = "modes"'),
        ({"drives.modes.peak": None}, "fwhm needs peak"),
        ({"drives.modes.chirp": "5 cm^-1"}, "a frequency per time"),
        ({"drives.modes.forse": 1}, "Did you mean 'force'"),
        ({"drives.modes.polarization": "z"}, "drives.modes: polarization"),
        ({"drives.modes.frequency": "2 eV"}, "too high"),
        ({"drives.spot.in_plane_frequency": "900 cm^-1"}, "can form only 0%"),
        ({"drives.spot.centre": "101 um"}, "lies on the mirror"),
        ({"drives.spot.polarization": "x"}, "its polarization"),
        ({"drives.spot.centre": ["45 um", "4 um"]}, "this cavity is 1D"),
        ({"drives.dipoles.boxes": [4]}, "some of 1 to 3"),
        ({"drives.dipoles.width": "4 um"}, "both its centre and its width"),
        ({"drives.items": DRIVES["modes"]}, "keeps the name"),
        ({"cavity": None}, "there is no cavity"),
    ],
)
def test_a_bad_drive_is_refused(changes, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        tc.run("cavity1", tmp_path / "run", merged(SMALL, SHORT, driven(*DRIVES), changes))
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("signal", "message"),
    [(lambda t: (2.2 * FS - t).sqrt(), "not finite at 2.5 fs"), (lambda t: [1, 2], "one number")],
)
def test_a_bad_signal_is_refused(signal, message):
    sim = load(SMALL)
    sim.drives = {"own": tc.Drive(signal, tc.OnModes([1]))}
    with pytest.raises(tc.InputError, match=message):
        sim.rollout(sim.initial_state(), 10)


@pytest.mark.parametrize(("peak", "message"), [("5 fs", "cut off"), ("1 ps", "off during")])
def test_a_pulse_outside_the_trajectory_gives_a_warning(peak, message, tmp_path):
    with pytest.warns(tc.AccuracyWarning, match=message):
        tc.run(
            "cavity1", tmp_path, merged(SMALL, SHORT, driven("modes"), {"drives.modes.peak": peak})
        )
