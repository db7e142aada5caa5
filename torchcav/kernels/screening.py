"""Polynomials in r² that replace the screening function of the Ewald sum in all kernels."""

import math
from functools import cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import gammainc

from torchcav.parameters import Doubles


@cache
def screening_polynomials(
    alpha: float, cutoff: float, exact: bool, least: int
) -> tuple[Doubles, Doubles]:
    """Fits erf(αr)/r, and its derivative divided by r, as polynomials in 2r²/cutoff² − 1.

    The first is the integral of the second, so energy is conserved. The error in a force stays
    below a third of the force that the cutoff itself drops or, with `exact`, near rounding.
    The derivative has an even number of terms, and at least `least`. The lowest power is first.
    """

    def derivative(t: Doubles) -> Doubles:
        squared = (t + 1) / 2 * cutoff**2
        return -gammainc(1.5, alpha**2 * squared) / squared**1.5

    series = Chebyshev.interpolate(derivative, 64).coef.astype(np.float64)
    dropped = 2 * alpha / (math.sqrt(math.pi) * cutoff) * math.exp(-((alpha * cutoff) ** 2))
    tolerance = 1e-14 * abs(series[0]) if exact else max(dropped / 3, 1e-9) / cutoff
    terms = least + 2 * int(np.argmax(np.abs(series[least::2]) < tolerance))
    fitted = Chebyshev(series[:terms]).convert(kind=Polynomial)
    value = (fitted * (cutoff**2 / 4)).integ(k=[math.erf(alpha * cutoff) / cutoff], lbnd=1)
    return np.append(value.coef, 0).astype(np.float64), fitted.coef.astype(np.float64)
