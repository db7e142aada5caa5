"""Finds the peaks of a spectrum, and tells them from its noise.

A smoothed spectrum of thermal motion scatters about the true one like the mean of n exponential
random numbers, where n is the number of independent samples under the smoothing. That tells how
deep a dip and how tall a spike noise can make. Where nothing stands out from the noise, the
spectrum is smoothed further and searched again.
"""

import math
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
import scipy

from torchcav.parameters import Doubles

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))  # of a Gaussian
_ENOUGH_SAMPLES = 400  # with a noise of 5 %, no further smoothing is needed
_PAIR_CHANCE, _FEW_PLACES = 0.025, 5  # the significance level of `_noise_ratio`
_RIPPLE_CHANCE = 1e-3  # the chance that a ripple is mistaken for a line on top of its band


@dataclass(frozen=True)
class Peak:
    """One peak of a spectrum.

    Attributes:
        frequency_cm: the midpoint between its two crossings of half height, in cm⁻¹.
        fwhm_cm: its full width at half height, in cm⁻¹.
        height: its height, relative to the tallest peak.
    """

    frequency_cm: float
    fwhm_cm: float
    height: float


class Noise(NamedTuple):
    """The smoothing and the amount of data behind a spectrum, which together set its noise.

    Attributes:
        resolution_cm: the full width of the smoothing, in cm⁻¹.
        samples: the number of independent values that were averaged at each frequency.
    """

    resolution_cm: float
    samples: float

    def smoothed(self, fwhm_cm: float) -> "Noise":
        """Returns the noise after further smoothing by a Gaussian of this full width."""
        factor = math.hypot(1, fwhm_cm / self.resolution_cm)
        return Noise(factor * self.resolution_cm, factor * self.samples)


class Line(NamedTuple):
    """A peak in the units of its spectrum, with the extra smoothing at which it was measured."""

    centre: float
    width: float
    top: float
    smoothing: float = 0.0


def smoothed(frequency: Doubles, intensity: Doubles, fwhm: float) -> Doubles:
    """Convolves an intensity `[bin]` on an even grid with a Gaussian of this full width."""
    if not fwhm:
        return intensity
    sigma = fwhm / (frequency[1] - frequency[0]) / FWHM_PER_SIGMA
    reach = math.ceil(5 * sigma)
    kernel = scipy.signal.windows.gaussian(2 * reach + 1, sigma)
    padded = np.pad(intensity, reach, mode="reflect")
    return np.abs(scipy.signal.fftconvolve(padded, kernel / kernel.sum(), mode="valid"))


def find_lines(
    frequency: Doubles, intensity: Doubles, min_height: float, noise: Noise | None
) -> tuple[list[Line], float]:
    """Returns the peaks by rising frequency, and the intensity that counts as a height of 1.

    Peaks below the relative height `min_height` are left out. If `noise` is None, the spectrum is
    taken to be exact.
    """
    if not (tallest := float(intensity.max())) > 0:
        return [], 1.0
    if noise is None:
        return list(_maxima(frequency, intensity, min_height * tallest)), tallest
    lines: list[Line] = []
    for step in count():
        extra = noise.resolution_cm * math.sqrt(2**step - 1)
        curve, left = smoothed(frequency, intensity, extra), noise.smoothed(extra)
        valleys = _maxima(frequency, curve, min_height * curve.max() / 2)
        for line in sorted(valleys, key=lambda x: -x.top):  # so no faint line displaces a tall one
            if not line.top > _noise_ratio(frequency, curve, line.top, left) * valleys[line]:
                continue
            new, reach = _deconvolved(extra, line), line.width / 2
            overlaps = [x for x in lines if abs(x.centre - new.centre) < reach + x.width / 2]
            if not overlaps and all(_are_apart(frequency, curve, new, x) for x in lines):
                lines.append(new)
            elif len(overlaps) == 1 and _is_ripple(overlaps[0], new, noise):
                lines[lines.index(overlaps[0])] = new
        if left.samples >= _ENOUGH_SAMPLES or extra > np.ptp(frequency) / 32:
            break
    tallest = max([float(curve.max()), *(line.top for line in lines)])
    return sorted(line for line in lines if line.top >= min_height * tallest), tallest


