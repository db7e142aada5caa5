"""The bonded forms of four atoms, which keep the conventions of `bonded_forms`.

A torsion's energy is first expanded to second order about the present dihedral angle φ. That is
exact for forces and Hessians, and leaves Warp no loop over a Fourier series to differentiate. The
class2 forms come in two halves each, since the Hessian of a whole one needs too many registers.
"""

import math

import warp as wp

from torchcav.kernels.bonded_tables import STRAIGHT

_THIRD = 1 / 3  # Inside a function, Warp would divide this in float32.
f64, vec3 = wp.float64, wp.vec3d
Expansion = wp.types.vector(5, f64)  # cos φ, sin φ, the energy, and its two derivatives by φ
CouplingConstants, ImproperConstants = (wp.types.vector(n, f64) for n in (26, 8))


@wp.func
def _over_root(square: f64) -> f64:
    """Returns 1/√x, or 0 if x is below `STRAIGHT`."""
    return wp.where(
        square < f64(STRAIGHT), f64(0.0), f64(1.0) / wp.sqrt(wp.abs(square) + f64(1e-100))
    )


@wp.func
def _direction(a: vec3, b: vec3, c: vec3) -> wp.vec2d:
    """Returns cos φ and sin φ, or zeros if φ is not defined."""
    u, v = wp.cross(a, b), wp.cross(b, c)
    scale = _over_root(wp.length_sq(u) * wp.length_sq(v))
    return wp.vec2d(wp.dot(u, v), wp.length(b) * wp.dot(a, v)) * scale


