"""Divides the measured absorption of a liquid into bands, each with its shape."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy
import torch
from torch import Tensor

from torchcav.analysis.absorption import Absorption
from torchcav.analysis.peaks import Line, find_lines
from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.parameters import Doubles
from torchcav.units import WAVENUMBER

_LOWEST_PEAK = 3e-3  # of the tallest
_LOWEST_OVERTONE = 0.1  # a lower peak with no harmonic line is part of another band's shape
_HESSIAN_ERROR = 0.07  # of a band's strength, since anharmonicity moves some between bands
_FAINTEST_BIN = 1e-8  # of its band's strength


@dataclass(frozen=True, eq=False)
class LineShape:
    """One band as many lines, in atomic units. They move and scale with the band.

    Attributes:
        offset: [line], from the band's frequency.
        share: [line], of the band's strength. These add up to 1.
        width: the full width at half height, with a spectrum's usual smoothing.
        height: of the peak, relative to the tallest band.
    """

    offset: Doubles
    share: Doubles
    width: float
    height: float

    def susceptibility(self, frequency: Tensor, square: Tensor) -> Tensor:
        """Σ share / ((frequency + offset)² − square), with first derivatives in both arguments.

        Args:
            frequency: [], that of the band.
            square: [point], complex squared frequencies.
        """
        lines = frequency.detach() + frequency.new_tensor(self.offset)
        share = frequency.new_tensor(self.share)
        weights = torch.stack((share, -2 * lines * share), 1).to(square.dtype)
        tracked = frequency.requires_grad or square.requires_grad
        values, slopes = [], []
        for part in square.detach().split(max(1, 2**16 // len(lines))):
            inverse = (lines.square() - part[:, None]).reciprocal_()
            values.append(inverse @ weights[:, 0])
            if tracked:
                slopes.append(inverse.square_() @ weights)
        if not tracked:
            return torch.cat(values)
        by_square, by_frequency = torch.cat(slopes).T
        change = (square - square.detach()) * by_square
        return torch.cat(values) + change + (frequency - frequency.detach()) * by_frequency


def valleys(frequency: Doubles, curve: Doubles, centres: Doubles) -> list[int]:
    """The lowest bin between each two neighbouring centres."""
    places = np.searchsorted(frequency, centres)
    return [int(a + curve[a : b + 1].argmin()) for a, b in pairwise(places)]


def divide(
    measured: Absorption, lines: Doubles, strengths: Doubles
) -> tuple[Doubles, Doubles, list[LineShape]]:
    """The frequency, strength and shape of each peak of the absorption.

    Args:
        lines, strengths: [line], the harmonic ones. The bands' strengths add up to the same total.
    """
    frequency_cm, curve, noise = measured.as_spectrum(RESOLUTION_CM)
    # A band that reaches down to zero frequency must fall to half height too.
    found, tallest = find_lines(
        np.append(-frequency_cm[1], frequency_cm), np.append(0, curve), _LOWEST_PEAK, noise
    )
    peaks = []
    for peak in sorted([*found, *_shoulders(frequency_cm, curve, found)]):
        centre, width = peak.centre * WAVENUMBER, peak.width * WAVENUMBER
        near = strengths[abs(lines - centre) < width / 2 + 2 * _reach(centre)].sum()
        own = measured.strength[abs(measured.frequency - centre) < width].sum()
        if near > own / 5 or peak.top > _LOWEST_OVERTONE * tallest:
            peaks.append((centre, width, peak.top / tallest))
    if not peaks:
        return np.zeros(0), np.zeros(0), []
    centres = np.array(peaks)[:, 0]
    edges = [0, *valleys(measured.frequency, curve, centres), len(curve)]
    # Among the harmonic lines, an edge lies as far from the taller of its bands as it does here.
    taller = [max(pair, key=lambda peak: peak[2])[0] for pair in pairwise(peaks)]
    cuts = measured.frequency[edges[1:-1]] - [_shift(x, lines, strengths) for x in taller]
    places = dict(zip(edges, (-math.inf, *cuts, math.inf), strict=True))
    strength = _calibrated(measured, places, lines, strengths)
    totals, shapes = [], []
    for (centre, width, height), (start, stop) in zip(peaks, pairwise(edges), strict=True):
        totals.append(strength[start:stop].sum())
        bins = start + np.flatnonzero(strength[start:stop] > _FAINTEST_BIN * totals[-1])
        share = strength[bins] / strength[bins].sum()
        scale = totals[-1] / measured.strength[start:stop].sum()
        shapes.append((measured.frequency[bins] - centre, share, width, height * scale))
    tallest = max(shape[3] for shape in shapes)
    return centres, np.array(totals), [LineShape(*x[:3], x[3] / tallest) for x in shapes]


def _shoulders(frequency: Doubles, curve: Doubles, peaks: list[Line]) -> list[Line]:
    """Clear maxima beside the peaks, which do not quite fall to half height on both sides.

    A longer run may well show them as peaks. They are measured half way down to their valley.
    """
    bins, _ = scipy.signal.find_peaks(curve, 0.05 * curve.max(), prominence=0.35 * curve)
    crossings = scipy.signal.peak_widths(curve, bins)[2:]
    low, high = (np.interp(x, np.arange(len(curve)), frequency) for x in crossings)
    found = map(Line, (low + high) / 2, high - low, curve[bins])
    return [x for x in found if all(abs(x.centre - p.centre) > p.width for p in peaks)]


def _reach(frequency: float) -> float:
    """How far anharmonicity commonly moves a band of this frequency."""
    return 15 * WAVENUMBER + 0.015 * frequency


def _shift(centre: float, lines: Doubles, strengths: Doubles) -> float:
    """Of a measured band, from the median of the harmonic lines within reach."""
    near = abs(lines - centre) < 1.5 * _reach(centre)
    if not strengths[near].sum() > 0:
        return 0.0
    order = lines[near].argsort()
    below = strengths[near][order].cumsum()
    return float(centre - lines[near][order][np.searchsorted(below, below[-1] / 2)])


def _calibrated(
    measured: Absorption, edges: dict[int, float], lines: Doubles, strengths: Doubles
) -> Doubles:
    """The measured strength [bin], scaled between two edges to the harmonic strength there.

    A short run gives the strength of a narrow band to some 10 %, and the Hessian does better. But
    an edge is given up if harmonic lines lie so near that they could belong to either side, or if
    the run contradicts the Hessian on one side of it.

    Args:
        edges: the bins that bound the bands, each with its frequency among the harmonic lines.
    """

    def harmonic(start: int, stop: int, move: float = 0) -> float:
        low, high = edges[start], edges[stop]
        high += move * _reach(high) / 5 if move else 0
        return float(strengths[(lines >= low) & (lines < high)].sum())

    def error(start: int, stop: int) -> float:
        relative = math.hypot(measured.relative_error(slice(start, stop)), _HESSIAN_ERROR)
        return relative * max(measured.strength[start:stop].sum(), harmonic(start, stop))

    def miss(start: int, stop: int) -> float:
        return abs(measured.strength[start:stop].sum() - harmonic(start, stop)) / error(start, stop)

    def doubt(start: int, edge: int, stop: int) -> float:
        """Above 1, the two sides are better taken together."""
        unsure = (harmonic(0, edge, 1) - harmonic(0, edge, -1)) / 2
        explained = max(miss(start, edge), miss(edge, stop)) / max(3.5, miss(start, stop))
        return max(unsure / min(error(start, edge), error(edge, stop)), explained)

    kept = list(edges)
    while doubtful := [
        b for a, b, c in zip(kept, kept[1:], kept[2:], strict=False) if doubt(a, b, c) > 1
    ]:
        # Strength passes most easily between the bands that overlap most.
        kept.remove(max(doubtful, key=lambda edge: measured.strength[edge]))
    strength = measured.strength.copy()
    for start, stop in pairwise(kept):
        strength[start:stop] *= harmonic(start, stop) / strength[start:stop].sum()
    return strength
