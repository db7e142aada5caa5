"""Beyond half the cell, all terms of a pair together are one short polynomial in r²."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import gammaincc

from torchcav.kernels.tables import FAR_COLUMNS, FAR_TERMS, Doubles

_TOLERANCE = 3e-8  # hartree/bohr in the force of any pair: less than the screening polynomial makes
_MOST_KINDS = 64**2


def far_table(
    factors: Doubles, power: int, alpha: float, nearest: float, cutoff: float, exact: bool
) -> Doubles:
    """`PairTable.far`. It has no rows where no polynomial is needed, or none is good enough.

    Args:
        factors: [kind of pair, 3], on the screened Coulomb term, on 1/r^power and on −1/r⁶.
        nearest, cutoff: the range of r, in bohr.
        exact: whether the pair terms are float64.
    """
    if not exact and nearest < cutoff and len(factors) <= _MOST_KINDS:
        polynomials, errors = _fits(power, alpha, nearest, cutoff)
        if (np.abs(factors) @ errors).max() < _TOLERANCE:
            return np.hstack((factors * (1, power, 6), factors @ polynomials))
    return np.empty((0, FAR_COLUMNS))


@cache
def _fits(power: int, alpha: float, nearest: float, cutoff: float) -> tuple[Doubles, Doubles]:
    """For each of the three terms: (dE/dr)/r and its integral E, and a bound on the force error."""
    terms = (
        (lambda s: -gammaincc(1.5, alpha**2 * s) / s**1.5, math.erfc(alpha * cutoff) / cutoff),
        (lambda s: -power / s ** (power / 2 + 1), cutoff**-power),
        (lambda s: 6 / s**4, -(cutoff**-6)),
    )

    def inward(slope: Callable[[Doubles], Doubles], depth: Doubles) -> Doubles:
        return slope(cutoff**2 - depth)

    domain = [0, cutoff**2 - nearest**2]
    polynomials, errors = np.zeros((3, 2 * FAR_TERMS + 1)), np.zeros(3)
    for n, (slope, at_cutoff) in enumerate(terms):
        series = Chebyshev.interpolate(partial(inward, slope), 40, domain)
        fitted = series.truncate(FAR_TERMS).convert(kind=Polynomial)
        energy = (fitted / -2).integ(k=[at_cutoff])
        polynomials[n, : len(fitted.coef)] = fitted.coef
        polynomials[n, FAR_TERMS : FAR_TERMS + len(energy.coef)] = energy.coef
        errors[n] = np.abs(series.coef[FAR_TERMS:]).sum() * cutoff
    return polynomials, errors
