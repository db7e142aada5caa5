"""The terms of four atoms in `torchcav.kernels.bonded_tables` on SIMD vectors, always in float64.

Every force field compiles this code, so the class2 forms are written to be short. They call a few
small routines many times, and compute some lengths twice.
"""

import math

from torchcav.kernels.cpu.simd.functions import angle_of, inverse_sqrt, nearest_integer, where
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, like, routine
from torchcav.kernels.cpu.simd.vec3 import (
    Vector,
    add_to_atom,
    cross,
    dot,
    load_atom,
    minus,
    plus,
    times,
)
from torchcav.kernels.cpu.tables import (
    CLASS2_IMPROPER,
    FOURIER_SERIES,
    HARMONIC_IMPROPER,
    BondedTable,
    Integers,
)
from torchcav.parameters import Doubles

STRAIGHT = 1e-20  # as in `bonded_tables`, whose changes the cache of compiled code would not see


@inline
def _over_root(square: Lanes) -> Lanes:
    """Returns 1/√x, or 0 if x is below `STRAIGHT`."""
    return where(square < STRAIGHT, 0.0, inverse_sqrt(square))


@routine
def _arc(sin: Lanes, cos: Lanes) -> Lanes:
    """Returns the angle from −π to π that has this sine and cosine, or 0 if both are zero."""
    acute = angle_of(sin, where(cos < 0.0, 0.0 - cos, cos))
    return where(cos < 0.0, where(sin < 0.0, -math.pi - acute, math.pi - acute), acute)


@routine
def _bond(positions: Rows, start: int, end: int) -> tuple[Vector, Lanes]:
    """Returns the unit vector from one atom to another, and the inverse of their distance."""
    arm = minus(load_atom(positions, end), load_atom(positions, start))
    inverse = inverse_sqrt(dot(arm, arm))
    return times(arm, inverse), inverse


@routine
def _pull(gradient: Rows, start: int, end: int, by_arm: Vector) -> None:
    """Passes the gradient by the vector from one atom to another on to these atoms."""
    add_to_atom(gradient, end, by_arm)
    add_to_atom(gradient, start, times(by_arm, -1.0))


@routine
def _corner(u: Vector, v: Vector) -> tuple[Lanes, Lanes, Lanes]:
    """Returns the angle between two unit vectors, its cosine, and the inverse of its sine or 0."""
    normal, cos = cross(u, v), dot(u, v)
    square = dot(normal, normal)
    inverse = _over_root(square)
    return _arc(square * inverse, cos), cos, inverse


@routine
def _turn(gradient: Rows, start: int, end: int, unit: Vector, inverse: Lanes, by: Vector) -> None:
    """Passes the gradient `by` the unit vector of `_bond` on to its atoms."""
    _pull(gradient, start, end, times(minus(by, times(unit, dot(unit, by))), inverse))


@routine
def _sum(u: Vector, x: Lanes, v: Vector, y: Lanes) -> Vector:
    return plus(times(u, x), times(v, y))


@routine
def _coupling(k: Doubles, coordinate: Lanes, cos: Lanes) -> Vector:
    """Returns (q − q0) Σ a_n cos nφ, and its derivatives by the coordinate q and by cos φ."""
    linear, excess = k[1] - 3 * k[3], coordinate - k[0]
    series = cos * (linear + cos * (2 * k[2] + cos * (4 * k[3]))) - k[2]
    return excess * series, series, excess * (linear + cos * (4 * k[2] + cos * (12 * k[3])))


@routine
def _couplings(
    k: Doubles, atoms: Integers, positions: Rows, gradient: Rows, cos: Lanes, defined: Lanes
) -> tuple[Lanes, Lanes]:
    """Returns the energy of the cross terms of a class2 dihedral, and its derivative by cos φ.

    It adds the gradient through the lengths and the angles. `defined` is 1 where φ is, or else 0.
    """
    (a, over_a), (b, over_b) = (
        _bond(positions, atoms[0], atoms[1]),
        _bond(positions, atoms[2], atoms[1]),
    )
    c, over_c = _bond(positions, atoms[2], atoms[3])
    (alpha, _, over_alpha), (beta, _, over_beta) = _corner(a, b), _corner(b, c)
    first, last = 1.0 / over_a - k[21], 1.0 / over_c - k[22]
    before, after = k[23] * (alpha - k[24]), beta - k[25]
    energy, by_cos = k[20] * first * last + before * after * cos, before * after
    for n in range(3):
        unit, inverse = _bond(positions, atoms[n], atoms[n + 1])
        part, slope, more = _coupling(k[4 * n :], 1.0 / inverse, cos)
        energy, by_cos, slope = energy + part * defined, by_cos + more, slope * defined
        if n != 1:
            slope += k[20] * (first if n else last)
        _pull(gradient, atoms[n], atoms[n + 1], times(unit, slope))
    of_alpha, of_beta = _coupling(k[12:], alpha, cos), _coupling(k[16:], beta, cos)
    by_ab = (of_alpha[1] + k[23] * after * cos) * (0.0 - defined) * over_alpha  # by a · b
    by_bc = (of_beta[1] + before * cos) * (0.0 - defined) * over_beta
    _turn(gradient, atoms[0], atoms[1], a, over_a, times(b, by_ab))
    _turn(gradient, atoms[2], atoms[1], b, over_b, _sum(a, by_ab, c, by_bc))
    _turn(gradient, atoms[2], atoms[3], c, over_c, times(b, by_bc))
    return energy + (of_alpha[0] + of_beta[0]) * defined, by_cos + of_alpha[2] + of_beta[2]


