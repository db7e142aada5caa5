"""Linear response, against the whole system's Hessian, analytic results and differences."""

import numpy as np
import pytest
import torch
from scipy.special import voigt_profile

import torchcav as tc
from tests.support.helpers import CO2, DOUBLE, SMALL, both_paths, load, merged, trapped, warm
from torchcav.dynamics.initialization import opening_state

CM, FS = tc.units.WAVENUMBER, tc.units.FEMTOSECOND
FEW = {"cavity.x.modes": 5, "cavity.x.spacing": "200 cm^-1", "cavity.coupling": 1e-3}
SECOND = {"cavity.y": {"modes": 3, "spacing": "200 cm^-1", "boxes": 3}, "cavity.x.modes": 3}
LAYOUTS = {
    "uniform": {"cavity.x": None},
    "even": {"cavity.x.boxes": 5},
    "sparse": {"cavity.x.boxes": 2},
    "one spot": {"cavity.x.positions": [0.5] * 3},
    "irregular": {"cavity.x.positions": [0.11, 0.2, 0.37, 0.5, 0.52, 0.8, 0.93]},
    "plane": {**SECOND, "cavity.x.boxes": 3},
}


def oscillators(layout, *more):
    few = {"cavity.coupling": 1e-3} if layout == "uniform" else FEW
    sim, state = trapped(few, LAYOUTS[layout], *more)
    return sim, state, tc.vibrational_bands(sim, state, thermal=False)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_polaritons_are_the_normal_modes_of_the_whole_system(layout):
    sim, state, bands = oscillators(layout)
    size = state.positions.numel()

    def energy(x):
        positions = x[:size].view_as(state.positions) / sim.masses.sqrt()[:, None]
        photon_q = x[size:].view_as(state.photon_q)
        return sim.potential(state.replace(positions=positions, photon_q=photon_q)).sum()

    start = torch.zeros(size + state.photon_q.numel(), dtype=torch.float64)
    squares, vectors = torch.linalg.eigh(torch.autograd.functional.hessian(energy, start))
    response = tc.linear_response(sim, bands, verlet=False)
    indices = getattr(sim.cavity, "mode_index", torch.ones(1, 2, dtype=torch.int64)).tolist()
    grid = torch.linspace(2000, 3200, 200)[:, None]  # degenerate modes are compared as one line
    for number, mode in enumerate(indices):
        for axis in (0, 1):
            found = response.polaritons(tuple(mode), "xy"[axis])
            lines = found.weight / (1 + (grid - found.frequency_cm).square() / 25)
            exact = vectors[size + 2 * number + axis].square()
            exact = exact / (1 + (grid - squares.sqrt() / CM).square() / 25)
            torch.testing.assert_close(lines.sum(1), exact.sum(1), rtol=0, atol=1e-7)


def test_photon_weights_on_resonance():
    sim, _, bands = oscillators("uniform", {"cavity.coupling": 1e-5})
    found = tc.linear_response(sim, bands, verlet=False).polaritons()
    strength = (sim.dipole.charges[sim.dipole.types].square() / sim.masses).sum().item()
    assert bands.strength.item() == pytest.approx(strength)
    assert found.frequency_cm.diff().item() * CM == pytest.approx(
        1e-5 * strength**0.5 / (2320 * CM)
    )
    assert found.photon_weight.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("verlet", [False, True])
def test_the_spectrum_has_the_polaritons_lines_with_or_without_the_verlet_shift(verlet):
    sim, _, bands = oscillators("even")
    plain = tc.linear_response(sim, bands, verlet=False).polaritons(2)
    expected = plain.frequency_cm
    if verlet:
        expected = 2 / sim.timestep * (expected * CM * sim.timestep / 2).asin() / CM
    response = tc.linear_response(sim, bands, verlet=verlet)
    torch.testing.assert_close(response.polaritons(2).frequency_cm, expected)
    spectrum = response.spectrum(2)
    peaks = np.array([(p.frequency_cm, p.fwhm_cm, p.height) for p in spectrum.peaks()])
    np.testing.assert_allclose(peaks[:, :2], [(f, 9) for f in expected], atol=0.05)
    np.testing.assert_allclose(peaks[:, 2], plain.weight / plain.weight.max(), rtol=0.01)
    assert torch.trapezoid(spectrum.intensity, spectrum.frequency_cm) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("verlet", [False, True])
