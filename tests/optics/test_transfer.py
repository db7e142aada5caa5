"""The transfer matrix and the cell, against the package tmm and against differences."""

import math

import numpy as np
import pytest
import tmm
import torch

import torchcav as tc
from tests.support.optics import CM, UM, cell, drude_gold, lorentz_liquid
from torchcav.optics.polaritons import FilledCell, find_peaks


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_random_stacks_match_tmm(polarization):
    random = np.random.default_rng(5)
    for _ in range(150):
        count = random.integers(0, 12)
        k = 10 ** random.uniform(-3, 1.7, count + 1) * (random.random(count + 1) < 0.5)
        indices = [random.uniform(1, 4), *(random.uniform(0.2, 5, count + 1) + 1j * k)]
        widths = 10 ** random.uniform(-3, 2, count)  # up to 100 µm, also of a metal
        wavelength, angle = random.uniform(1, 20), random.uniform(0, 1.5)
        expected = tmm.coh_tmm(polarization, indices, [np.inf, *widths, np.inf], angle, wavelength)
        found = tc.transfer_matrix(indices, widths * UM, 1e4 / wavelength * CM, angle, polarization)
        assert list(map(float, found)) == pytest.approx([expected["T"], expected["R"]], abs=1e-10)


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_gradients_match_differences(polarization):
    def spectra(n, k, widths, wavenumber, angle):
        indices = [1.4, *torch.complex(n, k), 2.0]
        return tc.transfer_matrix(indices, widths * UM, wavenumber * 1e3 * CM, angle, polarization)

    inputs = [3, 1.3, 4], [25, 0.05, 0.01], [0.01, 1.6, 0.3], 2.3, 0.4
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in inputs]
    assert torch.autograd.gradcheck(spectra, inputs, eps=1e-7, atol=1e-7, rtol=1e-5)


