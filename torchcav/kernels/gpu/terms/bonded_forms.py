"""The bonded forms of `torchcav.kernels.bonded_tables`, always in float64.

A form takes the arms a, b and c, from each atom of a term to the next, and its constants. It
returns the energy and its gradient by each arm. Warp differentiates that gradient for the Hessian.
"""

import math
from typing import Any, NamedTuple

import warp as wp

from torchcav.kernels.gpu.terms import dihedrals as four

_THIRD, _LAST = 1 / 3, 5 / 56  # Inside a function, Warp would divide these in float32.
f64, vec3 = wp.float64, wp.vec3d
BondConstants, AngleConstants = (wp.types.vector(n, f64) for n in (6, 11))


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
def _cosine_angle(a: vec3, b: vec3, c: vec3, k: wp.vec2d) -> tuple[f64, vec3, vec3, vec3]:
    over_a, over_b = f64(1.0) / wp.length(a), f64(1.0) / wp.length(b)
    u, v = a * over_a, b * over_b
    product = wp.dot(u, v)  # −cos θ
    excess = product + k[0]
    slope = f64(2.0) * k[1] * excess
    by_a, by_b = (v - u * product) * (slope * over_a), (u - v * product) * (slope * over_b)
    return k[1] * excess * excess, by_a, by_b, vec3()


class Form(NamedTuple):
    """A bonded form: its function, the number of atoms in a term, and the type of its constants.

    If it has an `expansion`, that makes the constants from the arms and a table [constant, term].
    It is not differentiated.
    """

    function: Any
    atoms: int
    constants: Any
    expansion: Any = None


# For each form of `bonded_tables`, the parts that add up to it.
FORMS = {
    "bonds": [Form(_bond, 2, BondConstants)],
    "angles": [Form(_angle, 3, AngleConstants)],
    "dihedrals": [Form(four.torsion, 4, four.Expansion, four.fourier_series)],
    "cosine_angles": [Form(_cosine_angle, 3, wp.vec2d)],
    "harmonic_impropers": [Form(four.torsion, 4, four.Expansion, four.harmonic_improper)],
    "dihedral_couplings": [
        Form(part, 4, four.CouplingConstants)
        for part in (four.bond_couplings, four.angle_couplings)
    ],
    "class2_impropers": [
        Form(part, 4, four.ImproperConstants) for part in (four.out_of_plane, four.angle_angle)
    ],
}
