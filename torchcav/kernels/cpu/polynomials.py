"""A polynomial in r² that replaces the whole interaction with a far periodic image.

It holds for an image that is more than half a cell away, where all terms are smooth.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import gammaincc

from torchcav.parameters import Doubles

SCREENING_TERMS = 10  # the usual length of PairTable.screening_derivative, which runs fastest
FAR_TERMS = 8
FAR_COLUMNS = 3 + FAR_TERMS + FAR_TERMS + 1
_TOLERANCE = 3e-8  # hartree/bohr in any pair's force, which is below the screening fit's error
_MOST_KINDS = 64**2


def far_table(
    factors: Doubles, power: int, alpha: float, nearest: float, cutoff: float, exact: bool
) -> Doubles:
    """Fits `PairTable.far`, which has no rows if no polynomial is needed or none is good enough.

    Args:
        factors: [kind of pair, 3], the coefficients of the screened Coulomb term, of 1/r^power and
            of −1/r⁶.
        power: the exponent of the repulsion.
        alpha: the splitting parameter of the Ewald sum, in 1/bohr.
        nearest: the smallest distance that the fit must cover, in bohr.
        cutoff: the largest such distance.
        exact: whether the pair terms are float64, in which case nothing is fitted.
    """
    if not exact and nearest < cutoff and len(factors) <= _MOST_KINDS:
        polynomials, errors = _fits(power, alpha, nearest, cutoff)
        if (np.abs(factors) @ errors).max() < _TOLERANCE:
            return np.hstack((factors * (1, power, 6), factors @ polynomials))
    return np.empty((0, FAR_COLUMNS))


@cache
def _fits(power: int, alpha: float, nearest: float, cutoff: float) -> tuple[Doubles, Doubles]:
    """Fits polynomials in cutoff² − r² to the Coulomb, repulsion and dispersion terms.

    Returns the coefficients of (dE/dr)/r and then of E, [3, coefficient], and a bound on the error
    of each term's force, [3].
    """
    terms = (
        (lambda s: -gammaincc(1.5, alpha**2 * s) / s**1.5, math.erfc(alpha * cutoff) / cutoff),
        (lambda s: -power / s ** (power / 2 + 1), cutoff**-power),
        (lambda s: 6 / s**4, -(cutoff**-6)),
    )

    def inward(derivative: Callable[[Doubles], Doubles], depth: Doubles) -> Doubles:
        return derivative(cutoff**2 - depth)

    domain = [0, cutoff**2 - nearest**2]
    polynomials, errors = np.zeros((3, 2 * FAR_TERMS + 1)), np.zeros(3)
    for n, (derivative, at_cutoff) in enumerate(terms):
        series = Chebyshev.interpolate(partial(inward, derivative), 40, domain)
        fitted = series.truncate(FAR_TERMS).convert(kind=Polynomial)
        energy = (fitted / -2).integ(k=[at_cutoff])
        polynomials[n, : len(fitted.coef)] = fitted.coef
        polynomials[n, FAR_TERMS : FAR_TERMS + len(energy.coef)] = energy.coef
        errors[n] = np.abs(series.coef[FAR_TERMS:]).sum() * cutoff
    return polynomials, errors
