"""Differentiable spectra and photon energies, against oscillators."""

import pytest
import torch

import torchcav as tc
from tests.support.helpers import KT, SMALL, load, trapped, warm

CM, PS = tc.units.WAVENUMBER, tc.units.PICOSECOND
UNIFORM = {"cavity.coupling": 3e-3, "kick.mode": 1, "kick.quanta": 2}


@pytest.mark.slow
def test_a_ringing_oscillator_shows_the_lines_of_linear_response():
    sim, state = trapped(UNIFORM, preset="cavity0")
    bands = tc.vibrational_bands(sim, state, thermal=False)
    sim.cavity.coupling.requires_grad_()
    start = sim.kick(state.map(torch.zeros_like))
    expected = tc.linear_response(sim, bands).polaritons().frequency_cm
    spectrum = tc.Trajectories.record(sim, start, PS).spectrum()
    assert spectrum.peak_position(2000, 2320).item() == pytest.approx(expected[0].item(), abs=0.05)
    splittings = spectrum.rabi_splitting(2000, 2320, 2700), expected.diff()[0]
    assert splittings[0].item() == pytest.approx(splittings[1].item(), abs=0.05)
    found, exact = (torch.autograd.grad(each, sim.cavity.coupling)[0] for each in splittings)
    assert found.item() == pytest.approx(exact.item(), rel=5e-3)  # the side lobes interfere


def test_areas_and_energies_of_an_empty_mode():
    sim, state = trapped(UNIFORM, {"cavity.coupling": 0}, preset="cavity0", replicas=2)
    start = sim.kick(state.replace(photon_q=0 * state.photon_q, photon_p=0 * state.photon_p))
    seen = tc.Trajectories.record(sim, start, PS)
    energy = 2 * 2320 * CM
    assert seen.spectrum().band_intensity(2100, 2600).item() == pytest.approx(energy / KT, rel=0.02)
    assert seen.photon_energy().shape == (500, 1)
    assert seen.photon_energy(1).mean().item() == pytest.approx(energy - 2 * KT, rel=0.01)
    assert seen.time_ps[-1].item() == pytest.approx(1)

    charges = sim.dipole.charges[sim.dipole.types]
    # The trapped atoms start at the bottom, so their mean squared velocity is half the first.
    velocity = charges @ (state.momenta[:, 0, 0] / sim.masses[:, None])
    area = seen.dipole_spectrum().band_intensity(2100, 2600).item()
    assert area == pytest.approx(velocity.square().sum(1).mean().item() / 2 / KT, rel=0.02)


def test_bands_that_give_no_number():
    sim = load(SMALL, {"cavity.coupling": 0})
    spectrum = tc.Trajectories.record(sim, warm(sim), 0.5 * PS).spectrum()
    with pytest.raises(tc.InputError, match="no line between"):
        spectrum.peak_position(5000, 6000)
    for band in ((2400, 2300), (0, 10**5)):
        with pytest.raises(tc.InputError, match="a band must rise"):
            spectrum.band_intensity(*band)
    with pytest.raises(tc.InputError, match="the duration must be"):
        tc.Trajectories.record(sim, warm(sim), 1.0)
