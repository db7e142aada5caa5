"""The bonds and angles of `torchcav.kernels.bonded_tables` on SIMD vectors, always in float64.

Each function returns its energy, and adds the gradient of that energy to `gradient`.
"""

import math

from torchcav.kernels.cpu.simd.functions import angle_of, exponential, inverse_sqrt, maximum, sqrt
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, like, routine
from torchcav.kernels.cpu.simd.vec3 import add_to_atom, dot, load_atom, minus, plus, times
from torchcav.kernels.cpu.tables import COSINE_ANGLE, BondedTable


@routine
def bonds(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Computes the bonds: a quartic polynomial in the stretch, plus a Morse potential."""
    energy = like(0.0, positions)
    for bond in range(len(table.bond_atoms)):
        i, j = table.bond_atoms[bond, 0], table.bond_atoms[bond, 1]
        constants = table.bond_constants[bond]
        k2, k3, k4 = constants[1], constants[2], constants[3]
        arm = minus(load_atom(positions, i), load_atom(positions, j))
        length = sqrt(dot(arm, arm))
        stretch = length - constants[0]
        energy += stretch * stretch * (k2 + stretch * (k3 + stretch * k4))
        derivative = stretch * (2 * k2 + stretch * (3 * k3 + stretch * (4 * k4)))
        depth = constants[4]
        if depth != 0:
            decay = exponential(stretch * -constants[5])
            energy += depth * (1.0 - decay) * (1.0 - decay)
            derivative += (2 * depth * constants[5]) * decay * (1.0 - decay)
        derivative = derivative / length
        add_to_atom(gradient, i, times(arm, derivative))
        add_to_atom(gradient, j, times(arm, 0.0 - derivative))
    return energy


@routine
def angles(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Computes the angles: a quartic polynomial in θ − θ0, plus cross terms with the bond lengths.

    It works with the bend π − θ and with the sum of the two unit vectors along the bonds, since
    both are well defined at 180°. The other form is the square of cos θ − cos θ0.
    """
    energy = like(0.0, positions)
    tiny = like(1e-100, positions)
    for angle in range(len(table.angle_atoms)):
        atoms, constants = table.angle_atoms[angle], table.angle_constants[angle]
        vertex = load_atom(positions, atoms[1])
        u = minus(load_atom(positions, atoms[0]), vertex)
        v = minus(load_atom(positions, atoms[2]), vertex)
        over_u, over_v = inverse_sqrt(dot(u, u)), inverse_sqrt(dot(v, v))
        u, v = times(u, over_u), times(v, over_v)
        total, difference = plus(u, v), minus(u, v)
        by_u = by_v = like(0.0, positions)
        if constants[len(constants) - 1] == COSINE_ANGLE:
            excess = dot(u, v) - constants[0]
            energy += constants[1] * excess * excess
            derivative = 2 * constants[1] * excess  # by cos θ
        else:
            sin_half = maximum(0.5 * sqrt(dot(total, total)), tiny)
            cos_half = 0.5 * sqrt(dot(difference, difference))
            excess = (math.pi - constants[0]) - 2.0 * angle_of(sin_half, cos_half)  # θ − θ0
            k, k3, k4 = constants[1], constants[2], constants[3]
            energy += excess * excess * (k + excess * (k3 + excess * k4))
            by_angle = excess * (2 * k + excess * (3 * k3 + excess * (4 * k4)))
            m, n1, n2 = constants[4], constants[7], constants[8]
            if m != 0 or n1 != 0 or n2 != 0:
                a, b = 1.0 / over_u, 1.0 / over_v
                arms = n1 * (a - constants[9]) + n2 * (b - constants[10])
                energy += m * (a - constants[5]) * (b - constants[6]) + excess * arms
                by_angle += arms
                by_u, by_v = (
                    m * (b - constants[6]) + n1 * excess,
                    m * (a - constants[5]) + n2 * excess,
                )
            derivative = by_angle * -0.5 / (sin_half * cos_half)
        across_u = times(minus(total, times(u, dot(u, total))), derivative * over_u)
        on_first = plus(across_u, times(u, by_u))
        across_v = times(minus(total, times(v, dot(v, total))), derivative * over_v)
        on_last = plus(across_v, times(v, by_v))
        add_to_atom(gradient, atoms[0], on_first)
        add_to_atom(gradient, atoms[2], on_last)
        add_to_atom(gradient, atoms[1], times(plus(on_first, on_last), -1.0))
    return energy
