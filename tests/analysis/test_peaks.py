"""Peaks and their errors, in Gaussian noise whose true spectrum is known."""

import numpy as np
import pytest

from torchcav.analysis.peaks import Noise, find_lines
from torchcav.analysis.spectra import Spectrum
from torchcav.units import FEMTOSECOND, WAVENUMBER

INTERVAL = 4 * FEMTOSECOND
BROAD = [(650, 400, 0.6), (1650, 80, 1.0), (3400, 250, 0.9)]  # centre, full width and height


def measured(lines, trajectories, picoseconds, seed, background=0.0):
    frames = 250 * picoseconds
    cm = 2 * np.pi * np.fft.rfftfreq(2 * frames, INTERVAL) / WAVENUMBER
    power = background + sum(h * 0.5 ** ((2 * (cm - x) / w) ** 2) for x, w, h in lines)
    real, imaginary = np.random.default_rng(seed).normal(size=(2, trajectories, 3, len(cm)))
    signals = np.fft.irfft(np.sqrt(power) / np.hypot(cm, 30) * (real + 1j * imaginary))
    return Spectrum.of(signals[..., :frames].transpose(0, 2, 1), INTERVAL)


@pytest.mark.parametrize(("trajectories", "picoseconds"), [(1, 10), (2, 4), (8, 4)])
def test_a_broad_band_is_one_peak_and_its_ripples_are_none(trajectories, picoseconds):
    centres, widths, _ = np.array(BROAD).T
    for seed in range(6):
        peaks = measured(BROAD, trajectories, picoseconds, seed).peaks()
        assert len(peaks) == 3
        assert (abs([peak.frequency_cm for peak in peaks] - centres) < widths / 6).all()
        assert [peak.fwhm_cm for peak in peaks] == pytest.approx(widths, rel=0.5)


def test_a_line_stands_alone_on_a_noisy_background():
    for seed in range(6):
        spectrum = measured([(2000, 20, 1.0)], 1, 10, seed, background=0.05)
        assert len(Spectrum(spectrum.frequency_cm, spectrum.intensity).peaks()) > 5
        assert [peak.frequency_cm for peak in spectrum.peaks()] == pytest.approx([2000], abs=8)


def test_close_and_weak_lines_are_kept():
    lines = [(1500, 15, 1.0), (1560, 15, 0.5), (2200, 15, 0.08)]
    for seed in range(6):
        found = [peak.frequency_cm for peak in measured(lines, 2, 5, seed).peaks()]
        assert found == pytest.approx([1500, 1560, 2200], abs=6)


@pytest.mark.slow
@pytest.mark.parametrize("trajectories", [2, 10])
def test_errors_are_as_large_as_the_misses(trajectories):
    misses = []
    for seed in range(8):
        spectrum = measured(BROAD, trajectories, 4, seed)
        for line, peak, error in zip(BROAD, spectrum.peaks(), spectrum.peak_errors(), strict=True):
            place = (peak.frequency_cm - line[0]) / error.frequency_cm
            misses.append((place, (peak.fwhm_cm - line[1]) / error.fwhm_cm))
    assert np.sqrt(np.square(misses).mean(0)) == pytest.approx([1, 1], abs=0.6)


def test_two_trajectories_that_agree_by_chance_give_no_small_error():
    one = measured(BROAD, 1, 8, 0)
    twice = Spectrum(one.frequency_cm, one.intensity, one.by_trajectory[[0, 0]], one.noise)
    assert twice.peak_errors()[0].frequency_cm > 5
    assert one.peak_errors() is None


def test_a_faint_band_does_not_hide_a_tall_one_above_it():
    frequency = np.arange(0, 3000.0)
    bands = (654, 25, 1), (540, 50, 0.02), (600, 200, 0.007), (2322, 25, 0.5)
    curve = sum(top * np.exp(-2.77 * ((frequency - at) / width) ** 2) for at, width, top in bands)
    lines, tallest = find_lines(frequency, curve, 0.03, Noise(9, 92))
    assert [line.centre for line in lines] == pytest.approx([654, 2322], abs=1)
    assert [line.top / tallest for line in lines] == pytest.approx([1, 0.5], abs=0.02)
