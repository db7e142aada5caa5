import math

import numpy as np
import pytest
from scipy import signal

from torchcav import InputError
from torchcav.analysis.spectra import Spectrum
from torchcav.units import FEMTOSECOND, WAVENUMBER

INTERVAL = 2 * FEMTOSECOND
TIME = np.arange(10_001) * INTERVAL


def wave(frequency_cm):
    return np.cos(frequency_cm * WAVENUMBER * TIME)


def spectrum(*trajectories, resolution=9.0):
    return Spectrum.of(trajectories, INTERVAL, resolution)


def test_lines_have_their_place_the_smoothing_width_and_the_weight_of_omega_squared():
    slow = 1000 * (wave(1.3) + 50)
    low, high = spectrum(wave(1000.3) + wave(2000.7) + slow / 30).peaks()
    assert (low.frequency_cm, high.frequency_cm) == pytest.approx((1000.3, 2000.7), abs=0.1)
    assert high.fwhm_cm == pytest.approx(9.0, abs=0.4)
    assert (low.height, high.height) == pytest.approx((0.25, 1.0), rel=0.01)


def test_the_area_is_the_mean_square_velocity():
    result = spectrum(3 * wave(2000), wave(2000))
    area = np.trapezoid(result.intensity, result.frequency_cm * WAVENUMBER) / math.pi
    assert area == pytest.approx((9 + 1) / 4 * (2000 * WAVENUMBER) ** 2, rel=1e-3)


def test_a_noisy_damped_oscillator_gives_one_lorentzian():
    pole = np.exp((2300j - 40 / 2) * WAVENUMBER * INTERVAL)
    kicks = np.random.default_rng(0).normal(size=(200, len(TIME)))
    (peak,) = spectrum(*signal.lfilter([1], [1, -pole], kicks).real, resolution=4.0).peaks()
    assert peak.frequency_cm == pytest.approx(2300, abs=1.5)
    assert peak.fwhm_cm == pytest.approx(40, rel=0.1)


@pytest.mark.parametrize(("frames", "resolution"), [(100, 9.0), (500, 9.0), (10_001, 0.0)])
def test_side_lobes_are_no_peaks(frames, resolution):
    assert len(spectrum(wave(2000)[:frames], resolution=resolution).peaks()) == 1


def test_silence_has_no_peaks():
    assert spectrum(0 * TIME).peaks() == []


def test_too_few_frames():
    with pytest.raises(InputError, match="16 frames"):
        spectrum(wave(2000)[:5])


def test_peak_errors_follow_the_spread_over_trajectories():
    centres = 2000 + np.random.default_rng(1).normal(0, 2, 50)
    frequency = np.arange(1900, 2100, 0.5)
    each = np.exp(-np.square(frequency - centres[:, None]) / 200)
    (error,) = Spectrum(frequency, each.mean(0), each).peak_errors()
    assert error.frequency_cm == pytest.approx(centres.std(ddof=1) / 50**0.5, rel=0.2)
    assert Spectrum(frequency, each[0], each[:1]).peak_errors() is None


@pytest.mark.parametrize(
    ("signals", "interval", "message"),
    [
        ([], INTERVAL, "one signal or more"),
        ([wave(500), wave(500)[:99]], INTERVAL, "of one length"),
        (wave(500), INTERVAL, "16 frames"),
        ([wave(500) * np.nan], INTERVAL, "not finite"),
        ([wave(500)], 0, "must be positive"),
    ],
)
def test_signals_that_give_no_spectrum(signals, interval, message):
    with pytest.raises(InputError, match=message):
        Spectrum.of(signals, interval)
