"""The reciprocal part of the Ewald sum, factorized by axis.

Summed over the signs of (nx, ny, nz), the squared structure factor |S(k)|² is a sum of eight
squares, one for each product of a cosine or sine along x, y and z. So all arithmetic is real, and
an atom needs one sine for each axis and none for each wave vector. These cosines and sines are
called its phases. In a large box, a cluster takes the place of an atom.
"""

import math

import numpy as np

from torchcav.kernels.cpu.simd.functions import cos_sin_of_turns
from torchcav.kernels.cpu.simd.horizontal import hsum
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine, store
from torchcav.kernels.cpu.simd.quads import QUAD, quad_sum
from torchcav.kernels.cpu.simd.vec3 import Vector, add_to_atom, clear
from torchcav.kernels.cpu.tables import Integers, Wanted, WaveTable

_ATOMS_IN_CACHE = 14  # taken at a time, so that their phases stay in the L1 cache

Four = tuple[Lanes, Lanes, Lanes, Lanes]
Eight = tuple[Four, Four]


def scratch_rows(table: WaveTable) -> int:
    """Returns the number of scratch rows for the atoms' phases and the structure factors."""
    return 6 * table.orders * len(table.charged) + 8 * len(table.weights)


def wave_parts(table: WaveTable, parts: int) -> Integers:
    """Splits the waves into parts of about equal work.

    Returns the first column and the first wave of each part, [part + 1, 2].
    """
    waves = np.cumsum([0, *table.columns[:, 2]])
    work = waves + np.arange(len(waves))
    columns = np.searchsorted(work, np.arange(parts + 1) * work[-1] / parts)
    return np.column_stack((columns, waves[columns]))


@inline
def _phase(table: WaveTable, phases: Rows, atom: int, axis: int, n: int) -> tuple[Lanes, Lanes]:
    row = 2 * ((3 * atom + axis) * table.orders + n)
    return load(phases, row), load(phases, row + 1)


@inline
def set_phases(
    table: WaveTable, phases: Rows, coordinate: int, turns: Lanes, charge: Lanes
) -> None:
    """Stores the cosine and sine of 2π·n·turns for every wave number n, where |turns| ≤ ½.

    `coordinate` is 3 × atom + axis. The phases along x are multiplied by the charge.
    """
    step_cos, step_sin = cos_sin_of_turns(turns)
    cos, sin = charge if coordinate % 3 == 0 else like(1.0, phases), like(0.0, phases)
    for n in range(table.orders):
        row = 2 * (coordinate * table.orders + n)
        store(phases, row, cos)
        store(phases, row + 1, sin)
        cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin


@inline
def _in_plane(table: WaveTable, phases: Rows, atom: int, column: int) -> Four:
    """Returns the charge times cos·cos, cos·sin, sin·cos and sin·sin along x and y."""
    cos_x, sin_x = _phase(table, phases, atom, 0, item(table.columns, 3 * column))
    cos_y, sin_y = _phase(table, phases, atom, 1, item(table.columns, 3 * column + 1))
    return cos_x * cos_y, cos_x * sin_y, sin_x * cos_y, sin_x * sin_y


@inline
def _load_four(rows: Rows, first: int) -> Four:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2), load(rows, first + 3)


@inline
def plus_times(a: Four, b: Four, factor: Lanes) -> Four:
    """Returns a + b × factor for four vectors at once."""
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor, a[3] + b[3] * factor


@inline
def _structure_factors(table: WaveTable, phases: Rows, factors: Rows) -> None:
    """Sums the eight real structure factors of each wave over the atoms, into `factors`."""
    clear(factors)
    atoms = len(table.charged)
    for first in range(0, atoms, _ATOMS_IN_CACHE):
        row = 0
        for column in range(len(table.columns)):
            # The sums for nz = 0 need no product, so they share a loop with another nz.
            height, before = item(table.columns, 3 * column + 2), _load_four(factors, row)
            for nz in range(min(1, height - 1), height):
                own, flat = row + 8 * nz, before
                with_cos, with_sin = _load_four(factors, own), _load_four(factors, own + 4)
                for atom in range(first, min(first + _ATOMS_IN_CACHE, atoms)):
                    plane = _in_plane(table, phases, atom, column)
                    cos_z, sin_z = _phase(table, phases, atom, 2, nz)
                    with_cos = plus_times(with_cos, plane, cos_z)
                    with_sin = plus_times(with_sin, plane, sin_z)
                    flat = plus_times(flat, plane, 1.0)
                for index in range(4):
                    store(factors, own + index, with_cos[index])
                    store(factors, own + 4 + index, with_sin[index])
                    store(factors, row + index, flat[index])
            row += 8 * height


@inline
def _along_z(
    table: WaveTable, phases: Rows, atom: int, nz: int, factors: Eight, sums: Eight
) -> Eight:
    """Adds one wave to a column's sum over nz, and to its derivative by the angle along z."""
    cos_z, sin_z = _phase(table, phases, atom, 2, nz)
    (with_cos, with_sin), (value, by_z) = factors, sums
    value = plus_times(plus_times(value, with_cos, cos_z), with_sin, sin_z)
    return value, plus_times(plus_times(by_z, with_sin, cos_z * nz), with_cos, sin_z * -nz)