def test_an_opaque_layer_reflects_like_a_half_space_and_has_finite_gradients():
    width = torch.tensor(1e4 * UM, requires_grad=True)
    transmitted, reflected = tc.transfer_matrix([1, 3 + 30j, 1.4], [width], 2000 * CM)
    assert transmitted == 0 and reflected.item() == pytest.approx(904 / 916)
    assert torch.autograd.grad(transmitted + reflected, width)[0] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([1, 2], [1.0], 0.01), "need 3 indices"),
        (([1, 2 - 0.1j], [], 0.01), "k ≥ 0"),
        (([1 + 0.1j, 2], [], 0.01), "must not absorb"),
        (([1, 2, 1], [-1.0], 0.01), "not negative"),
        (([1, 2], [], math.nan), "frequency"),
        (([1, 2], [], 0.01, 30.0), "radians"),
        (([1, 2], [], 0.01, 0.0, "TE"), '"s" or "p"'),
    ],
)
def test_unphysical_stacks_are_refused(arguments, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.transfer_matrix(*arguments)


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_a_cell_has_its_layers_from_the_liquid_outward_and_its_angle_in_air(polarization):
    mirrors = cell(3.0, [(2.5, 0.2), (3 + 20j, 0.01)], window=1.4)
    indices = [1.4, 3 + 20j, 2.5, 1.3 + 0.01j, 2.5, 3 + 20j, 1.4]
    widths, inside = [np.inf, 0.01, 0.2, 3.0, 0.2, 0.01, np.inf], math.asin(0.5 / 1.4)
    expected = tmm.coh_tmm(polarization, indices, widths, inside, 4.0)
    found = mirrors(1.3 + 0.01j, 2500.0, 30.0, polarization)
    assert list(map(float, found)) == pytest.approx([expected["T"], expected["R"]], abs=1e-10)


@pytest.mark.parametrize("polarization", ["s", "p"])
def test_thick_windows_add_their_echoes_as_powers(polarization):
    window = 2.4 + 1e-4j
    mirrors = cell(3.0, [(3 + 20j, 0.005)], window, window_um=2000.0)
    indices = [1, window, 3 + 20j, 1.3, 3 + 20j, window, 1]
    widths = [np.inf, 2000, 0.005, 3, 0.005, 2000, np.inf]
    expected = tmm.inc_tmm(polarization, indices, widths, list("iicccii"), math.radians(40), 4.0)
    found = mirrors(1.3, 2500.0, 40.0, polarization)
    assert list(map(float, found)) == pytest.approx([expected["T"], expected["R"]], rel=2e-4)
    with pytest.raises(tc.InputError, match="cannot be a half-space"):
        cell(3.0, [], window=2.4 + 0.1j)(1.3, 2500.0)


BRAGG = [(4.0, 1e4 / 2300 / 16), (1.4, 1e4 / 2300 / 5.6)] * 2 + [(4.0, 1e4 / 2300 / 16)]


@pytest.mark.parametrize(
    ("distance", "layers", "order"),
    [(1.6, [(drude_gold(), 0.03)], 1), (4.9, [(drude_gold(), 0.02)], 3), (1.65, BRAGG, 1)],
)
def test_the_mode_is_that_which_the_transmission_shows(distance, layers, order):
    mirrors = cell(distance, layers, order=order)
    mode = mirrors.mode(1.3)
    centre, grid = float(mode.frequency) / CM, np.arange(1900, 2800, 0.1)

    def peaks(liquid, angle=0.0):
        return find_peaks(grid, mirrors(liquid, grid, angle)[0].numpy())

    (line,) = peaks(1.3)
    assert line.frequency_cm == pytest.approx(centre, abs=0.02 * line.fwhm_cm)
    assert line.fwhm_cm == pytest.approx(1 / float(mode.lifetime) / CM, rel=0.02)
    tilted = centre / math.sqrt(1 - (math.sin(math.radians(12)) / mode.in_plane_index) ** 2)
    shift = peaks(1.3, 12.0)[0].frequency_cm - line.frequency_cm
    assert shift == pytest.approx(tilted - centre, rel=0.02)
    lower, upper = peaks(lorentz_liquid(centre, 200.0, 10.0, 1.3))
    splitting = 200 / 1.3 * math.sqrt(mode.filling)
    assert upper.frequency_cm - lower.frequency_cm == pytest.approx(splitting, rel=0.01)


def test_the_mode_has_the_gradient_of_its_differences():
    mirrors = cell(1.65, BRAGG).requires_grad_()
    mode = mirrors.mode(1.3)
    for name in ("frequency", "lifetime", "filling"):
        (gradient,) = torch.autograd.grad(
            getattr(mode, name), mirrors.thicknesses, retain_graph=True
        )
        ends = [cell(1.65, [(4.0, BRAGG[0][1] + x), *BRAGG[1:]]).mode(1.3) for x in (2e-3, -2e-3)]
        difference = (getattr(ends[0], name) - getattr(ends[1], name)) / (4e-3 * UM)
        assert float(gradient[0]) == pytest.approx(float(difference), rel=0.02)


def test_windows_alone_hold_no_mode():
    with pytest.raises(tc.InputError, match="hold no light"):
        cell(1.6, []).mode(1.3)


@pytest.mark.parametrize(("distance", "order"), [(1.5, 1), (13.0, 8)])
def test_nearly_ideal_mirrors_split_a_band_by_its_plasma_frequency_over_n(distance, order):
    mirrors, grid = cell(distance, [(drude_gold(), 0.025)]), np.arange(1500, 3200, 0.5)
    filled = FilledCell(mirrors, lorentz_liquid(2300.0, 110.0, 8.0, 1.3), grid, "s")
    found = filled.rabi_splitting(filled.band_cm(), 0.0)
    assert found.size_cm == pytest.approx(110 / 1.3, rel=0.03)
    assert found.distance / UM == pytest.approx(order * 1e4 / 2300 / 2.6, abs=0.1)
