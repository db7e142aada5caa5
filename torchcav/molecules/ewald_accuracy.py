"""Chooses the Ewald splitting and the wave vectors that meet an allowed RMS force error.

The estimates are those for uncorrelated charges (Kolafa and Perram, Mol. Simul. 9, 351, 1992).
Real and reciprocal space are each allowed half of the error, so that together they use 71 %.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import gammainc

from torchcav.kernels.tables import SCREENING_TERMS


class Splitting(NamedTuple):
    alpha: float  # 1/bohr
    waves: NDArray[np.int64]  # [wave, 3]: the wave numbers with nx, ny, nz ≥ 0, in sorted order


def choose_splitting(
    charges: NDArray[np.float64], cell: Sequence[float], cutoff: float, error: float
) -> Splitting:
    """For charges [atom] in a cell [3]; `error` is in hartree/bohr."""
    volume = math.prod(cell)
    # Uncharged atoms get the settings of weak charges, so that charges can be varied from zero.
    strength = max(float(charges @ charges), 1e-2 * len(charges)) / math.sqrt(len(charges))
    unscreened = 2 * strength / math.sqrt(cutoff * volume)
    alpha = math.sqrt(max(math.log(unscreened / (error / 2)), 4.0)) / cutoff

    # The reciprocal error is summed over the omitted waves themselves, which holds in cells
    # of any shape. Waves beyond `reach` add under a thousandth to its square.
    reach = 2 * alpha * math.sqrt((alpha * cutoff) ** 2 + 6)
    counts = [int(reach * edge / (2 * math.pi)) + 2 for edge in cell]
    waves = np.indices(counts).reshape(3, -1).T[1:]
    squares = np.square(2 * math.pi * waves / np.array(cell)).sum(1)
    variance = 2.0 ** np.count_nonzero(waves, axis=1) * np.exp(-squares / (2 * alpha**2)) / squares
    order = np.argsort(squares)
    omitted = 4 * math.pi * strength / volume * np.sqrt(np.cumsum(variance[order][::-1])[::-1])
    needed = max(int(np.count_nonzero(omitted > error / 2)), 1)
    return Splitting(alpha, waves[squares <= squares[order[needed - 1]] * (1 + 1e-9)])


@cache
def screening_polynomials(alpha: float, cutoff: float, exact: bool) -> NDArray[np.float64]:
    """[2, term]: erf(αr)/r, and its derivative over r, as polynomials in 2r²/cutoff² − 1.

    The error in a force stays below a tenth of the force that the cutoff itself drops, or, with
    `exact`, near the rounding of float64.
    """

    def screening(t: NDArray[np.float64]) -> NDArray[np.float64]:
        squared = (t + 1) / 2 * cutoff**2
        return gammainc(0.5, alpha**2 * squared) / np.sqrt(squared)

    series = Chebyshev.interpolate(screening, 64).coef
    # Term n changes the force by at most 4 n² |c_n| / cutoff.
    force_errors = 4 * np.arange(len(series)) ** 2 * np.abs(series) / cutoff
    dropped = 2 * alpha / (math.sqrt(math.pi) * cutoff) * math.exp(-((alpha * cutoff) ** 2))
    negligible = np.abs(series) < 4e-16 * series[0]
    if not exact:
        negligible |= force_errors < max(dropped / 10, 1e-9)
    terms = SCREENING_TERMS + 2 * int(np.argmax(negligible[SCREENING_TERMS::2]))
    polynomial = Chebyshev(series[:terms]).convert(kind=Polynomial)
    slope = polynomial.deriv() * (4 / cutoff**2)
    return np.array([polynomial.coef, np.append(slope.coef, 0)], dtype=np.float64)