@inline
def _with_column(
    table: WaveTable, phases: Rows, atom: int, column: int, sums: Eight, before: Vector
) -> Vector:
    """Adds a column, with the `sums` of `_along_z`, to the gradient by an atom's three angles."""
    (cc, cs, sc, ss), (value, by_z) = _in_plane(table, phases, atom, column), sums
    nx, ny = item(table.columns, 3 * column), item(table.columns, 3 * column + 1)
    return (
        before[0] + (cc * value[2] + cs * value[3] - sc * value[0] - ss * value[1]) * nx,
        before[1] + (cc * value[1] + sc * value[3] - cs * value[0] - ss * value[2]) * ny,
        before[2] + cc * by_z[0] + cs * by_z[1] + sc * by_z[2] + ss * by_z[3],
    )


@inline
def _add_gradient(table: WaveTable, phases: Rows, factors: Rows, gradient: Rows) -> None:
    """Adds the gradient by the positions, given that by the structure factors in `factors`.

    Two atoms go through the loops together, so that each factor is loaded once for both.
    """
    zero = like(0.0, phases)
    unit = 2 * math.pi / table.cell[0], 2 * math.pi / table.cell[1], 2 * math.pi / table.cell[2]
    for one in range(0, len(table.charged), 2):
        other, row = min(one + 1, len(table.charged) - 1), 0
        on_one = on_other = (zero, zero, zero)
        for column in range(len(table.columns)):
            # For nz = 0, the cosine is 1 and the sine 0.
            of_one = of_other = _load_four(factors, row), (zero, zero, zero, zero)
            row += 8
            for nz in range(1, item(table.columns, 3 * column + 2)):
                both = _load_four(factors, row), _load_four(factors, row + 4)
                of_one = _along_z(table, phases, one, nz, both, of_one)
                of_other = _along_z(table, phases, other, nz, both, of_other)
                row += 8
            on_one = _with_column(table, phases, one, column, of_one, on_one)
            on_other = _with_column(table, phases, other, column, of_other, on_other)
        for atom in range(one, other + 1):
            x, y, z = on_one if atom == one else on_other
            add_to_atom(gradient, table.charged[atom], (x * unit[0], y * unit[1], z * unit[2]))


@inline
def site_energy(table: WaveTable, scratch: Rows, atom: int) -> Lanes:
    """Returns an atom's charge times the potential at it, from what `reciprocal` has left."""
    energy, row = like(0.0, scratch), 6 * table.orders * len(table.charged)
    for column in range(len(table.columns)):
        value = _load_four(scratch, row)
        row += 8
        for nz in range(1, item(table.columns, 3 * column + 2)):
            cos_z, sin_z = _phase(table, scratch, atom, 2, nz)
            value = plus_times(value, _load_four(scratch, row), cos_z)
            value = plus_times(value, _load_four(scratch, row + 4), sin_z)
            row += 8
        cc, cs, sc, ss = _in_plane(table, scratch, atom, column)
        energy += cc * value[0] + cs * value[1] + sc * value[2] + ss * value[3]
    return energy


@inline
def some_waves(table: WaveTable, parts: Integers, part: int) -> WaveTable:
    """Returns the table for one of the parts that `wave_parts` made."""
    columns = table.columns[parts[part, 0] : parts[part + 1, 0]]
    weights = table.weights[parts[part, 1] : parts[part + 1, 1]]
    return WaveTable(table.cell, table.charged, table.charges, table.orders, columns, weights)


@inline
def fill_phases(table: WaveTable, wrapped: Rows, phases: Rows) -> None:
    """Stores the phases of all charged sites, whose positions are `wrapped` into the cell."""
    for coordinate in range(3 * len(table.charged)):
        atom, axis = coordinate // 3, coordinate % 3
        turns = load(wrapped, 3 * table.charged[atom] + axis) * (1.0 / table.cell[axis])
        set_phases(table, phases, coordinate, turns, like(table.charges[atom], phases))


@routine
def reciprocal(
    table: WaveTable, wanted: Wanted, lanes_per_box: int, gradient: Rows, scratch: Rows
) -> Lanes:
    """Returns the reciprocal-space energy, and adds its gradient to `gradient`.

    `scratch` must start with the phases, which are left unchanged. The sites of a box are spread
    over `lanes_per_box` lanes, which is 1, QUAD or WIDTH. Each of them gets the whole energy.
    """
    first = 6 * table.orders * len(table.charged)
    phases, factors = scratch[:first], scratch[first : first + 8 * len(table.weights)]
    _structure_factors(table, phases, factors)
    energy = like(0.0, scratch)
    for row in range(len(factors)):
        factor = load(factors, row)
        if lanes_per_box == QUAD:
            factor = quad_sum(factor)
        elif lanes_per_box == WIDTH:
            factor = hsum(factor)
        weighted = factor * table.weights[row // 8]
        energy += weighted * factor
        store(factors, row, 2.0 * weighted)
    if wanted.gradient:
        _add_gradient(table, phases, factors, gradient)
    return energy
