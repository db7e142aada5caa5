"""The bonded forms of `torchcav.molecules.bonded`, always in float64.

A form takes the arms a, b and c, from each atom of a term to the next, and its constants. It
returns the energy and its gradient by each arm. Warp differentiates that gradient for the Hessian.
"""

import math
from typing import Any, NamedTuple

import warp as wp

_THIRD, _LAST = 1 / 3, 5 / 56  # Inside a function, Warp would divide these in float32.
f64, vec3 = wp.float64, wp.vec3d
BondConstants, AngleConstants, DihedralConstants = (wp.types.vector(n, f64) for n in (6, 11, 7))


@wp.func
def _bond(a: vec3, b: vec3, c: vec3, k: BondConstants) -> tuple[f64, vec3, vec3, vec3]:
    length = wp.length(a)
    stretch = length - k[0]
    energy = stretch * stretch * (k[1] + stretch * (k[2] + stretch * k[3]))
    pull = stretch * (f64(2.0) * k[1] + stretch * (f64(3.0) * k[2] + stretch * f64(4.0) * k[3]))
    if k[4] != f64(0.0):
        decay = wp.exp(-k[5] * stretch)
        energy += k[4] * (f64(1.0) - decay) * (f64(1.0) - decay)
        pull += f64(2.0) * k[4] * k[5] * decay * (f64(1.0) - decay)
    return energy, a * (pull / length), vec3(), vec3()


@wp.func
def _angle(a: vec3, b: vec3, c: vec3, k: AngleConstants) -> tuple[f64, vec3, vec3, vec3]:
    """Works with s, the squared sine of half the bend π − θ, which is smooth at 180°."""
    first, second = wp.length(a), wp.length(b)
    over_first, over_second = f64(1.0) / first, f64(1.0) / second
    u, v = a * -over_first, b * over_second
    total = u + v
    s = f64(0.25) * wp.length_sq(total)
    sine, cosine = wp.sqrt(s + f64(1e-100)), f64(0.5) * wp.length(u - v)
    over_sine = f64(1.0) / sine
    ratio = f64(2.0) + s * (f64(_THIRD) + s * (f64(0.15) + s * f64(_LAST)))  # bend / sine
    if s > f64(1e-4):
        ratio = f64(2.0) * wp.atan2(sine, cosine) * over_sine
    rest = f64(math.pi) - k[0]
    excess = rest - ratio * sine  # θ − θ0
    cross = k[7] * (first - k[9]) + k[8] * (second - k[10])
    energy = excess * (excess * (k[1] + excess * (k[2] + excess * k[3])) + cross)
    energy += k[4] * (first - k[5]) * (second - k[6])
    stiffness = f64(2.0) * k[1] + excess * (f64(3.0) * k[2] + excess * f64(4.0) * k[3])
    by_s = (ratio * stiffness - (rest * stiffness + cross) * over_sine) * f64(0.5) / cosine
    by_first = k[4] * (second - k[6]) + k[7] * excess
    by_second = k[4] * (first - k[5]) + k[8] * excess
    by_u = (total - u * wp.dot(u, total)) * (by_s * over_first) + u * by_first
    by_v = (total - v * wp.dot(v, total)) * (by_s * over_second) + v * by_second
    return energy, -by_u, by_v, vec3()


@wp.func
def _dihedral(a: vec3, b: vec3, c: vec3, k: DihedralConstants) -> tuple[f64, vec3, vec3, vec3]:
    """Sums the Chebyshev series in x = cos φ, and its derivative, by Clenshaw's recurrence."""
    u, v = wp.cross(a, b), wp.cross(b, c)
    scale = f64(1.0) / wp.sqrt(wp.length_sq(u) * wp.length_sq(v) + f64(1e-100))
    x = wp.dot(u, v) * scale
    value, later = wp.vec2d(), wp.vec2d()  # each with its derivative by x
    for n in range(6, 0, -1):
        new = f64(2.0) * x * value - later + wp.vec2d(k[n], f64(2.0) * value[0])
        later = value
        value = new
    series = x * value - later + wp.vec2d(k[0], value[0])
    by_u = (v - u * (x * scale * wp.length_sq(v))) * (series[1] * scale)
    by_v = (u - v * (x * scale * wp.length_sq(u))) * (series[1] * scale)
    return series[0], wp.cross(b, by_u), wp.cross(by_u, a) + wp.cross(c, by_v), wp.cross(by_v, b)


class Form(NamedTuple):
    """A bonded form: its function, the number of atoms in a term, and the type of its constants."""

    function: Any
    atoms: int
    constants: Any


FORMS = {
    "bonds": Form(_bond, 2, BondConstants),
    "angles": Form(_angle, 3, AngleConstants),
    "dihedrals": Form(_dihedral, 4, DihedralConstants),
}
