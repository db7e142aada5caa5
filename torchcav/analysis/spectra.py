"""Spectra of recorded signals, and their peaks."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import numpy as np
import scipy  # loads its slow submodules on first use
from numpy.typing import ArrayLike, NDArray

from torchcav.errors import InputError
from torchcav.units import WAVENUMBER

Doubles = NDArray[np.float64]

RESOLUTION_CM = 9.0  # as the smoothing of the spectra in Li, JCTC 20, 7016
LEAST_FRAMES = 16
_RESAMPLINGS = 200


@dataclass(frozen=True)
class Peak:
    """The midpoint and the full width at half height, and the height relative to the tallest."""

    frequency_cm: float
    fwhm_cm: float
    height: float


@dataclass(frozen=True, eq=False)
class Spectrum:
    """ω² times the Fourier transform of an autocorrelation function.

    Attributes:
        frequency_cm: [bin], in cm⁻¹.
        intensity: [bin], in atomic units.
        by_trajectory: [trajectory, bin], the spectra of which `intensity` is the mean.
    """

    frequency_cm: Doubles
    intensity: Doubles
    by_trajectory: Doubles | None = None

    @classmethod
    def of(
        cls, signals: Iterable[ArrayLike], interval: float, resolution_cm: float = RESOLUTION_CM
    ) -> "Spectrum":
        """From one signal for each trajectory.

        Args:
            signals: each [time] or [time, ...]. The spectra of further axes are added.
            interval: the time between frames, in atomic units.
        """
        spectra, lengths = [], set()
        for signal in map(np.atleast_1d, signals):
            spectra.append(
                power_spectra([signal.reshape(len(signal), -1)], interval, resolution_cm)
            )
            lengths.add(len(signal))
        if len(lengths) != 1:
            raise InputError("a spectrum needs one signal or more, all of one length")
        each = np.array([intensity for _, intensity in spectra])
        return cls(spectra[0][0], each.mean(0), each)

    def peaks(self, min_height: float = 0.03) -> list[Peak]:
        """The maxima that fall to half height on both sides before meeting a taller one.

        So ripples on a band are no peaks, and lines that merge above half height count as one.
        """
        if not self.intensity.max() > 0:
            return []
        heights = self.intensity / self.intensity.max()
        bins, found = scipy.signal.find_peaks(heights, height=min_height, prominence=heights / 2)
        from_zero = heights[bins], found["left_bases"], found["right_bases"]
        _, _, *crossings = scipy.signal.peak_widths(heights, bins, prominence_data=from_zero)
        low, high = (np.interp(x, np.arange(len(heights)), self.frequency_cm) for x in crossings)
        rows = np.column_stack(((low + high) / 2, high - low, heights[bins]))
        return [Peak(*row) for row in rows.tolist()]

    def peak_errors(self, min_height: float = 0.03) -> list[Peak] | None:
        """The standard errors of each field of `peaks`, or None without two trajectories.

        Trajectories are redrawn at random, and an error is half of the central 68 % of the values.
        """
        if self.by_trajectory is None or (count := len(self.by_trajectory)) < 2:
            return None
        peaks = self.peaks(min_height)
        draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLINGS)
        if not peaks:
            return []
        values = []
        for intensity in draws @ self.by_trajectory:
            redrawn = Spectrum(self.frequency_cm, intensity).peaks(min_height / 3) or peaks
            found = np.array(list(map(astuple, redrawn)))
            values.append([found[np.abs(found[:, 0] - p.frequency_cm).argmin()] for p in peaks])
        low, high = np.percentile(values, (16, 84), axis=0)
        return [Peak(*row) for row in ((high - low) / 2 * math.sqrt(count / (count - 1))).tolist()]


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The spectra of a row of photon modes.

    Attributes:
        in_plane_cm: [mode], l_x Δω_x in cm⁻¹.
        mode_frequency_cm: [mode], the frequency of each mode in the empty cavity.
        frequency_cm: [bin].
        intensity: [mode, bin], in atomic units.
    """

    in_plane_cm: Doubles
    mode_frequency_cm: Doubles
    frequency_cm: Doubles
    intensity: Doubles


def power_spectra(
    trajectories: Iterable[NDArray[np.floating]], interval: float, resolution_cm: float
) -> tuple[Doubles, Doubles]:
    """Frequencies [bin] in cm⁻¹ and spectra [..., bin], averaged over trajectories.

    Args:
        trajectories: signals [time, ..., component]; the components' spectra are added.
        interval: the time between frames, in atomic units.
        resolution_cm: the full width of the Gaussian that smooths the result. It is raised to
            the inverse of a trajectory's length, below which side lobes would pass for peaks.
    """
    if not 0 <= resolution_cm <= 1000:
        raise InputError(f"the resolution must be from 0 to 1000 cm^-1, got {resolution_cm}")
    if not 0 < interval < math.inf:
        raise InputError(f"the time between frames must be positive, got {interval}")
    total, count = np.zeros(()), 0
    for trajectory in trajectories:
        frames = len(trajectory)
        if frames < LEAST_FRAMES:
            raise InputError(f"a spectrum needs {LEAST_FRAMES} frames or more, got {frames}")
        if not np.isfinite(trajectory).all():
            raise InputError("a signal holds a number that is not finite")
        series = np.moveaxis(trajectory, 0, -1).astype(np.float64, order="C")
        # Without the taper, slow motion leaks everywhere, and ω² makes a background of it.
        taper = scipy.signal.windows.tukey(frames, 0.2)
        # Padding with zeros gives even a short run bins of under 1 cm⁻¹.
        length = scipy.fft.next_fast_len(
            max(frames, int(2 * math.pi / (interval * WAVENUMBER))) + 1
        )
        amplitudes = scipy.fft.rfft((series - series.mean(-1, keepdims=True)) * taper, length)
        total = total + np.square(np.abs(amplitudes)).sum(-2) * (interval / (taper @ taper))
        count += 1
    omega = 2 * math.pi * scipy.fft.rfftfreq(length, interval)
    intensity = omega**2 * total / count
    width = max(resolution_cm * WAVENUMBER, 2 * math.pi / (frames * interval))
    sigma = width / omega[1] / math.sqrt(8 * math.log(2))
    return omega / WAVENUMBER, scipy.ndimage.gaussian_filter1d(intensity, sigma, mode="mirror")