def test_loss_gives_an_empty_mode_its_lorentzian(verlet):
    lossy = {"cavity.coupling": 0, "cavity.lifetime": ["1 s", "300 fs", "1 s", "1 s", "1 s"]}
    sim, _, bands = oscillators("even", lossy)
    response = tc.linear_response(sim, bands, verlet=verlet)
    spectrum, centre = response.spectrum(2), response.polaritons(2).frequency_cm.item()
    expected = voigt_profile(
        spectrum.frequency_cm.numpy() - centre, 9 / 2.35482, 1 / (600 * FS * CM)
    )
    np.testing.assert_allclose(spectrum.intensity, expected, atol=0.005 * expected.max())


def test_a_bad_cavity_shows_no_splitting_that_its_loss_hides():
    sim, _, bands = oscillators("uniform", {"cavity.coupling": 1e-4, "cavity.lifetime": "20 fs"})
    response = tc.linear_response(sim, bands)
    assert len(response.polaritons().frequency_cm) == 2
    (peak,) = response.spectrum().peaks()
    assert peak.fwhm_cm == pytest.approx(1 / (20 * FS * CM), rel=0.1)


@pytest.mark.slow
@both_paths
def test_the_bands_of_one_co2_molecule(backend):
    sim = load({"molecules.count": 1, "molecules.cell": "80 bohr"}, DOUBLE, backend=backend)
    bands = tc.vibrational_bands(sim, thermal=False)
    carbon, oxygen = sim.masses[:2].tolist()
    inverse = 1 / oxygen + 2 / carbon
    expected = np.sqrt([4 * 0.0861 / 2.196**2 * inverse, 2 * 0.45106005 * inverse])
    np.testing.assert_allclose(bands.frequency / CM, expected / CM, atol=0.3)
    total = 0.6512**2 / carbon + 2 * 0.3256**2 / oxygen
    np.testing.assert_allclose(bands.strength, [2 / 3 * total, total / 3], rtol=1e-3)


@pytest.mark.slow
def test_isotopes_make_bands_of_their_own(tmp_path):
    heavy = CO2[CO2.index("[species.co2]") :].split("[[pairs]]")[0].replace('"C"', '"C13"')
    heavy = heavy.replace("co2", "heavy") + '[types.C13]\nelement = "C"\nmass = "13.0034 u"\n'
    heavy += 'charge = "0.6512 e"\nlennard_jones = false\n'
    (tmp_path / "two.toml").write_text(CO2 + heavy, "utf-8")
    mixture = {"molecules.model": tmp_path / "two.toml", "molecules.count": {"co2": 6, "heavy": 2}}
    harmonic = tc.vibrational_bands(load(mixture), thermal=False)
    assert (harmonic.frequency[-1] - harmonic.frequency[-2]) / CM == pytest.approx(66, abs=3)
    # With only two heavy molecules, the distance of the bands scatters by 2.4 cm⁻¹ between seeds.
    liquids = (load(mixture, {"molecules.density": "1.1 g/cm^3", "seed": n}) for n in range(1, 6))
    found = [(x.frequency, x.strength, x.shift) for x in map(tc.vibrational_bands, liquids)]
    frequency, strength, shift = torch.stack([torch.stack(x)[:, -2:] for x in found], 1)
    assert (frequency[:, 1] - frequency[:, 0]).median() / CM == pytest.approx(66, abs=3)
    assert (strength[:, 1] / strength[:, 0]).median() == pytest.approx(3 * 1.06, rel=0.05)
    assert (shift.median(0).values / CM).tolist() == pytest.approx([-15, -15], abs=8)


@pytest.mark.slow
def test_the_thermal_bands_predict_the_published_peaks():
    """Less the 1.7 cm⁻¹ by which their smoothing moves a peak."""
    bands = tc.vibrational_bands(load())
    for preset, mode, published in (
        ("cavity1", 12, [2277.4, 2463.7]),
        ("cavity2", 1, [2238.3, 2388.6]),
        ("cavity3", 1, [2209.8, 2355.1, 2518.8]),
        ("cavity4", 1, [2088.2, 2334.4, 2361.7, 2432.0, 2463.6]),
        ("cavity5", (1, 1), [2271.3, 2386.4]),
    ):
        lines = tc.linear_response(load(preset=preset), bands).polaritons(mode)
        found = lines.frequency_cm[lines.weight > 0.005].numpy()
        assert np.abs(found[:, None] + 1.7 - published).min(0).max() < 5, preset


