"""Sorts the sites of one box into compact clusters, with one site in each lane.

The box is cut into slabs along x, these into columns along y, and these into clusters along z,
always by equal counts. So the memory needed is known beforehand, however the sites lie.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcav.kernels.cpu.simd.across_lanes import one, scalar, set_one
from torchcav.kernels.cpu.simd.algebra import Vector, plus, times
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, item, like, routine, store
from torchcav.kernels.cpu.tables import ClusterTable, Integers
from torchcav.parameters import Doubles
from torchcav.state import FARTHEST

CHARGE, MOLECULE, LENNARD_JONES = 3, 4, 5  # rows of a cluster, after x, y and z
ORDER_ROWS = 4
_NOWHERE = 1e12  # bohr: where spare lanes are


class Clusters(NamedTuple):
    """One set of sites of one box. Only whole clusters' worth of each array is used."""

    sites: int
    stride: int  # the rows of each cluster
    places: Any  # [3 member]: wrapped positions, in the set's own order
    order: Integers  # [ORDER_ROWS, member + 1]: each lane's member, its kind, and scratch
    centres: Doubles  # [cluster, 3]
    # Centre and half edges, in six rows for each WIDTH clusters. Those of these groups follow.
    bounds: Rows
    # For each cluster: positions from its centre, so that float32 serves a box of any size;
    # charges; molecules; and the repulsion and dispersion with each kind of site.
    rows: Rows


@inline
def packs(count: int) -> int:
    """The rows that hold `count` numbers."""
    return (count + WIDTH - 1) // WIDTH


@inline
def atom_at(numbers: Any, atom: int) -> Vector:
    """From a flat array [3 atom], in every lane."""
    return one(numbers, 3 * atom), one(numbers, 3 * atom + 1), one(numbers, 3 * atom + 2)


@inline
def _place(table: ClusterTable, members: Integers, positions: Any, places: Any) -> bool:
    zero, sound = like(0.0, places), True
    for member in range(len(members)):
        site, place = item(members, member), (zero, zero, zero)
        for term in range(item(table.first_term, site), item(table.first_term, site + 1)):
            atom = atom_at(positions, item(table.term_atoms, term))
            place = plus(place, times(atom, item(table.term_weights, term)))
        for axis in range(3):
            edge, value = item(table.cell, axis), scalar(place[axis])
            sound &= abs(value) < FARTHEST
            set_one(places, 3 * member + axis, place[axis] - edge * np.floor(value * (1 / edge)))
    return sound


@routine
def _sort(places: Any, order: Integers, axis: int, edge: float, first: int, stop: int) -> None:
    """A counting sort of these lanes along an axis, with as many bins as lanes."""
    members, before, keys, starts = order[0, first:stop], order[1], order[2], order[3]
    count = len(members)
    for n in range(count + 1):
        starts[n] = 0
    for n in range(count):
        before[n] = item(members, n)
        key = int(scalar(one(places, 3 * item(members, n) + axis)) * (count / edge))
        keys[n] = key = min(max(key, 0), count - 1)
        starts[key + 1] += 1
    for n in range(count):
        starts[n + 1] += item(starts, n)
    for n in range(count):
        key = item(keys, n)
        members[item(starts, key)] = item(before, n)
        starts[key] += 1


@inline
def _partition(cell: Doubles, clusters: Clusters) -> None:
    places, order, sites = clusters.places, clusters.order, clusters.sites
    count = packs(sites)
    # In a thin cell, a cluster spans the short edges and is the wider along the others.
    size = (cell[0] * cell[1] * cell[2] / count) ** (1 / 3)
    size = max(size, math.sqrt(cell[0] * cell[1] / count))
    slabs, columns = max(int(cell[0] / size + 0.5), 1), max(int(cell[1] / size + 0.5), 1)
    for n in range(sites):
        order[0, n] = n
    _sort(places, order, 0, cell[0], 0, sites)
    for axis, pieces in ((1, slabs), (2, slabs * columns)):
        for piece in range(pieces):
            first, stop = piece * count // pieces, (piece + 1) * count // pieces
            _sort(places, order, axis, cell[axis], WIDTH * first, min(WIDTH * stop, sites))


@inline
def bound_index(number: int, row: int) -> int:
    """Where `one` finds one of the six bounds of a cluster."""
    return (6 * (number // WIDTH) + row) * WIDTH + number % WIDTH


@inline
def _set_bounds(bounds: Rows, number: int, axis: int, low: float, high: float) -> None:
    set_one(bounds, bound_index(number, axis), like((low + high) / 2, bounds))
    set_one(bounds, bound_index(number, 3 + axis), like((high - low) / 2, bounds))


@inline
def _fill_positions(clusters: Clusters, axis: int) -> None:
    places, rows, count = clusters.places, clusters.rows, packs(clusters.sites)
    lowest, highest = math.inf, -math.inf
    for cluster in range(count):
        members = clusters.order[0, WIDTH * cluster : min(WIDTH * (cluster + 1), clusters.sites)]
        low, high = math.inf, -math.inf
        for member in members:
            value = scalar(one(places, 3 * member + axis))
            low, high = min(low, value), max(high, value)
        clusters.centres[cluster, axis] = centre = (low + high) / 2
        row = clusters.stride * cluster + axis
        store(rows, row, like(_NOWHERE, rows))
        for lane in range(len(members)):
            place = one(places, 3 * item(members, lane) + axis)
            set_one(rows, WIDTH * row + lane, like(place - centre, rows))
        _set_bounds(clusters.bounds, cluster, axis, low, high)
        lowest, highest = min(lowest, low), max(highest, high)
        if cluster % WIDTH == WIDTH - 1 or cluster == count - 1:
            group = WIDTH * packs(count) + cluster // WIDTH
            _set_bounds(clusters.bounds, group, axis, lowest, highest)
            lowest, highest = math.inf, -math.inf


@inline
def _fill_constants(table: ClusterTable, members: Integers, clusters: Clusters) -> None:
    rows, stride = clusters.rows, clusters.stride
    for row in range(CHARGE, stride):
        store(rows, stride * (packs(clusters.sites) - 1) + row, like(0.0, rows))
    for n in range(clusters.sites):
        site = item(members, item(clusters.order, n))
        first = n // WIDTH * stride * WIDTH + n % WIDTH
        set_one(rows, first + WIDTH * CHARGE, one(table.charges, site))
        set_one(rows, first + WIDTH * MOLECULE, one(table.molecules, site))
        clusters.order[1, n] = kind = item(table.kinds, site)
        for row in range(stride - LENNARD_JONES):
            value = one(table.coefficients, kind * (stride - LENNARD_JONES) + row)
            set_one(rows, first + WIDTH * (LENNARD_JONES + row), value)


@routine
def build(table: ClusterTable, members: Integers, positions: Any, clusters: Clusters) -> bool:
    """Fills `clusters` with the sites `members`, unless a coordinate has blown up."""
    if not _place(table, members, positions, clusters.places):
        return False
    if clusters.sites:
        _partition(table.cell, clusters)
        groups = packs(packs(clusters.sites))
        for row in range(6 * (groups + packs(groups))):
            store(clusters.bounds, row, like(_NOWHERE if row % 6 < 3 else 0.0, clusters.bounds))
        for axis in range(3):
            _fill_positions(clusters, axis)
        _fill_constants(table, members, clusters)
    return True
