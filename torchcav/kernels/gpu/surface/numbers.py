"""The numbers of a network: vectors that hold a value and, in the tangent variant, its derivative.

With two components they are dual numbers. So the code that computes the gradient also gives its
derivative along a direction, by forward-mode automatic differentiation.
"""

from functools import cache
from typing import Any, NamedTuple

import warp as wp

from torchcav.kernels.gpu.terms.variant import Variant


class Arithmetic(NamedTuple):
    """Warp's types and functions for the numbers of one variant. Sums need no function.

    Attributes:
        real, number: the types of an ordinary number and of a network's number.
        paired: makes a number of a value and a tangent.
        times: multiplies two numbers.
        applied: takes a number x, and f(x) and f′(x) for its value, and returns the number f(x).
    """

    real: Any
    number: Any
    paired: Any
    times: Any
    applied: Any


@cache
def arithmetic(variant: Variant) -> Arithmetic:
    """Returns the arithmetic of a variant. The result of a task is a number's last component."""
    real, tangent = variant.types()[0], variant.tangent
    number = wp.types.vector(1 + tangent, real)

    @wp.func(inline=True)
    def paired(value: real, change: real) -> number:
        found = number(value)
        if wp.static(tangent):
            found[1] = change
        return found

    @wp.func(inline=True)
    def times(a: number, b: number) -> number:
        found = a * b[0]
        if wp.static(tangent):
            found[1] = found[1] + a[0] * b[1]
        return found

    @wp.func(inline=True)
    def applied(x: number, value: real, slope: real) -> number:
        found = x * slope
        found[0] = value
        return found

    return Arithmetic(real, number, paired, times, applied)
