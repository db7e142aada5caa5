"""Sorts the sites of one box into compact clusters, with one site in each lane.

The box is cut into slabs along x, these into columns along y, and these into clusters along z. Each
cut gives equal numbers of sites, so the memory needed does not depend on where the sites lie.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchcav.kernels.cpu.simd.functions import absolute, where
from torchcav.kernels.cpu.simd.horizontal import bitmask, scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, item, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import Vector, dot, minus, plus, times
from torchcav.kernels.cpu.tables import Integers, Reals
from torchcav.parameters import Doubles
from torchcav.state import FARTHEST

CHARGE, MOLECULE, LENNARD_JONES = 3, 4, 5  # rows of a cluster, after x, y and z
ORDER_ROWS = 4
_NOWHERE = 1e12  # bohr; unused lanes are put this far away, outside every cutoff


class ClusterTable(NamedTuple):
    """Describes two sets of sites that are clustered separately and do not interact.

    The first set has all charges. The sites of a set are called its members.
    """

    cell: Doubles  # [3]
    sets: Integers  # [set, 5]: its numbers of sites and of rows per cluster, and its `Form`
    members: Integers  # [set, member]: the sites
    first_term: Integers  # [site + 1]: where each site starts in `term_atoms` and `term_weights`
    term_atoms: Integers  # [term]
    term_weights: Doubles  # [term]
    charges: Reals  # [site]
    molecules: Reals  # [site]: a number that only the sites of one molecule share
    kinds: Integers  # [site]: its index among the types that have Lennard-Jones terms
    coefficients: Reals  # [kind × kind × 2]: repulsion and dispersion
    wave_parts: Integers  # [part + 1, 2]: the first column and the first wave of each part


class Clusters(NamedTuple):
    """The clusters of one set of sites of one box. The arrays may be longer than this set needs.

    Attributes:
        sites: the number of sites.
        stride: the number of `rows` that each cluster has.
        places: the wrapped positions [3 member] before sorting. The gradient later replaces them.
        order: [ORDER_ROWS, member + 1], the member in each lane, its kind, and scratch memory.
        centres: the centre of each cluster, [cluster, 3].
        bounds: the centres and half edges of the clusters' bounding boxes, in six rows for each
            WIDTH clusters. The bounding boxes of these groups of WIDTH clusters follow.
        rows: for each cluster, the positions, the charges, the molecules, and the coefficients of
            repulsion and dispersion with each kind of site. Positions count from the cluster's
            centre, so that float32 is precise enough in a box of any size.
    """

    sites: int
    stride: int
    places: Any
    order: Integers
    centres: Doubles
    bounds: Rows
    rows: Rows


@inline
def packs(count: int) -> int:
    """Returns the number of rows that are needed to hold `count` numbers."""
    return (count + WIDTH - 1) // WIDTH


@inline
def atom_at(numbers: Any, atom: int) -> Vector:
    """Reads the position of an atom from a flat array [3 atom] into every lane."""
    return splat(numbers, 3 * atom), splat(numbers, 3 * atom + 1), splat(numbers, 3 * atom + 2)


@inline
def three(rows: Rows, first: int) -> Vector:
    """Reads three consecutive rows."""
    return load(rows, first), load(rows, first + 1), load(rows, first + 2)


@inline
def splat_three(rows: Rows, first: int) -> Vector:
    """Reads one lane of three consecutive rows into every lane."""
    return splat(rows, first), splat(rows, first + WIDTH), splat(rows, first + 2 * WIDTH)


@inline
def near_box(arm: Vector, half: Vector, reach: float) -> int:
    """Returns the bitmask of the lanes whose point is within `reach` of a bounding box.

    `arm` is the point's position from the centre of the box, and `half` has the box's half edges.
    """
    x, y, z = minus((absolute(arm[0]), absolute(arm[1]), absolute(arm[2])), half)
    gap = where(x < 0.0, 0.0, x), where(y < 0.0, 0.0, y), where(z < 0.0, 0.0, z)
    return bitmask(dot(gap, gap) < reach * reach)


@inline
def _place(table: ClusterTable, members: Integers, positions: Any, places: Any) -> bool:
    """Computes the members' wrapped positions, and tells whether none of them has blown up."""
    zero, valid = like(0.0, places), True
    for member in range(len(members)):
        site, place = item(members, member), (zero, zero, zero)
        for term in range(item(table.first_term, site), item(table.first_term, site + 1)):
            atom = atom_at(positions, item(table.term_atoms, term))
            place = plus(place, times(atom, item(table.term_weights, term)))
        for axis in range(3):
            edge, value = item(table.cell, axis), scalar(place[axis])
            valid &= abs(value) < FARTHEST
            set_lane(places, 3 * member + axis, place[axis] - edge * np.floor(value * (1 / edge)))
    return valid


@routine
def _sort(places: Any, order: Integers, axis: int, edge: float, first: int, stop: int) -> None:
    """Sorts the members from `first` to `stop` along an axis, by a counting sort.

    There are as many bins as members, so the order is only approximate.
    """
    members, before, keys, starts = order[0, first:stop], order[1], order[2], order[3]
    count = len(members)
    for n in range(count + 1):
        starts[n] = 0
    for n in range(count):
        before[n] = item(members, n)
        key = int(scalar(splat(places, 3 * item(members, n) + axis)) * (count / edge))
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
    """Orders the members so that every WIDTH consecutive ones form a compact cluster."""
    places, order, sites = clusters.places, clusters.order, clusters.sites
    count = packs(sites)
    # In a thin cell, a cluster spans the short edge, and so it must be wider along the others.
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
    """Returns the index for `splat` of one of the six numbers of a bounding box."""
    return (6 * (number // WIDTH) + row) * WIDTH + number % WIDTH


@inline
def _set_bounds(bounds: Rows, number: int, axis: int, low: float, high: float) -> None:
    set_lane(bounds, bound_index(number, axis), like((low + high) / 2, bounds))
    set_lane(bounds, bound_index(number, 3 + axis), like((high - low) / 2, bounds))


@inline
def _fill_positions(clusters: Clusters, axis: int) -> None:
    places, rows, count = clusters.places, clusters.rows, packs(clusters.sites)
    lowest, highest = math.inf, -math.inf
    for cluster in range(count):
        members = clusters.order[0, WIDTH * cluster : min(WIDTH * (cluster + 1), clusters.sites)]
        low, high = math.inf, -math.inf
        for member in members:
            value = scalar(splat(places, 3 * member + axis))
            low, high = min(low, value), max(high, value)
        clusters.centres[cluster, axis] = centre = (low + high) / 2
        row = clusters.stride * cluster + axis
        store(rows, row, like(_NOWHERE, rows))
        for lane in range(len(members)):
            place = splat(places, 3 * item(members, lane) + axis)
            set_lane(rows, WIDTH * row + lane, like(place - centre, rows))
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
        set_lane(rows, first + WIDTH * CHARGE, splat(table.charges, site))
        set_lane(rows, first + WIDTH * MOLECULE, splat(table.molecules, site))
        clusters.order[1, n] = kind = item(table.kinds, site)
        for row in range(stride - LENNARD_JONES):
            value = splat(table.coefficients, kind * (stride - LENNARD_JONES) + row)
            set_lane(rows, first + WIDTH * (LENNARD_JONES + row), value)


@routine
def build(table: ClusterTable, members: Integers, positions: Any, clusters: Clusters) -> bool:
    """Sorts the sites `members` into `clusters`. Returns False if a coordinate has blown up."""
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
