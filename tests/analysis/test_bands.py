"""The measured bands of a liquid, and linear response with their shapes."""

import numpy as np
import pytest
import torch
from scipy import signal
from torch.autograd import forward_ad

import torchcav as tc
from tests.support.helpers import CO2, SMALL, load, trapped
from torchcav.analysis.absorption import Absorption, extended_correlation
from torchcav.analysis.bands import Bands
from torchcav.analysis.line_shapes import LineShape, divide

CM, PS = tc.units.WAVENUMBER, tc.units.PICOSECOND
GRID = np.arange(0, 4000, 2.0)
LIQUID = {"cavity": None, "molecules.count": 16, "molecules.density": "1.1 g/cm^3"}


def gaussian(centre, sigma):
    values = np.exp(-np.square((GRID - centre) / sigma) / 2)
    return values / values.sum()


def test_short_records_give_a_line_its_own_lifetime():
    pole = np.exp(0.8j - 1 / 400)
    kicks = np.random.default_rng(0).normal(size=(2, 400, 3000))
    records = signal.lfilter([1], [1, -pole], kicks[0] + 1j * kicks[1]).real[:, -200:]
    found = extended_correlation(records, 50, 600)
    np.testing.assert_allclose(found / found[0], (pole ** np.arange(600)).real, atol=0.1)


def divided(measured, lines, strengths, records=48):
    curve = sum(strength * gaussian(centre, 10) for centre, strength in measured)
    absorption = Absorption(GRID * CM, curve, records)
    frequency, strength, _ = divide(absorption, np.array(lines) * CM, np.array(strengths))
    return (frequency / CM).tolist(), strength.tolist()


def test_neighbours_keep_their_places_and_take_the_hessians_strengths():
    measured = [(1490, 0.25), (1600, 0.85), (3080, 0.005)]  # the last is a combination band
    frequency, strength = divided(measured, [1500, 1605], [0.3, 0.7])
    assert frequency == pytest.approx([1490, 1600], abs=0.5)
    assert strength == pytest.approx([0.3, 0.7], abs=1e-3)


def test_the_run_decides_where_it_contradicts_the_hessian():
    """The Hessian of a nearly linear molecule takes one of its two bends for a rotation."""
    frequency, strength = divided([(650, 0.66), (2320, 0.3)], [20, 655, 2335], [1 / 3] * 3)
    assert frequency == pytest.approx([650, 2320], abs=0.5)
    assert strength == pytest.approx([2 / 3, 1 / 3])
    _, strength = divided([(1300, 0.5), (1450, 0.5)], [1440], [1.0])  # a Fermi resonance
    assert strength == pytest.approx([0.5, 0.5], abs=1e-3)


def test_a_noisy_run_keeps_a_strong_band_that_has_no_harmonic_line():
    frequency, strength = divided([(1300, 0.5), (1450, 0.5)], [1440], [1.0], records=3)
    assert frequency == pytest.approx([1300, 1450], abs=0.5)
    assert strength == pytest.approx([0.5, 0.5], abs=1e-3)


def broad(sigma, frequency=None, strength=1e-3):
    share = gaussian(2320, sigma)
    shape = LineShape((GRID - 2320)[share > 1e-9] * CM, share[share > 1e-9], 2.355 * sigma * CM, 1)
    values = torch.tensor([[2320 * CM], [strength], [0.0]], dtype=torch.float64)
    return Bands(values[0] if frequency is None else frequency, values[1], values[2], (shape,))


def cavity(coupling):
    return load({"molecules.count": 1, "cavity.coupling": coupling}, preset="cavity0")


@pytest.mark.parametrize("coupling", [1e-4, 8e-4])
def test_a_broad_band_acts_as_all_of_its_lines(coupling):
    sim, bands = cavity(coupling), broad(40)
    shape, photon = bands.shapes[0], sim.cavity.frequency.item()
    strain = np.append(photon, coupling / photon * np.sqrt(1e-3 * shape.share))
    matter = np.diag(np.append(0, 2320 * CM + shape.offset) ** 2)
    squares, vectors = np.linalg.eigh(np.outer(strain, strain) + matter)
    response = tc.linear_response(sim, bands, verlet=False)
    spectrum, sigma = response.spectrum(), 9 / 2.35482
    distance = (spectrum.frequency_cm.numpy()[:, None] - np.sqrt(squares) / CM) / sigma
    exact = np.exp(-(distance**2) / 2) @ vectors[0] ** 2 * 2 / (sigma * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(spectrum.intensity, exact, atol=1e-4 * exact.max())
    if coupling > 5e-4:  # the band's width pushes the polaritons 6 cm⁻¹ further out
        peaks = [peak.frequency_cm for peak in spectrum.peaks()]
        assert response.polaritons().frequency_cm.tolist() == pytest.approx(peaks, abs=1)


def test_gradients_pass_through_a_shape():
    sim = cavity(4e-4)

    def figures(values):
        bands = broad(40, values[:1] * 2320 * CM)
        bands = Bands(bands.frequency, values[1:] * bands.strength, bands.shift, bands.shapes)
        response = tc.linear_response(sim, bands)
        upper = response.spectrum(1, 30).peak_position(2330, 2800)
        return torch.cat((response.polaritons().frequency_cm, upper[None]))

    values = torch.ones(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(figures, values, atol=1e-3, rtol=1e-4)


def test_forward_mode_is_refused():
    sim, state = trapped(SMALL, {"molecules.count": 1})
    bands = tc.vibrational_bands(sim, state, thermal=False)
    for call in (lambda: tc.vibrational_bands(sim), lambda: tc.linear_response(sim, bands)):
        with forward_ad.dual_level(), pytest.raises(tc.InputError, match="forward-mode"):
            call()


@pytest.mark.slow
def test_a_nearly_linear_molecule_has_the_bands_of_the_linear_one(tmp_path):
    assert CO2.count('"180 deg"') == 1
    (tmp_path / "bent.toml").write_text(CO2.replace('"180 deg"', '"179.9 deg"'), "utf-8")
    sim = load(LIQUID, {"molecules.model": tmp_path / "bent.toml"})
    sim.force_field.bonds.k2.requires_grad_()
    bent, linear = tc.vibrational_bands(sim), tc.vibrational_bands(load(LIQUID))
    tall = [shape.height > 0.2 for shape in bent.shapes]
    torch.testing.assert_close(bent.frequency[tall], linear.frequency, rtol=0, atol=8 * CM)
    total = (sim.dipole.charges[sim.dipole.types].square() / sim.masses).sum().item()
    assert bent.strength.sum().item() == pytest.approx(total, rel=1e-6)
    assert (bent.strength[tall] / total).tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.04)
    bent.frequency[-1].backward()
    k2 = sim.force_field.bonds.k2
    assert (k2.grad * k2).sum().item() == pytest.approx(bent.frequency[-1].item() / 2, rel=0.05)


@pytest.mark.slow
def test_check_lists_the_peaks_of_a_run_with_their_verlet_shift(tmp_path):
    settings = {"dynamics.timestep": "1 fs", "dynamics.equilibrate": "3 ps"} | LIQUID
    settings |= {"dynamics.duration": "2 ps", "dynamics.trajectories": 16, "dynamics.replicas": 16}
    bands = tc.check("cavity0", settings).summary["bands"]
    peaks = tc.run("cavity0", tmp_path, settings).dipole_spectrum().peaks(0.2)
    listed = [band["frequency_cm"] for band in bands]
    assert listed == pytest.approx([peak.frequency_cm for peak in peaks], abs=6)
    assert listed[-1] - bands[-1]["resonant_cavity_cm"] == pytest.approx(18.7, abs=1)