def measured_again(frequency: Doubles, intensity: Doubles, lines: list[Line]) -> Doubles:
    """Measures known lines in a resampled spectrum, each at its nearest maximum.

    Returns their centres, widths and tops as `[line, 3]`.
    """
    rows = np.array([line[:3] for line in lines])
    for extra in {line.smoothing for line in lines}:
        own = [n for n, line in enumerate(lines) if line.smoothing == extra]
        curve = smoothed(frequency, intensity, extra)
        maxima = _maxima(frequency, curve, min(lines[n].top for n in own) / 5)
        for n in own if maxima else ():
            near = min(maxima, key=lambda maximum: abs(maximum.centre - lines[n].centre))
            rows[n] = _deconvolved(extra, near)[:3]
    return rows


def least_errors(lines: list[Line], noise: Noise) -> Doubles:
    """Returns the errors `[line, 3]` of centre, width and height that thermal noise must cause.

    Noise moves each crossing of half height by its size divided by the slope there. A line that is
    narrower than the smoothing has one random amplitude, and keeps its place and its shape.
    """
    _, width, top, extra = np.array(lines).T
    scatter = (noise.samples * np.hypot(1, extra / noise.resolution_cm)) ** -0.5
    own_width = np.sqrt(np.maximum(width**2 - noise.resolution_cm**2, 0))
    of_height = np.hypot(scatter, scatter[top.argmax()]) * np.where(top < top.max(), top, 0)
    of_width = scatter * own_width
    return np.column_stack((0.35 * of_width, 0.8 * of_width, of_height / top.max()))


def _deconvolved(smoothing: float, line: Line) -> Line:
    """Returns the line as it was before this smoothing, assuming that it is a Gaussian."""
    width = math.sqrt(max(line.width**2 - smoothing**2, line.width**2 / 4))
    return Line(line.centre, width, line.top * line.width / width, smoothing)


def _maxima(frequency: Doubles, curve: Doubles, least: float) -> dict[Line, float]:
    """Finds the maxima above `least` that fall to half height before they meet a taller one.

    Each is mapped to the intensity in the shallower of the valleys on its two sides.
    """
    bins, found = scipy.signal.find_peaks(curve, height=least, prominence=curve / 2)
    from_zero = curve[bins], found["left_bases"], found["right_bases"]
    _, _, *crossings = scipy.signal.peak_widths(curve, bins, prominence_data=from_zero)
    low, high = (np.interp(x, np.arange(len(curve)), frequency) for x in crossings)
    rows = np.column_stack(((low + high) / 2, high - low, curve[bins])).tolist()
    valleys = np.maximum(curve[found["left_bases"]], curve[found["right_bases"]])
    return {Line(*row): valley for row, valley in zip(rows, valleys, strict=True)}


def _noise_ratio(frequency: Doubles, curve: Doubles, top: float, noise: Noise) -> float:
    """Returns the ratio of peak to valley that noise alone rarely exceeds, by an F-test.

    The significance level holds for a spectrum with a few resolved places. With more places there
    are more ways to pick a peak and two valleys, so the level falls as the cube of their number.
    """
    alike = (curve > top / 10) & (curve < top * 3)  # where noise could have made this peak
    span = np.count_nonzero(alike) * (frequency[1] - frequency[0])
    chance = _PAIR_CHANCE / max(1, span / noise.resolution_cm / _FEW_PLACES) ** 3
    return float(scipy.special.fdtri(2 * noise.samples, 2 * noise.samples, 1 - chance))


def _are_apart(frequency: Doubles, curve: Doubles, new: Line, old: Line) -> bool:
    """Tells whether a deep valley separates two lines.

    They might otherwise be one band, in which each smoothing made another ripple the tallest.
    """
    low, high = np.searchsorted(frequency, sorted((new.centre, old.centre)))
    valley = curve[low : high + 1].min()
    return bool(valley < new.top / 2 and (old.top > 2 * new.top or valley < old.top / 4))


def _is_ripple(fine: Line, band: Line, noise: Noise) -> bool:
    """Tells whether `fine` is only the tallest ripple of `band`, found with more smoothing."""
    resolution = noise.smoothed(band.smoothing).resolution_cm
    if resolution > band.width / (2 if band.width > 1.5 * fine.width else 4):
        return False  # the band has the shape of the smoothing
    resolution, samples = noise.smoothed(fine.smoothing)
    chance = _RIPPLE_CHANCE * min(1, resolution / band.width)
    return bool(fine.top < band.top * scipy.special.gammaincinv(samples, 1 - chance) / samples)
