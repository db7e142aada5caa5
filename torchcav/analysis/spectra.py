"""Spectra of recorded signals, and their peaks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import scipy  # loads its slow submodules on first use
from numpy.typing import ArrayLike, NDArray

from torchcav.analysis.peaks import Noise, Peak, find_lines, least_errors, measured_again
from torchcav.errors import InputError
from torchcav.parameters import Doubles
from torchcav.units import WAVENUMBER

RESOLUTION_CM = 9.0  # as the smoothing of the spectra in Li, JCTC 20, 7016
LEAST_FRAMES = 16
_RESAMPLINGS = 200


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A spectrum: ω² times the Fourier transform of an autocorrelation function.

    Attributes:
        frequency_cm: `[bin]`, in cm⁻¹.
        intensity: `[bin]`, in atomic units.
        by_trajectory: `[trajectory, bin]`, the spectra of which `intensity` is the mean.
        noise: the resolution and the amount of data, from which `peaks` knows what noise can do.
            With None, the spectrum is taken to be exact.

    Example:
        ```python
        time = torch.arange(2000.0) * tc.units.FEMTOSECOND
        signal = torch.cos(2300 * tc.units.WAVENUMBER * time).numpy()
        print(tc.Spectrum.of([signal], tc.units.FEMTOSECOND).peaks())
        ```
    """

    frequency_cm: Doubles
    intensity: Doubles
    by_trajectory: Doubles | None = None
    noise: Noise | None = None

    @classmethod
    def of(
        cls, signals: Iterable[ArrayLike], interval: float, resolution_cm: float = RESOLUTION_CM
    ) -> "Spectrum":
        """Computes the mean spectrum of some signals.

        Args:
            signals: one array `[time]` or `[time, ...]` for each trajectory, all of one length. The
                spectra of the components on any further axes are added.
            interval: the time between frames, in atomic units.
            resolution_cm: the full width of the Gaussian that smooths the spectrum, in cm⁻¹.

        Returns:
            The spectrum, which also keeps that of each trajectory.
        """
        spectra, lengths, components = [], set(), 0.0
        for signal in map(np.atleast_1d, signals):
            columns = signal.reshape(len(signal), -1)
            spectra.append(power_spectra([columns], interval, resolution_cm))
            lengths.add(len(signal))
            components += _moving_components(columns)
        if len(lengths) != 1:
            raise InputError("a spectrum needs one signal or more, all of one length")
        each = np.array([intensity for _, intensity in spectra])
        finest = 2 * math.pi / (lengths.pop() * interval * WAVENUMBER)
        width = max(resolution_cm, finest)
        # A Gaussian averages as many values as a box 1.5 times as wide; the taper discards 10 %.
        noise = Noise(width, components * math.hypot(1.35 * width / finest, 0.8))
        return cls(spectra[0][0], each.mean(0), each, noise)

    def peaks(self, min_height: float = 0.03) -> list[Peak]:
        """Finds the maxima that fall to half height on both sides and that noise cannot explain.

        Ripples on a band are therefore not peaks, and lines that merge above half height count as
        one.

        Args:
            min_height: the height, relative to the tallest peak, below which peaks are left out.

        Returns:
            The peaks by rising frequency, each with `frequency_cm`, `fwhm_cm` and `height`.
        """
        lines, tallest = find_lines(self.frequency_cm, self.intensity, min_height, self.noise)
        return [Peak(line.centre, line.width, line.top / tallest) for line in lines]

    def peak_errors(self, min_height: float = 0.03) -> list[Peak] | None:
        """Estimates the standard errors of `peaks`, by a bootstrap over the trajectories.

        An error is half the range of the central 68 % of the resampled values. A few trajectories
        can agree by chance, so no error is less than what thermal noise must cause.

        Args:
            min_height: as for `peaks`.

        Returns:
            One `Peak` for each peak, whose fields hold the errors. With fewer than two trajectories
                the result is None.
        """
        if self.by_trajectory is None or (count := len(self.by_trajectory)) < 2:
            return None
        lines, tallest = find_lines(self.frequency_cm, self.intensity, min_height, self.noise)
        if not lines:
            return []
        draws = np.random.default_rng(0).multinomial(count, [1 / count] * count, _RESAMPLINGS)
        redrawn = draws @ self.by_trajectory / count
        values = np.array([measured_again(self.frequency_cm, draw, lines) for draw in redrawn])
        tops = values[..., 2]
        tops *= max(line.top for line in lines) / tallest / tops.max(1, keepdims=True)
        low, high = np.percentile(values, (16, 84), axis=0)
        errors = (high - low) / 2 * math.sqrt(count / (count - 1))
        if self.noise:
            errors = np.maximum(errors, least_errors(lines, self.noise))
        return [Peak(*row) for row in errors.tolist()]


def _moving_components(signal: NDArray[np.floating]) -> float:
    """Counts the components of `[time, component]`, each weighted by how much it moves."""
    power = np.diff(signal, axis=0).var(0, dtype=np.float64)
    return float(power.sum() ** 2 / (power @ power)) if power @ power > 0 else 1.0


@dataclass(frozen=True, eq=False)
class Dispersion:
    """The spectra of a row of photon modes.

    Attributes:
        in_plane_cm: `[mode]`, the in-plane frequency l_x Δω_x of each mode, in cm⁻¹.
        mode_frequency_cm: `[mode]`, the frequency of each mode in the empty cavity, in cm⁻¹.
        frequency_cm: `[bin]`, in cm⁻¹.
        intensity: `[mode, bin]`, in atomic units.
    """

    in_plane_cm: Doubles
    mode_frequency_cm: Doubles
    frequency_cm: Doubles
    intensity: Doubles


def power_spectra(
    trajectories: Iterable[NDArray[np.floating]], interval: float, resolution_cm: float
) -> tuple[Doubles, Doubles]:
    """Returns frequencies `[bin]` in cm⁻¹, and periodograms `[..., bin]` times ω².

    The signals are tapered, since slow motion would otherwise leak into a background at all
    frequencies. They are padded with zeros, so that even a short run has bins of under 1 cm⁻¹.

    Args:
        trajectories: signals `[time, ..., component]`. The spectra are summed over the components,
            and averaged over the trajectories.
        interval: the time between frames, in atomic units.
        resolution_cm: the full width of the Gaussian that smooths the result. It is raised to the
            inverse of a trajectory's length, below which side lobes would pass for peaks.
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
        taper = scipy.signal.windows.tukey(frames, 0.2)
        padded = max(frames, int(2 * math.pi / (interval * WAVENUMBER)))
        length = scipy.fft.next_fast_len(padded + 1)
        amplitudes = scipy.fft.rfft((series - series.mean(-1, keepdims=True)) * taper, length)
        total = total + np.square(np.abs(amplitudes)).sum(-2) * (interval / (taper @ taper))
        count += 1
    omega = 2 * math.pi * scipy.fft.rfftfreq(length, interval)
    intensity = omega**2 * total / count
    width = max(resolution_cm * WAVENUMBER, 2 * math.pi / (frames * interval))
    sigma = width / omega[1] / math.sqrt(8 * math.log(2))
    return omega / WAVENUMBER, scipy.ndimage.gaussian_filter1d(intensity, sigma, mode="mirror")
