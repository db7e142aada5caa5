"""The scales by which a switch multiplies one power of the Lennard-Jones term.

`torchcav.kernels.switching` defines the switches.
"""

from typing import Any

import warp as wp

from torchcav.kernels.gpu.terms.variant import Variant
from torchcav.kernels.switching import CHARMM, CHARMM_FORCE, SWITCH_CONSTANTS


def switch_function(variant: Variant) -> tuple[Any, Any]:
    """Returns the type of `Switch.constants`, and the Warp function for the variant's switch.

    The function takes these constants, r², 1/r and the exponent n of a term 1/rⁿ. It returns the
    scales of that term's energy, and of its first and its second derivative by r².
    """
    real, _, vec3, _ = variant.types()
    Constants, in_squares = wp.types.vector(SWITCH_CONSTANTS, real), variant.switch == CHARMM

    @wp.func(inline=True)
    def of_the_force(c: Constants, square: real, over_r: real, n: real) -> vec3:
        one, cube, steep = real(1.0), square * square * over_r * c[0], n > real(7.0)
        ratio, gain = wp.where(steep, cube * cube, cube), wp.where(steep, c[4], c[2])
        force = gain * (one - ratio)
        second = force + gain * ratio * n / (real(2.0) * n + real(4.0))
        shifted = one - ratio * ratio * wp.where(steep, c[3], c[1])
        return wp.where(
            force < one, vec3(force * (one - ratio), force, second), vec3(shifted, one, one)
        )

    @wp.func(inline=True)
    def of_the_energy(c: Constants, square: real, over_r: real, n: real) -> vec3:
        # For the switch S, `slope` is r dS/dr, and `bend` is r d(slope)/dr.
        one = real(1.0)
        if wp.static(in_squares):
            x, rate = wp.max((square - c[0]) * c[1], real(0.0)), real(2.0) * square * c[1]
            step = (one - x) * (one - x) * (one + real(2.0) * x)
            slope = real(6.0) * x * (x - one) * rate
            curvature = wp.where(x > real(0.0), real(12.0) * x - real(6.0), real(0.0))
            bend = real(2.0) * slope + curvature * rate * rate
        else:
            r = square * over_r
            x, rate = wp.max((r - c[0]) * c[1], real(0.0)), r * c[1]
            rest, both = one - x, x * (one - x)
            step = rest * rest * rest * (one + x * (real(3.0) + real(6.0) * x))
            slope = real(-30.0) * both * both * rate
            bend = slope + real(60.0) * both * (x - rest) * rate * rate
        force = step - slope * (one / n)
        return vec3(step, force, force - (slope - bend * (one / n)) * (one / (n + real(2.0))))

    return Constants, of_the_force if variant.switch == CHARMM_FORCE else of_the_energy