@wp.func
def fourier_series(a: vec3, b: vec3, c: vec3, k: wp.array2d[f64], term: int) -> Expansion:
    """Expands a Fourier series in φ."""
    z = _direction(a, b, c)
    power = wp.vec2d(z[0], z[1])  # a copy, since the loop writes into it
    sums = vec3(k[0, term], f64(0.0), f64(0.0))
    for n in range(1, k.shape[0] // 2):
        even, odd, order = k[2 * n, term], k[2 * n + 1, term], f64(n)
        value = even * power[0] + odd * power[1]
        sums += vec3(value, order * (odd * power[0] - even * power[1]), -order * order * value)
        power = wp.vec2d(power[0] * z[0] - power[1] * z[1], power[1] * z[0] + power[0] * z[1])
    return Expansion(z[0], z[1], sums[0], sums[1], sums[2])


@wp.func
def harmonic_improper(a: vec3, b: vec3, c: vec3, k: wp.array2d[f64], term: int) -> Expansion:
    """Expands the square of φ − χ0, or of |φ| − χ0."""
    z, stiffness, rest = _direction(a, b, c), k[0, term], k[1, term]
    angle = wp.where(wp.length_sq(z) == f64(0.0), f64(0.0), wp.atan2(z[1], z[0]))
    excess = angle - rest - f64(math.tau) * wp.rint((angle - rest) / f64(math.tau))
    if k[2, term] != f64(0.0):
        excess = wp.where(angle < f64(0.0), angle + rest, angle - rest)
    slope = f64(2.0) * stiffness * excess
    return Expansion(z[0], z[1], stiffness * excess * excess, slope, f64(2.0) * stiffness)


@wp.func
def _twist(a: vec3, b: vec3, c: vec3, slope: f64) -> tuple[vec3, vec3, vec3]:
    """Returns `slope` times the gradient of φ: Blondel and Karplus, JCC 17, 1132 (1996)."""
    u, v = wp.cross(a, b), wp.cross(b, c)
    uu, vv = wp.length_sq(u), wp.length_sq(v)
    scale = _over_root(uu * vv)
    factor = slope * wp.length(b) * scale * scale
    by_a, by_c = u * (factor * vv), v * (factor * uu)
    by_b = (by_a * wp.dot(a, b) + by_c * wp.dot(c, b)) * (f64(-1.0) / wp.length_sq(b))
    return by_a, by_b, by_c


@wp.func
def torsion(a: vec3, b: vec3, c: vec3, k: Expansion) -> tuple[f64, vec3, vec3, vec3]:
    """Computes an energy that depends only on φ, from its expansion."""
    z = _direction(a, b, c)
    by_a, by_b, by_c = _twist(a, b, c, k[3] + k[4] * (z[1] * k[0] - z[0] * k[1]))
    return k[2], by_a, by_b, by_c


@wp.func
def _corner(u: vec3, v: vec3) -> f64:
    """Returns the angle between two vectors."""
    square = wp.length_sq(wp.cross(u, v))
    return wp.atan2(square * _over_root(square), wp.dot(u, v))


@wp.func
def _bend(u: vec3, v: vec3, slope: f64) -> tuple[vec3, vec3]:
    """Returns `slope` times the gradient of the angle between two vectors, or 0 at 180°."""
    normal = wp.cross(u, v)
    factor = slope * _over_root(wp.length_sq(normal))
    on_u, on_v = wp.cross(u, normal), wp.cross(normal, v)
    return on_u * (factor / wp.length_sq(u)), on_v * (factor / wp.length_sq(v))


@wp.func
def _coupling(excess: f64, one: f64, two: f64, three: f64, cos: f64) -> vec3:
    """Returns (q − q0) Σ a_n cos nφ, and its derivatives by the coordinate q and by cos φ."""
    linear = one - f64(3.0) * three
    series = cos * (linear + cos * (f64(2.0) * two + cos * f64(4.0) * three)) - two
    slope = linear + cos * (f64(4.0) * two + cos * f64(12.0) * three)
    return vec3(excess * series, series, excess * slope)


@wp.func
def bond_couplings(a: vec3, b: vec3, c: vec3, k: CouplingConstants) -> tuple[f64, vec3, vec3, vec3]:
    """Computes the cross terms of a class2 dihedral that hold its bond lengths."""
    first, axis, last, z = wp.length(a), wp.length(b), wp.length(c), _direction(a, b, c)
    defined = wp.where(wp.length_sq(z) == f64(0.0), f64(0.0), f64(1.0))
    of_first = _coupling(first - k[0], k[1], k[2], k[3], z[0]) * defined
    of_axis = _coupling(axis - k[4], k[5], k[6], k[7], z[0]) * defined
    of_last = _coupling(last - k[8], k[9], k[10], k[11], z[0]) * defined
    total = of_first + of_axis + of_last
    by_a, by_b, by_c = _twist(a, b, c, -total[2] * z[1])
    by_a += a * ((of_first[1] + k[20] * (last - k[22])) / first)
    by_c += c * ((of_last[1] + k[20] * (first - k[21])) / last)
    energy = total[0] + k[20] * (first - k[21]) * (last - k[22])
    return energy, by_a, by_b + b * (of_axis[1] / axis), by_c


@wp.func
def angle_couplings(
    a: vec3, b: vec3, c: vec3, k: CouplingConstants
) -> tuple[f64, vec3, vec3, vec3]:
    """Computes the cross terms of a class2 dihedral that hold its angles α and β."""
    alpha, beta, z = _corner(-a, b), _corner(b, -c), _direction(a, b, c)
    defined = wp.where(wp.length_sq(z) == f64(0.0), f64(0.0), f64(1.0))
    of_alpha = _coupling(alpha - k[12], k[13], k[14], k[15], z[0]) * defined
    of_beta = _coupling(beta - k[16], k[17], k[18], k[19], z[0]) * defined
    before, after = k[23] * (alpha - k[24]), beta - k[25]
    by_a, by_b, by_c = _twist(a, b, c, -(of_alpha[2] + of_beta[2] + before * after) * z[1])
    on_a, from_a = _bend(-a, b, of_alpha[1] + k[23] * after * z[0])
    from_c, on_c = _bend(b, -c, of_beta[1] + before * z[0])
    energy = of_alpha[0] + of_beta[0] + before * after * z[0]
    return energy, by_a - on_a, by_b + from_a + from_c, by_c - on_c


@wp.func
def angle_angle(a: vec3, b: vec3, c: vec3, k: ImproperConstants) -> tuple[f64, vec3, vec3, vec3]:
    """Computes the cross term of a class2 improper, whose bonds are −a, b and b + c."""
    u, w = -a, b + c
    d1, d2, d3 = _corner(u, b) - k[5], _corner(u, w) - k[6], _corner(b, w) - k[7]
    u1, b1 = _bend(u, b, k[2] * d3 + k[3] * d2)
    u2, w2 = _bend(u, w, k[3] * d1 + k[4] * d3)
    b3, w3 = _bend(b, w, k[2] * d1 + k[4] * d2)
    energy = k[2] * d1 * d3 + k[3] * d1 * d2 + k[4] * d2 * d3
    return energy, -u1 - u2, b1 + b3 + w2 + w3, w2 + w3


@wp.func
def _wilson(volume: f64, u: vec3, v: vec3) -> vec3:
    """Returns the angle between a unit vector and the plane of two others, u and v.

    Then follow its derivatives by the triple product `volume`, and by u · v.
    """
    inverse = _over_root(wp.length_sq(wp.cross(u, v)))
    sin = volume * inverse
    square = f64(1.0) - sin * sin
    over_cos = _over_root(square)
    by_volume = inverse * over_cos
    by_product = by_volume * sin * inverse * wp.dot(u, v)
    return vec3(wp.atan2(sin, square * over_cos), by_volume, by_product)


@wp.func
def _across(unit: vec3, by_unit: vec3) -> vec3:
    return by_unit - unit * wp.dot(unit, by_unit)


@wp.func
def out_of_plane(a: vec3, b: vec3, c: vec3, k: ImproperConstants) -> tuple[f64, vec3, vec3, vec3]:
    """Computes a class2 improper without its cross term, from the unit vectors of its bonds."""
    over_u, over_v = f64(1.0) / wp.length(a), f64(1.0) / wp.length(b)
    over_w = f64(1.0) / wp.length(b + c)
    u, v, w = a * -over_u, b * over_v, (b + c) * over_w
    volume = wp.dot(u, wp.cross(v, w))
    uv, uw, vw = _wilson(volume, u, v), _wilson(volume, u, w), _wilson(volume, v, w)
    total = uv + uw + vw
    excess = total[0] * f64(_THIRD) - k[1]
    slope = f64(2.0) * f64(_THIRD) * k[0] * excess
    by_u = _across(u, wp.cross(v, w) * total[1] + v * uv[2] + w * uw[2]) * (slope * over_u)
    by_v = _across(v, wp.cross(w, u) * total[1] + u * uv[2] + w * vw[2]) * (slope * over_v)
    by_w = _across(w, wp.cross(u, v) * total[1] + u * uw[2] + v * vw[2]) * (slope * over_w)
    return k[0] * excess * excess, -by_u, by_v + by_w, by_w
