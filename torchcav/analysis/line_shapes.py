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

_LOWEST_PEAK = 3e-3  # relative to the tallest peak
_LOWEST_OVERTONE = 0.1  # a lower peak with no harmonic line is part of another band's shape
_HESSIAN_ERROR = 0.07  # relative, since anharmonicity moves some strength between bands
_FAINTEST_BIN = 1e-8  # relative to the strength of the bin's band


@dataclass(frozen=True, eq=False)
class LineShape:
    """The shape of one band, as a set of lines that move and scale with the band.

    Attributes:
        offset: `[line]`, the distance of each line from the band's frequency, in atomic units.
        share: `[line]`, each line's fraction of the band's strength. These add up to 1.
        width: the full width at half height in atomic units, with a spectrum's usual smoothing.
        height: the height of the band's peak, relative to the tallest band.
    """

    offset: Doubles
    share: Doubles
    width: float
    height: float

    def susceptibility(self, frequency: Tensor, square: Tensor) -> Tensor:
        """Returns Σ share / ((frequency + offset)² − square), with first derivatives only.

        Args:
            frequency: `[]`, the frequency of the band.
            square: `[point]`, the complex squared frequencies at which the sum is wanted.
        """
        lines = frequency.detach() + frequency.new_tensor(self.offset)
        share = frequency.new_tensor(self.share)
        weights = torch.stack((share, -2 * lines * share), 1).to(square.dtype)
        tracked = frequency.requires_grad or square.requires_grad
        values, derivatives = [], []
        for part in square.detach().split(max(1, 2**16 // len(lines))):
            inverse = (lines.square() - part[:, None]).reciprocal_()
            values.append(inverse @ weights[:, 0])
            if tracked:
                derivatives.append(inverse.square_() @ weights)
        if not tracked:
            return torch.cat(values)
        by_square, by_frequency = torch.cat(derivatives).T
        change = (square - square.detach()) * by_square
        return torch.cat(values) + change + (frequency - frequency.detach()) * by_frequency


def valleys(frequency: Doubles, curve: Doubles, centres: Doubles) -> list[int]:
    """Returns the index of the curve's lowest bin between each two neighbouring centres."""
    places = np.searchsorted(frequency, centres)
    return [int(a + curve[a : b + 1].argmin()) for a, b in pairwise(places)]


def divide(
    measured: Absorption, lines: Doubles, strengths: Doubles
) -> tuple[Doubles, Doubles, list[LineShape]]:
    """Divides an absorption at its valleys into bands: their frequencies, strengths and shapes.

    Args:
        measured: the absorption of the liquid.
        lines: `[line]`, the harmonic frequencies, in atomic units.
        strengths: `[line]`, the harmonic strengths. The bands' strengths add up to the same total.
    """
    frequency_cm, curve, noise = measured.as_spectrum(RESOLUTION_CM)
    # A zero below the first bin lets a band that reaches zero frequency fall to half height.
    padded = np.append(-frequency_cm[1], frequency_cm), np.append(0, curve)
    found, tallest = find_lines(*padded, _LOWEST_PEAK, noise)
    peaks = []
    for peak in sorted([*found, *_shoulders(frequency_cm, curve, found)]):
        centre, width = peak.centre * WAVENUMBER, peak.width * WAVENUMBER
        near = strengths[abs(lines - centre) < width / 2 + 2 * _anharmonic_range(centre)].sum()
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
    """Returns the clear maxima beside the peaks that do not fall to half height on both sides.

    A longer run may well show them as peaks. Their width is measured half way down to their valley.
    """
    bins, _ = scipy.signal.find_peaks(curve, 0.05 * curve.max(), prominence=0.35 * curve)
    crossings = scipy.signal.peak_widths(curve, bins)[2:]
    low, high = (np.interp(x, np.arange(len(curve)), frequency) for x in crossings)
    found = map(Line, (low + high) / 2, high - low, curve[bins])
    return [x for x in found if all(abs(x.centre - p.centre) > p.width for p in peaks)]


def _anharmonic_range(frequency: float) -> float:
    """Returns how far anharmonicity commonly moves a band of this frequency."""
    return 15 * WAVENUMBER + 0.015 * frequency


def _shift(centre: float, lines: Doubles, strengths: Doubles) -> float:
    """Returns how far a measured band lies from the median of the harmonic lines near it."""
    near = abs(lines - centre) < 1.5 * _anharmonic_range(centre)
    if not strengths[near].sum() > 0:
        return 0.0
    order = lines[near].argsort()
    below = strengths[near][order].cumsum()
    return float(centre - lines[near][order][np.searchsorted(below, below[-1] / 2)])


def _calibrated(
    measured: Absorption, edges: dict[int, float], lines: Doubles, strengths: Doubles
) -> Doubles:
    """Returns the measured strength `[bin]`, scaled band by band to the harmonic strength.

    A short run gives the strength of a narrow band only to some 10 %, and the Hessian does better.
    Two neighbouring bands are scaled together if harmonic lines lie so near their common edge that
    they could belong to either, or if the run contradicts the Hessian on one side of that edge.

    Args:
        measured: the absorption of the liquid.
        edges: maps each bin that bounds a band to its frequency among the harmonic lines.
        lines: `[line]`, the harmonic frequencies.
        strengths: `[line]`, the harmonic strengths.
    """

    def harmonic(start: int, stop: int, move: float = 0) -> float:
        return float(strengths[(lines >= edges[start]) & (lines < edges[stop] + move)].sum())

    def error(start: int, stop: int) -> float:
        relative = math.hypot(measured.relative_error(slice(start, stop)), _HESSIAN_ERROR)
        return relative * max(measured.strength[start:stop].sum(), harmonic(start, stop))

    def disagreement(start: int, stop: int) -> float:
        return abs(measured.strength[start:stop].sum() - harmonic(start, stop)) / error(start, stop)

    def doubt(start: int, edge: int, stop: int) -> float:
        """Returns a number that exceeds 1 if the bands beside `edge` should be scaled together."""
        for a, b in ((start, edge), (edge, stop)):
            if harmonic(a, b) < measured.strength[a:b].sum() / 10:  # scaling would erase this band
                return math.inf
        move = _anharmonic_range(edges[edge]) / 5
        unsure = (harmonic(0, edge, move) - harmonic(0, edge, -move)) / 2
        explained = max(disagreement(start, edge), disagreement(edge, stop)) / max(
            3.5, disagreement(start, stop)
        )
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
