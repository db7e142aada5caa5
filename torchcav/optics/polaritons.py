"""Reads polaritons off the transmission of a cell, and fits the cell to a measured spectrum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch

from torchcav.errors import InputError
from torchcav.optics.materials import Material
from torchcav.optics.mirrors import Mirrors
from torchcav.parameters import Doubles
from torchcav.units import MICROMETRE

_CENTIMETRE = 1e4 * MICROMETRE
_PROMINENCE = 0.15  # A peak must stand out from its surroundings by this share of its height.
_REACH = 0.6  # Polaritons are sought this many free spectral ranges to each side of their band.
_MOST_UNEQUAL = 10.0  # the ratio of the heights of two polaritons at resonance
_TUNING_STEPS, _AT_ONCE = (121, 21), 2**17
_FIT_FACTOR = 1.5  # The fitted distance lies within this factor of the given one.
_FIT_STEPS_PER_ORDER, _FIT_POINTS, _FIT_CANDIDATES = 48, 1500, 6
_LEAST_K = 1e-4


class TransmissionPeak(NamedTuple):
    """A maximum of the transmission, with its full width at half height.

    If it does not fall that far on both sides, the width is that at half of its prominence.
    """

    frequency_cm: float
    fwhm_cm: float
    transmission: float


class Splitting(NamedTuple):
    """The two polaritons of a band where they are closest, and the distance in bohr for that."""

    lower: TransmissionPeak
    upper: TransmissionPeak
    distance: float

    @property
    def size_cm(self) -> float:
        """The Rabi splitting, in cm⁻¹."""
        return self.upper.frequency_cm - self.lower.frequency_cm


class Fit(NamedTuple):
    """The mirror distance that fits a measured spectrum best.

    Attributes:
        distance: in bohr.
        scale: the factor on the computed transmittance that was fitted with it.
        explained: the share of the measured spectrum's variance that the fit explains.
        rival: another distance, in bohr, that fits nearly as well, or None.
    """

    distance: float
    scale: float
    explained: float
    rival: float | None


def find_peaks(frequency_cm: Doubles, transmitted: Doubles) -> list[TransmissionPeak]:
    """Returns the maxima of a transmittance on an even grid, by rising frequency."""
    places, found = scipy.signal.find_peaks(transmitted, prominence=0)
    heights, prominences = transmitted[places], found["prominences"]
    kept = (prominences > _PROMINENCE * heights) & (heights > 1e-12)
    depths = np.where(prominences > heights / 2, heights, prominences)
    places, bases = (
        places[kept],
        (x[kept] for x in (depths, found["left_bases"], found["right_bases"])),
    )
    step = frequency_cm[1] - frequency_cm[0]
    widths = step * scipy.signal.peak_widths(transmitted, places, 0.5, tuple(bases))[0]
    # The inverse of a Lorentzian is a parabola, whose vertex lies between the points of the grid.
    before, top, after = (1 / transmitted[places + n].clip(1e-100) for n in (-1, 0, 1))
    shifts = (before - after) / (2 * (before - 2 * top + after)).clip(1e-300)
    rows = np.column_stack((frequency_cm[places] + step * shifts, widths, transmitted[places]))
    return [TransmissionPeak(*row) for row in rows.tolist()]


class FilledCell:
    """A cell with its liquid, seen in one polarization on an even grid of frequencies in cm⁻¹."""

    def __init__(
        self, mirrors: Mirrors, liquid: Material, frequency_cm: Doubles, polarization: str
    ) -> None:
        self.mirrors, self.liquid, self.polarization = mirrors, liquid, polarization
        self.frequency_cm = frequency_cm
        self._index = liquid.index(frequency_cm).numpy()
        self._typical_index = float(np.median(self._index.real))

    @torch.no_grad()
    def spectra(
        self, angle_deg: float, frequency_cm: Doubles | None = None
    ) -> tuple[Doubles, Doubles]:
        """Returns the transmittance and the reflectance at one angle, each `[frequency]`."""
        at = self.frequency_cm if frequency_cm is None else frequency_cm
        transmitted, reflected = self.mirrors(self.liquid, at, angle_deg, self.polarization)
        return transmitted.numpy(), reflected.numpy()

    def free_spectral_range_cm(self) -> float:
        """Returns the spacing of the orders between ideal mirrors, in cm⁻¹."""
        return _CENTIMETRE / (2 * self._typical_index * self.mirrors.distance.item())

    def band_cm(self, limits: tuple[float, float] | None = None) -> float | None:
        """Returns where the liquid absorbs most within `limits`, or None if it is clear there.

        Without limits, the search is within half an order of the mirrors' `order`, if they have
        one, and otherwise everywhere.
        """
        if limits is None and (order := self.mirrors.order):
            spacing = self.free_spectral_range_cm()
            limits = (order - 0.5) * spacing, (order + 0.5) * spacing
        low, high = limits or (0.0, math.inf)
        inside = (self.frequency_cm >= low) & (self.frequency_cm <= high)
        best = int((self.frequency_cm * np.square(self._index).imag * inside).argmax())
        clear = not inside[best] or self._index[best].imag < _LEAST_K
        return None if clear else float(self.frequency_cm[best])

    def polaritons(
        self, peaks: list[TransmissionPeak], band_cm: float
    ) -> tuple[TransmissionPeak, TransmissionPeak] | None:
        """Returns the tallest of the peaks just below a band and just above it, or None."""
        reach = _REACH * min(self.free_spectral_range_cm(), band_cm)
        sides = [[x for x in peaks if 0 < s * (x.frequency_cm - band_cm) < reach] for s in (-1, 1)]
        if not all(sides):
            return None
        lower, upper = (max(side, key=lambda peak: peak.transmission) for side in sides)
        return lower, upper

    def rabi_splitting(self, band_cm: float, angle_deg: float) -> Splitting | None:
        """Tunes the distance through the nearest resonance, and finds where the peaks are closest.

        The result is None if the band never splits the transmission into two similar peaks.
        """
        near = abs(self.frequency_cm - band_cm) < min(self.free_spectral_range_cm(), band_cm)
        if near.sum() < 3:
            return None
        frequency, best = self.frequency_cm[near], None
        half_wave = _CENTIMETRE / (2 * self._typical_index * band_cm)
        centre, reach = self.mirrors.distance.item(), 0.55 * half_wave
        for steps in _TUNING_STEPS:
            distances = np.linspace(max(centre - reach, half_wave / 3), centre + reach, steps)
            curves = self._transmittances(distances, frequency, angle_deg)
            for distance, curve in zip(distances.tolist(), curves, strict=True):
                if pair := self.polaritons(find_peaks(frequency, curve), band_cm):
                    weaker, stronger = sorted(peak.transmission for peak in pair)
                    found = Splitting(*pair, distance)
                    if stronger < _MOST_UNEQUAL * weaker and not (
                        best and best.size_cm <= found.size_cm
                    ):
                        best = found
            if best is None:
                return None
            centre, reach = best.distance, 2 * reach / (steps - 1)
        return best

    def splitting_error(
        self, versions: Sequence[Material], band_cm: float, angle_deg: float
    ) -> float | None:
        """Returns the standard error of the Rabi splitting, from a jackknife of the liquid.

        It is None if there are no such `versions`, and infinite if one of them shows no splitting.
        """
        cells = (
            FilledCell(self.mirrors, x, self.frequency_cm, self.polarization) for x in versions
        )
        found = [cell.rabi_splitting(band_cm, angle_deg) for cell in cells]
        sizes = [each.size_cm for each in found if each]
        if len(sizes) < len(found):
            return math.inf
        return float(np.std(sizes)) * math.sqrt(len(sizes) - 1) if sizes else None

    def fit(self, frequency_cm: Doubles, measured: Doubles, angle_deg: float) -> Fit:
        """Fits the distance, and a factor on the transmittance, to a spectrum by least squares.

        Every order of the fringes gives a local minimum, so all distances are scanned first. That
        scan compares square roots, whose peaks are wider.
        """
        given = self.mirrors.distance.item()
        low, high = given / _FIT_FACTOR, given * _FIT_FACTOR
        step = _CENTIMETRE / (2 * self._typical_index * frequency_cm[-1] * _FIT_STEPS_PER_ORDER)
        distances = np.linspace(low, high, max(200, math.ceil((high - low) / step)))
        every = slice(None, None, math.ceil(len(frequency_cm) / _FIT_POINTS))
        curves = self._transmittances(distances, frequency_cm[every], angle_deg)
        coarse = _misfit(np.sqrt(curves), np.sqrt(measured[every].clip(0)))[0]
        minima = scipy.signal.find_peaks(-np.r_[np.inf, coarse, np.inf])[0] - 1

        def misfit(at: Doubles) -> tuple[Doubles, Doubles]:
            return _misfit(self._transmittances(at, frequency_cm, angle_deg), measured)

        candidates, spacing = [], distances[1] - distances[0]
        for start in distances[minima[coarse[minima].argsort()[:_FIT_CANDIDATES]]]:
            reach = 2 * spacing
            for _ in range(5):
                trials = np.linspace(max(start - reach, low), min(start + reach, high), 17)
                squares, scales = misfit(trials)
                start, reach = trials[squares.argmin()], reach / 8
            candidates.append((float(squares.min()), float(start), float(scales[squares.argmin()])))
        (least, distance, scale), *others = sorted(candidates)
        explained = 1 - least / max(len(measured) * float(measured.var()), 1e-300)
        if explained < 0.3 or not low + spacing < distance < high - spacing:
            raise InputError(
                f"no distance from {low / MICROMETRE:.4g} to {high / MICROMETRE:.4g} um fits the "
                "measured spectrum. Check the distance to start from, the liquid, the layers and "
                "the angle."
            )
        apart = step * _FIT_STEPS_PER_ORDER / 4
        rivals = [
            x for square, x, _ in others if square < 1.5 * least and abs(x - distance) > apart
        ]
        return Fit(distance, scale, explained, rivals[0] if rivals else None)

    @torch.no_grad()
    def _transmittances(self, distances: Doubles, frequency_cm: Doubles, angle: float) -> Doubles:
        """Returns the transmittance at other distances, `[distance, frequency]`."""
        parts = torch.as_tensor(distances)[:, None].split(max(1, _AT_ONCE // len(frequency_cm)))
        seen = (self.mirrors(self.liquid, frequency_cm, angle, self.polarization, x) for x in parts)
        return torch.cat([transmitted for transmitted, _ in seen]).numpy()


def _misfit(curves: Doubles, measured: Doubles) -> tuple[Doubles, Doubles]:
    """Returns the sum of squared residuals of each curve `[curve, point]`, and its best factor."""
    scales = curves @ measured / np.square(curves).sum(1).clip(1e-300)
    return np.square(scales[:, None] * curves - measured).sum(1), scales
