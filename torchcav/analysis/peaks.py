"""Finds the peaks of a spectrum, and tells them from its noise.

A smoothed spectrum of thermal motion scatters about the true one like the mean of n exponential
random numbers, where n is the number of independent samples under the smoothing. So it is known how
deep a dip and how tall a spike noise can make. What does not stand out is smoothed further.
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
# The chance that noise alone parts one peak from one valley, in a spectrum of so many resolved
# places. With more places there are more ways to pick a peak and two valleys, and the chance of
# each must fall as the cube.
_PAIR_CHANCE, _FEW_PLACES = 0.025, 5
_RIPPLE_CHANCE = 1e-3  # that a ripple rises too high above its band to be taken for one


@dataclass(frozen=True)
class Peak:
    """The midpoint and the full width at half height, and the height relative to the tallest."""

    frequency_cm: float
    fwhm_cm: float
    height: float


class Noise(NamedTuple):
    """How a spectrum was estimated.

    Attributes:
        resolution_cm: the full width of its smoothing.
        samples: the number of independent values that were averaged at each frequency.
    """

    resolution_cm: float
    samples: float

    def smoothed(self, fwhm_cm: float) -> "Noise":
        """After a further Gaussian of this full width."""
        factor = math.hypot(1, fwhm_cm / self.resolution_cm)
        return Noise(factor * self.resolution_cm, factor * self.samples)


class Line(NamedTuple):
    """A peak in the units of its spectrum, with the extra smoothing at which it was measured."""

    centre: float
    width: float
    top: float
    smoothing: float = 0.0


def smoothed(frequency: Doubles, intensity: Doubles, fwhm: float) -> Doubles:
    """The intensity [bin] on an even grid, convolved with a Gaussian of this full width."""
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
    """The peaks of at least `min_height` by rising frequency, and the intensity of height 1."""
    if not (tallest := float(intensity.max())) > 0:
        return [], 1.0
    if noise is None:
        return [m.line for m in _maxima(frequency, intensity, min_height * tallest)], tallest
    lines: list[Line] = []
    for step in count():
        extra = noise.resolution_cm * math.sqrt(2**step - 1)
        curve, left = smoothed(frequency, intensity, extra), noise.smoothed(extra)
        for maximum in _maxima(frequency, curve, min_height * curve.max() / 2):
            if not _stands_out(frequency, curve, maximum, left):
                continue
            new = _without(extra, maximum.line)
            reach = maximum.line.width / 2
            known = [x for x in lines if abs(x.centre - new.centre) < reach + x.width / 2]
            if not known and all(_are_apart(frequency, curve, new, x) for x in lines):
                lines.append(new)
            elif len(known) == 1 and _is_ripple(known[0], new, noise):
                lines[lines.index(known[0])] = new
        if left.samples >= _ENOUGH_SAMPLES or extra > np.ptp(frequency) / 32:
            break
    tallest = max([float(curve.max()), *(line.top for line in lines)])
    return sorted(line for line in lines if line.top >= min_height * tallest), tallest


def measured_again(frequency: Doubles, intensity: Doubles, lines: list[Line]) -> Doubles:
    """The centre, width and top [line, 3] of the nearest peaks in another draw of a spectrum."""
    rows = np.array([line[:3] for line in lines])
    for extra in {line.smoothing for line in lines}:
        own = [n for n, line in enumerate(lines) if line.smoothing == extra]
        curve = smoothed(frequency, intensity, extra)
        maxima = _maxima(frequency, curve, min(lines[n].top for n in own) / 5)
        for n in own if maxima else ():
            near = min((m.line for m in maxima), key=lambda m: abs(m.centre - lines[n].centre))
            rows[n] = _without(extra, near)[:3]
    return rows


def least_errors(lines: list[Line], noise: Noise) -> Doubles:
    """The errors [line, 3] of centre, width and relative height that thermal noise must cause.

    Noise moves each crossing of half height by its size over the slope there. A line that is
    narrower than the smoothing has one random amplitude, and keeps its place and its shape.
    """
    _, width, top, extra = np.array(lines).T
    scatter = (noise.samples * np.hypot(1, extra / noise.resolution_cm)) ** -0.5
    own_width = np.sqrt(np.maximum(width**2 - noise.resolution_cm**2, 0))
    of_height = np.hypot(scatter, scatter[top.argmax()]) * np.where(top < top.max(), top, 0)
    return np.column_stack(
        (0.35 * scatter * own_width, 0.8 * scatter * own_width, of_height / top.max())
    )


def _without(smoothing: float, line: Line) -> Line:
    """The line as it was before this smoothing, if it is a Gaussian."""
    width = math.sqrt(max(line.width**2 - smoothing**2, line.width**2 / 4))
    return Line(line.centre, width, line.top * line.width / width, smoothing)


class _Maximum(NamedTuple):
    line: Line
    valleys: tuple[int, int]  # the deepest bin on each side, before anything taller


def _maxima(frequency: Doubles, curve: Doubles, least: float) -> list[_Maximum]:
    """Those that fall to half height on both sides before they meet a taller one."""
    bins, found = scipy.signal.find_peaks(curve, height=least, prominence=curve / 2)
    from_zero = curve[bins], found["left_bases"], found["right_bases"]
    _, _, *crossings = scipy.signal.peak_widths(curve, bins, prominence_data=from_zero)
    low, high = (np.interp(x, np.arange(len(curve)), frequency) for x in crossings)
    rows = np.column_stack(((low + high) / 2, high - low, curve[bins])).tolist()
    valleys = zip(*from_zero[1:], strict=True)
    return [_Maximum(Line(*row), pair) for row, pair in zip(rows, valleys, strict=True)]


def _stands_out(frequency: Doubles, curve: Doubles, maximum: _Maximum, noise: Noise) -> bool:
    """Whether the valleys on both sides are deeper than noise makes them."""
    line, (left, right) = maximum
    alike = (curve > line.top / 10) & (curve < line.top * 3)  # where noise could have made it
    span = np.count_nonzero(alike) * (frequency[1] - frequency[0])
    chance = _PAIR_CHANCE / max(1, span / noise.resolution_cm / _FEW_PLACES) ** 3
    ratio = scipy.special.fdtri(2 * noise.samples, 2 * noise.samples, 1 - chance)
    return bool(line.top > ratio * max(curve[left], curve[right]))


def _are_apart(frequency: Doubles, curve: Doubles, new: Line, old: Line) -> bool:
    """Whether a deep valley parts them. Each smoothing can make another ripple the tallest."""
    low, high = np.searchsorted(frequency, sorted((new.centre, old.centre)))
    valley = curve[low : high + 1].min()
    return bool(valley < new.top / 2 and (old.top > 2 * new.top or valley < old.top / 4))


def _is_ripple(fine: Line, band: Line, noise: Noise) -> bool:
    """Whether `fine` is only the tallest ripple of `band`, which was found with more smoothing."""
    resolution = noise.smoothed(band.smoothing).resolution_cm
    if resolution > band.width / (2 if band.width > 1.5 * fine.width else 4):
        return False  # the band has the shape of the smoothing
    resolution, samples = noise.smoothed(fine.smoothing)
    chance = _RIPPLE_CHANCE * min(1, resolution / band.width)
    return bool(fine.top < band.top * scipy.special.gammaincinv(samples, 1 - chance) / samples)
