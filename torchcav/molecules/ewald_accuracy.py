"""Chooses the Ewald splitting and the wave vectors that meet an allowed RMS force error.

The estimates are those for uncorrelated charges (Kolafa and Perram, Mol. Simul. 9, 351, 1992). Real
and reciprocal space are each allowed half of the error. The two add in quadrature, so together they
use 71 % of it.

Charges are `[site]` in e. The cell's three edges and the cutoff are in bohr, and the error is in
hartree/bohr.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from torchcav.parameters import Doubles


def charge_strength(charges: Doubles) -> float:
    """Returns Σq²/√N for N charges, to which every RMS force error is proportional."""
    # Uncharged atoms get the settings of weak charges, so that charges can be varied from zero.
    return max(math.fsum(charges**2), 1e-2 * len(charges)) / math.sqrt(len(charges))


def choose_alpha(charges: Doubles, cell: Sequence[float], cutoff: float, error: float) -> float:
    """Returns the splitting parameter α, in 1/bohr, that keeps the real-space error in bounds."""
    unscreened = 2 * charge_strength(charges) / math.sqrt(cutoff * math.prod(cell))
    return math.sqrt(max(math.log(unscreened / (error / 2)), 4.0)) / cutoff


def choose_waves(
    charges: Doubles, cell: Sequence[float], alpha: float, cutoff: float, error: float
) -> NDArray[np.int64]:
    """Returns the sorted wave numbers `[wave, 3]` that are needed, with nx, ny, nz ≥ 0."""
    strength, volume = charge_strength(charges), math.prod(cell)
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
    return waves[squares <= squares[order[needed - 1]] * (1 + 1e-9)]
