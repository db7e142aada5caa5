"""Bonds and angles, always in float64. Each adds to `gradient` and returns its energy."""

import math

from torchcav.kernels.algebra import (
    add_to_atom,
    angle_of,
    dot,
    load_atom,
    maximum,
    minus,
    plus,
    times,
)
from torchcav.kernels.lanes import Lanes, Rows, inverse_sqrt, like, routine, sqrt
from torchcav.kernels.tables import BondedTable


@routine
def bonds(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    energy = like(0.0, positions)
    for bond in range(len(table.bond_atoms)):
        i, j = table.bond_atoms[bond, 0], table.bond_atoms[bond, 1]
        constants = table.bond_constants[bond]
        k2, k3, k4 = constants[1], constants[2], constants[3]
        arm = minus(load_atom(positions, i), load_atom(positions, j))
        length = sqrt(dot(arm, arm))
        stretch = length - constants[0]
        energy += stretch * stretch * (k2 + stretch * (k3 + stretch * k4))
        slope = stretch * (2 * k2 + stretch * (3 * k3 + stretch * (4 * k4))) / length
        add_to_atom(gradient, i, times(arm, slope))
        add_to_atom(gradient, j, times(arm, 0.0 - slope))
    return energy


@routine
def angles(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Works with the bend π − θ and the sum of the unit arms, both well defined at 180°."""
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
        sin_half = maximum(0.5 * sqrt(dot(total, total)), tiny)
        cos_half = 0.5 * sqrt(dot(difference, difference))
        excess = 2.0 * angle_of(sin_half, cos_half) - (math.pi - constants[0])
        energy += constants[1] * excess * excess
        slope = constants[1] * excess / (sin_half * cos_half)
        on_first = times(minus(total, times(u, dot(u, total))), slope * over_u)
        on_last = times(minus(total, times(v, dot(v, total))), slope * over_v)
        add_to_atom(gradient, atoms[0], on_first)
        add_to_atom(gradient, atoms[2], on_last)
        add_to_atom(gradient, atoms[1], times(plus(on_first, on_last), -1.0))
    return energy
