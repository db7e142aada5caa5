"""The reciprocal Ewald sum, factorized by axis.

Summed over the signs of (nx, ny, nz), |S(k)|² is a sum of eight squares, one for each product
of a cosine or sine along x, y and z. So all arithmetic is real, and an atom needs one sine for
each axis and none for each wave vector.
"""

import math

from torchcav.kernels.algebra import add_to_atom, clear, cos_sin_of_turns
from torchcav.kernels.lanes import Lanes, Rows, inline, item, like, load, routine, store
from torchcav.kernels.tables import Wanted, WaveTable

_ATOMS_IN_CACHE = 12  # whose phases stay in the first-level cache over all waves

Four = tuple[Lanes, Lanes, Lanes, Lanes]


def scratch_rows(table: WaveTable) -> int:
    """The rows that `reciprocal` needs: structure factors first, then each atom's phases."""
    return 8 * len(table.weights) + 6 * table.orders * len(table.charges)


@inline
def _phase(table: WaveTable, phases: Rows, atom: int, axis: int, n: int) -> tuple[Lanes, Lanes]:
    row = 2 * ((3 * atom + axis) * table.orders + n)
    return load(phases, row), load(phases, row + 1)


@inline
def _fill_phases(table: WaveTable, wrapped: Rows, phases: Rows) -> None:
    """Cosines and sines of every order; those along x carry the atom's charge."""
    for coordinate in range(3 * len(table.charges)):
        atom, axis = coordinate // 3, coordinate % 3
        turns = load(wrapped, 3 * table.charged[atom] + axis) * (1.0 / table.cell[axis])
        step_cos, step_sin = cos_sin_of_turns(turns)
        scale = table.charges[atom] if axis == 0 else 1.0
        cos, sin = like(scale, phases), like(0.0, phases)
        for n in range(table.orders):
            row = 2 * (coordinate * table.orders + n)
            store(phases, row, cos)
            store(phases, row + 1, sin)
            cos, sin = cos * step_cos - sin * step_sin, sin * step_cos + cos * step_sin


@inline
def _in_plane(table: WaveTable, phases: Rows, atom: int, column: int) -> Four:
    """The charge times cos·cos, cos·sin, sin·cos and sin·sin along x and y."""
    cos_x, sin_x = _phase(table, phases, atom, 0, item(table.columns, 3 * column))
    cos_y, sin_y = _phase(table, phases, atom, 1, item(table.columns, 3 * column + 1))
    return cos_x * cos_y, cos_x * sin_y, sin_x * cos_y, sin_x * sin_y


@inline
def _load_four(rows: Rows, first: int) -> Four:
    return load(rows, first), load(rows, first + 1), load(rows, first + 2), load(rows, first + 3)


@inline
def _plus_times(a: Four, b: Four, factor: Lanes) -> Four:
    return a[0] + b[0] * factor, a[1] + b[1] * factor, a[2] + b[2] * factor, a[3] + b[3] * factor


@inline
def _structure_factors(table: WaveTable, phases: Rows, factors: Rows) -> None:
    clear(factors)
    atoms = len(table.charges)
    for first in range(0, atoms, _ATOMS_IN_CACHE):
        row = 0
        for column in range(len(table.columns)):
            for nz in range(item(table.columns, 3 * column + 2)):
                with_cos, with_sin = _load_four(factors, row), _load_four(factors, row + 4)
                for atom in range(first, min(first + _ATOMS_IN_CACHE, atoms)):
                    plane = _in_plane(table, phases, atom, column)
                    cos_z, sin_z = _phase(table, phases, atom, 2, nz)
                    with_cos = _plus_times(with_cos, plane, cos_z)
                    with_sin = _plus_times(with_sin, plane, sin_z)
                for index in range(4):
                    store(factors, row + index, with_cos[index])
                    store(factors, row + 4 + index, with_sin[index])
                row += 8


@inline
def _add_gradient(table: WaveTable, phases: Rows, factors: Rows, gradient: Rows) -> None:
    """`factors` holds the energy's derivative by each structure factor."""
    zero = like(0.0, phases)
    unit = 2 * math.pi / table.cell[0], 2 * math.pi / table.cell[1], 2 * math.pi / table.cell[2]
    for atom in range(len(table.charges)):
        x = y = z = zero
        row = 0
        for column in range(len(table.columns)):
            value = _load_four(factors, row)  # nz = 0: the cosine is 1 and the sine 0
            slope = (zero, zero, zero, zero)
            row += 8
            for nz in range(1, item(table.columns, 3 * column + 2)):
                cos_z, sin_z = _phase(table, phases, atom, 2, nz)
                with_cos, with_sin = _load_four(factors, row), _load_four(factors, row + 4)
                value = _plus_times(_plus_times(value, with_cos, cos_z), with_sin, sin_z)
                slope = _plus_times(_plus_times(slope, with_sin, cos_z * nz), with_cos, sin_z * -nz)
                row += 8
            cc, cs, sc, ss = _in_plane(table, phases, atom, column)
            nx, ny = item(table.columns, 3 * column), item(table.columns, 3 * column + 1)
            x += (cc * value[2] + cs * value[3] - sc * value[0] - ss * value[1]) * nx
            y += (cc * value[1] + sc * value[3] - cs * value[0] - ss * value[2]) * ny
            z += cc * slope[0] + cs * slope[1] + sc * slope[2] + ss * slope[3]
        add_to_atom(gradient, table.charged[atom], (x * unit[0], y * unit[1], z * unit[2]))


@routine
def reciprocal(
    table: WaveTable, wanted: Wanted, wrapped: Rows, gradient: Rows, scratch: Rows
) -> Lanes:
    """Adds to `gradient` and returns the energy."""
    factors, phases = scratch[: 8 * len(table.weights)], scratch[8 * len(table.weights) :]
    _fill_phases(table, wrapped, phases)
    _structure_factors(table, phases, factors)
    energy = like(0.0, wrapped)
    for row in range(len(factors)):
        weighted = load(factors, row) * table.weights[row // 8]
        energy += weighted * load(factors, row)
        store(factors, row, 2.0 * weighted)
    if wanted.gradient:
        _add_gradient(table, phases, factors, gradient)
    return energy