def figures_of(response):
    found, spectrum = response.polaritons(), response.spectrum()
    window = torch.exp(-((spectrum.frequency_cm - 2400) / 100).square())
    moments = (found.weight * found.frequency_cm.sqrt()).sum(), found.weight @ found.photon_weight
    return torch.stack((*moments, spectrum.intensity @ window))


def assert_gradient_matches(parameter, figures, step, tolerance):
    parameter.requires_grad_()
    original = parameter.detach().clone()
    direction = original * torch.linspace(1, 2, original.numel()).view_as(original)
    values = figures()
    rows = (
        torch.autograd.grad(v, parameter, retain_graph=True, materialize_grads=True) for v in values
    )
    found = torch.stack([(row[0] * direction).sum() for row in rows])
    parameter.requires_grad_(False)
    ends = []
    for sign in (1, -1):
        parameter.copy_(original + sign * step * direction)
        ends.append(figures())
    parameter.copy_(original)
    expected = (ends[0] - ends[1]) / (2 * step)
    assert expected.abs().max() > 1e-6
    torch.testing.assert_close(found, expected, rtol=tolerance, atol=1e-6)


@pytest.mark.parametrize("layout", ["even", "one spot", "irregular", "plane"])
def test_gradients_in_the_cavity(layout):
    sim, _, bands = oscillators(layout, {"cavity.lifetime": "200 fs"})
    if layout == "one spot":  # at the very middle, nothing changes at first order
        sim.cavity.positions[:, 0] = 1 / 3
    for parameter in sim.cavity.parameters():
        assert_gradient_matches(
            parameter, lambda: figures_of(tc.linear_response(sim, bands)), 1e-6, 1e-4
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bonds.k2", "bonds.r0", "angles.k", "coulomb.charges"])
def test_gradients_in_the_force_field_follow_the_moving_minimum(name):
    sim = load(SMALL, DOUBLE, {"cavity.x.boxes": 1, "cavity.x.modes": 1})
    state = warm(sim)

    def figures():
        bands = tc.vibrational_bands(sim, state, thermal=False)
        return torch.cat((bands.frequency[[0, -1]] / CM, 1e6 * bands.strength[[0, -1]]))

    assert_gradient_matches(sim.force_field.get_parameter(name), figures, 1e-4, 0.01)


def test_gradients_in_a_users_potential_and_no_second_ones():
    sim, state, _ = oscillators("even")

    def figures():
        return figures_of(tc.linear_response(sim, tc.vibrational_bands(sim, state, thermal=False)))

    assert_gradient_matches(sim.force_field.frequency, figures, 1e-6, 1e-4)
    sim.cavity.coupling.requires_grad_()
    with pytest.raises(tc.InputError, match="first derivatives only"):
        torch.autograd.grad(figures()[0], sim.cavity.coupling, create_graph=True)


def test_what_linear_response_refuses():
    sim, _, bands = oscillators("even")
    with pytest.raises(tc.InputError, match="there is no mode"):
        tc.linear_response(sim, bands).spectrum(6)
    with pytest.raises(tc.InputError, match="polarization"):
        tc.linear_response(sim, bands).polaritons(1, "z")
    with pytest.raises(tc.InputError, match="unstable"):
        tc.linear_response(load({"dynamics.timestep": "5 fs"}), bands).polaritons()
    with pytest.raises(tc.InputError, match="has none"):
        tc.linear_response(load({"cavity": None}), bands)
    sim.cavity.register_forward_hook(lambda _, __, energy: 2 * energy)
    with pytest.raises(tc.InputError, match="its own energy"):
        tc.linear_response(sim, bands)


def test_a_liquid_with_no_dipole_leaves_the_cavity_empty():
    sim = load(merged(SMALL, {"cavity.x": None}))
    sim.dipole.charges.zero_()
    found = tc.linear_response(sim, verlet=False).polaritons()
    assert found.frequency_cm.tolist() == pytest.approx([2320])


def test_the_bands_of_a_large_box_take_fewer_boxes(monkeypatch):
    sim, asked = load(SMALL), []
    monkeypatch.setattr("torchcav.analysis.bands._ORDINARY_BOX", 2)
    monkeypatch.setattr(
        "torchcav.analysis.bands.opening_state",
        lambda system, n: opening_state(system, asked.append(n) or n),
    )
    assert tc.vibrational_bands(sim, thermal=False).frequency[-1] / CM == pytest.approx(
        2340, abs=15
    )
    assert asked == [1]