@routine
def _wilson(volume: Lanes, cos: Lanes, inverse: Lanes) -> Vector:
    """Returns the angle between a unit vector and the plane of two others, which have a `_corner`.

    Then follow its derivatives by the triple product `volume`, and by the cosine of that corner.
    """
    sin = volume * inverse
    over_cos = _over_root(1.0 - sin * sin)
    by_volume = inverse * over_cos
    return _arc(sin, (1.0 - sin * sin) * over_cos), by_volume, by_volume * sin * inverse * cos


@routine
def _class2_improper(k: Doubles, atoms: Integers, positions: Rows, gradient: Rows) -> Lanes:
    """Computes a class2 improper, through the triple and scalar products of three unit vectors."""
    centre = atoms[1]
    (a, over_a), (b, over_b) = (
        _bond(positions, centre, atoms[0]),
        _bond(positions, centre, atoms[2]),
    )
    c, over_c = _bond(positions, centre, atoms[3])
    ab, ac, bc = _corner(a, b), _corner(a, c), _corner(b, c)
    volume = dot(a, cross(b, c))
    one, two = _wilson(volume, ab[1], ab[2]), _wilson(volume, ac[1], ac[2])
    three = _wilson(volume, bc[1], bc[2])
    excess = (one[0] + two[0] + three[0]) * (1 / 3) - k[1]
    slope, d1, d2, d3 = excess * (2 / 3 * k[0]), ab[0] - k[5], ac[0] - k[6], bc[0] - k[7]
    by_ab = slope * one[2] - (k[2] * d3 + k[3] * d2) * ab[2]
    by_ac = slope * two[2] - (k[3] * d1 + k[4] * d3) * ac[2]
    by_bc = slope * three[2] - (k[2] * d1 + k[4] * d2) * bc[2]
    by_volume, energy = slope * (one[1] + two[1] + three[1]), k[0] * excess * excess
    for n in (0, 2, 3):  # The three bonds take turns in the place of a.
        by_a = plus(times(cross(b, c), by_volume), _sum(b, by_ab, c, by_ac))
        _turn(gradient, centre, atoms[n], a, over_a, by_a)
        a, b, c, over_a, over_b, over_c = b, c, a, over_b, over_c, over_a
        by_ab, by_bc, by_ac = by_bc, by_ac, by_ab
    return energy + k[2] * d1 * d3 + k[3] * d1 * d2 + k[4] * d2 * d3


@inline
def _series(k: Doubles, cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes]:
    """Returns a Fourier series in φ, and its derivative by φ. It skips the zeros at the end."""
    stop = len(k) - 1
    while stop > 2 and k[stop - 1] == 0:
        stop -= 1
    energy, by_angle, real, imaginary = like(k[0], k), like(0.0, k), cos, sin
    for n in range(1, (stop + 1) // 2):
        energy += k[2 * n] * real + k[2 * n + 1] * imaginary
        by_angle += (n * k[2 * n + 1]) * real - (n * k[2 * n]) * imaginary
        real, imaginary = real * cos - imaginary * sin, imaginary * cos + real * sin
    return energy, by_angle


@routine
def dihedrals(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Returns the energy of the dihedrals and impropers, and adds its gradient to `gradient`.

    φ is the angle between the normals u and v of the two planes. Its gradient has no 1/sin φ, as in
    Blondel and Karplus, J. Comput. Chem. 17, 1132 (1996), so it is regular for planar molecules.
    """
    energy = like(0.0, positions)
    for dihedral in range(len(table.dihedral_atoms)):
        atoms, k = table.dihedral_atoms[dihedral], table.dihedral_constants[dihedral]
        form = k[len(k) - 1]
        if form == CLASS2_IMPROPER:
            energy += _class2_improper(k, atoms, positions, gradient)
            continue
        first = minus(load_atom(positions, atoms[1]), load_atom(positions, atoms[0]))
        axis = minus(load_atom(positions, atoms[2]), load_atom(positions, atoms[1]))
        last = minus(load_atom(positions, atoms[3]), load_atom(positions, atoms[2]))
        u, v = cross(first, axis), cross(axis, last)
        uu, vv, square = dot(u, u), dot(v, v), dot(axis, axis)
        scale, over_axis = _over_root(uu * vv), inverse_sqrt(square)
        stretched = scale * square * over_axis
        cos, sin = dot(u, v) * scale, dot(first, v) * stretched
        if form == FOURIER_SERIES:
            part, by_angle = _series(k, cos, sin)
        elif form == HARMONIC_IMPROPER:
            angle = _arc(sin, cos)
            if k[2] != 0:
                excess = where(angle < 0.0, angle + k[1], angle - k[1])
            else:
                excess = angle - k[1] - math.tau * nearest_integer((angle - k[1]) * (1 / math.tau))
            part, by_angle = k[0] * excess * excess, 2 * k[0] * excess
        else:
            defined = where(scale == 0.0, 0.0, like(1.0, positions))
            part, by_cos = _couplings(k, atoms, positions, gradient, cos, defined)
            by_angle = 0.0 - by_cos * sin
        energy += part
        factor, over_square = by_angle * stretched * scale, over_axis * over_axis
        by_first, by_last = times(u, factor * vv), times(v, factor * uu)
        against = plus(
            times(by_first, dot(first, axis) * over_square),
            times(by_last, dot(last, axis) * over_square),
        )  # minus the gradient by the axis
        add_to_atom(gradient, atoms[0], times(by_first, -1.0))
        add_to_atom(gradient, atoms[1], plus(by_first, against))
        add_to_atom(gradient, atoms[2], times(plus(against, by_last), -1.0))
        add_to_atom(gradient, atoms[3], by_last)
    return energy
