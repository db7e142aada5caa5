"""Cavity loss, against the damped oscillator."""

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import KT, SHORT, SMALL, load, merged

FS = tc.units.FEMTOSECOND
EMPTY = {**SMALL, "cavity.coupling": 0}


def photon_energy(sim, state):
    frequencies = sim.cavity.mode_frequencies()[:, None]
    return (state.photon_p.square() + (frequencies * state.photon_q).square()) / 2


@pytest.mark.parametrize("lifetime", ["300 fs", ["150 fs", "0.3 ps", "1 s"]])
def test_the_energy_of_an_empty_mode_falls_to_1_over_e_in_a_lifetime(lifetime):
    sim = load(EMPTY, {"cavity.lifetime": lifetime, "dynamics.temperature": "0 K"})
    start = sim.initial_state()
    start = start.replace(photon_q=start.photon_q + 10)
    end, _ = sim.rollout(start, 600)
    rates = [1, 1, 1] if lifetime == "300 fs" else [2, 1, 0]
    left = (photon_energy(sim, end) / photon_energy(sim, start))[0, 0]
    np.testing.assert_allclose(left.T, [np.exp(-np.array(rates))] * 2, rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 3])
def test_loss_heats_the_photons_to_the_temperature_and_leaves_the_atoms_alone(beads):
    settings = merged(EMPTY, {"dynamics.beads": beads, "dynamics.pile_lambda": 0})
    lossy, lossless = load(settings, {"cavity.lifetime": "10 fs"}), load(settings)
    start = lossy.initial_state(32)
    start = start.replace(photon_q=0 * start.photon_q, photon_p=0 * start.photon_p)
    end, p = lossy.rollout(start, 1500, lambda s: s.photon_p, 10)
    assert p[20:].square().mean().item() == pytest.approx(beads * KT, rel=0.04)
    assert torch.equal(end.positions, lossless.rollout(start, 1500)[0].positions)


@pytest.mark.slow
def test_the_line_of_an_empty_mode_has_the_width_of_its_loss_and_no_drift_is_reported(tmp_path):
    lengths = {"dynamics.duration": "4 ps", "dynamics.trajectories": 32, "dynamics.replicas": 32}
    lossy = {"cavity.lifetime": "50 fs", "cavity.x.boxes": 1, "cavity.x.modes": 1}
    settings = merged(EMPTY, SHORT, lengths, lossy, {"output.checkpoint_every": "4 ps"})
    run = tc.run("cavity1", tmp_path, settings)
    (peak,) = run.photon_spectrum(resolution_cm=25).peaks(0.5)
    assert peak.fwhm_cm == pytest.approx(1 / (50 * FS) / tc.units.WAVENUMBER + 6, rel=0.15)
    assert np.abs(run.energy_drift()).max() < 0.1 * np.sum(run.heat, 1).std() / 12


@pytest.mark.parametrize("bad", [torch.ones(2), torch.tensor(-1.0), torch.tensor(float("nan"))])
def test_a_lifetime_that_was_assigned_is_checked(bad):
    sim = load(SMALL)
    sim.cavity.lifetime = torch.nn.Parameter(bad.double(), requires_grad=False)
    with pytest.raises(tc.InputError, match=r"cavity\.lifetime"):
        sim.rollout(sim.initial_state(), 1)
