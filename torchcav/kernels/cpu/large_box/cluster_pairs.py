"""Lennard-Jones and real-space Ewald terms between the molecules of one box, by clusters.

The search for neighbours tests the bounding boxes of groups of clusters, and then those of single
clusters, for every periodic image that can be in reach. The clusters that it finds go into a short
queue, which is processed whenever it is nearly full, so no list can overflow.
"""

import math

from torchcav.kernels.cpu.large_box.cluster_sums import queue_sums
from torchcav.kernels.cpu.large_box.clusters import (
    CHARGE,
    LENNARD_JONES,
    MOLECULE,
    Clusters,
    bound_index,
    near_box,
    packs,
    splat_three,
    three,
)
from torchcav.kernels.cpu.simd.functions import where
from torchcav.kernels.cpu.simd.horizontal import hsum, lowest_bit, scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine
from torchcav.kernels.cpu.simd.vec3 import Vector, add_to_atom, clear, dot, minus, plus, times
from torchcav.kernels.cpu.tables import PairTable, Wanted
from torchcav.kernels.cpu.terms.pair_terms import USUAL, Constants, Form, pair_energy, pair_factor
from torchcav.parameters import Doubles

QUEUE = 64, 5  # Each entry has a cluster's offset, its number, and a bitmask of the sites near it.
PAIR_ROWS = 3 * WIDTH

_COULOMB, _LONGER, _LENNARD_JONES = (USUAL[0], 0, 0), (USUAL[0] + 2, 0, 0), (0, USUAL[1], 0)


@inline
def _boxes_near(bounds: Rows, pack: int, centre: Vector, half: Vector, reach: float) -> int:
    """Returns the bitmask of those of WIDTH bounding boxes that are within `reach` of another."""
    both = plus(three(bounds, 6 * pack + 3), half)
    return near_box(minus(three(bounds, 6 * pack), centre), both, reach)


@inline
def _constants(
    clusters: Clusters, form: Form, i: int, lane: int, j: int, charges: Lanes, share: float
) -> Constants:
    rows = clusters.rows
    product = charges * splat(rows, WIDTH * (clusters.stride * i + CHARGE) + lane)
    if not form[1]:
        return product, product, product
    kind = item(clusters.order, clusters.order.shape[1] + WIDTH * i + lane)
    row = clusters.stride * j + LENNARD_JONES + 2 * kind
    return product, load(rows, row) * share, load(rows, row + 1) * share


@inline
def _queued(
    table: PairTable,
    form: Form,
    wanted: Wanted,
    clusters: Clusters,
    i: int,
    queue: Doubles,
    on_i: Rows,
    gradient: Rows,
) -> float:
    rows, own = clusters.rows, WIDTH * clusters.stride * i
    zero, sums = like(0.0, rows), like(0.0, queue)
    for n in range(len(queue)):
        j, near = int(queue[n, 3]), int(queue[n, 4])
        offset = like(queue[n, 0], rows), like(queue[n, 1], rows), like(queue[n, 2], rows)
        partners = plus(three(rows, clusters.stride * j), offset)
        share = 0.5 if j == i else 1.0  # a cluster meets each of its own pairs twice
        charges = load(rows, clusters.stride * j + CHARGE) * share
        molecules = load(rows, clusters.stride * j + MOLECULE)
        energy, on_j = zero, (zero, zero, zero)
        left = near if wanted.energy else 0
        while left:
            lane, left = lowest_bit(left), left & (left - 1)
            arm = minus(partners, splat_three(rows, own + lane))
            pair = _constants(clusters, form, i, lane, j, charges, share)
            same = molecules == splat(rows, own + WIDTH * MOLECULE + lane)
            energy += where(same, 0.0, pair_energy(table, form, pair, dot(arm, arm)))
        sums += like(energy, queue)
        left = near if wanted.gradient else 0
        while left:
            lane, left = lowest_bit(left), left & (left - 1)
            arm = minus(partners, splat_three(rows, own + lane))
            pair = _constants(clusters, form, i, lane, j, charges, share)
            same = molecules == splat(rows, own + WIDTH * MOLECULE + lane)
            grad = times(arm, where(same, 0.0, pair_factor(table, form, pair, dot(arm, arm))))
            on_j = plus(on_j, grad)
            add_to_atom(on_i, lane, grad)
        add_to_atom(gradient, j, on_j)
    return scalar(hsum(sums))


@routine
def _process_queue(
    table: PairTable,
    form: Form,
    wanted: Wanted,
    clusters: Clusters,
    i: int,
    queue: Doubles,
    on_i: Rows,
    gradient: Rows,
    sums: Rows,
) -> float:
    """Returns the energy of cluster i with the clusters in the queue, and adds their gradient.

    The opposite gradient is added to `on_i`, which has three rows for each site of cluster i. The
    common forms are passed as constants, so that each is compiled into a loop of its own.
    """
    if len(sums):
        queue_sums(on_i[PAIR_ROWS:], table, wanted.energy, clusters, i, queue, sums)
    if form == _COULOMB:
        return _queued(table, _COULOMB, wanted, clusters, i, queue, on_i, gradient)
    if form == _LONGER:
        return _queued(table, _LONGER, wanted, clusters, i, queue, on_i, gradient)
    if form == _LENNARD_JONES:
        return _queued(table, _LENNARD_JONES, wanted, clusters, i, queue, on_i, gradient)
    if form == USUAL:
        return _queued(table, USUAL, wanted, clusters, i, queue, on_i, gradient)
    return _queued(table, form, wanted, clusters, i, queue, on_i, gradient)


@inline
def _images(edge: float, centre: float, extent: float) -> range:
    """Returns the shifts, in whole cells, that can bring a point within `extent` of the cell."""
    return range(math.ceil((-extent - centre) / edge), math.floor((extent - centre) / edge) + 2)


@routine
def between_clusters(
    table: PairTable,
    cell: Doubles,
    form: Form,
    wanted: Wanted,
    clusters: Clusters,
    i: int,
    queue: Doubles,
    on_i: Rows,
    gradient: Rows,
    sums: Rows,
) -> float:
    """Returns the energy of cluster i with itself and all later clusters, and adds its gradient.

    `gradient` has three rows for each cluster. `queue` and `on_i` are scratch memory. The latter
    has `PAIR_ROWS` rows, and three more for each type if there are `sums` to add to.
    """
    bounds, centres, groups = clusters.bounds, clusters.centres, packs(packs(clusters.sites))
    # The margin covers the rounding of the bounds. The cutoff itself is applied to each pair.
    reach = math.sqrt(table.cutoff_squared) * (1 + 2e-6) + 2e-6 * max(cell[0], cell[1], cell[2])
    half = splat_three(bounds, bound_index(i, 3))
    sites = three(clusters.rows, clusters.stride * i)
    energy, count = 0.0, 0
    clear(on_i[:PAIR_ROWS])
    for nx in _images(cell[0], centres[i, 0], reach + scalar(half[0])):
        for ny in _images(cell[1], centres[i, 1], reach + scalar(half[1])):
            for nz in _images(cell[2], centres[i, 2], reach + scalar(half[2])):
                x, y = centres[i, 0] + nx * cell[0], centres[i, 1] + ny * cell[1]
                z = centres[i, 2] + nz * cell[2]
                centre = like(x, bounds), like(y, bounds), like(z, bounds)
                for pack in range(i // WIDTH**2, packs(groups)):
                    near_groups = _boxes_near(bounds, groups + pack, centre, half, reach)
                    near_groups &= -1 << max(i // WIDTH - WIDTH * pack, 0)
                    while near_groups:
                        group = WIDTH * pack + lowest_bit(near_groups)
                        near_groups &= near_groups - 1
                        near = _boxes_near(bounds, group, centre, half, reach)
                        near &= -1 << max(i - WIDTH * group, 0)
                        while near:
                            j, near = WIDTH * group + lowest_bit(near), near & (near - 1)
                            dx, dy, dz = centres[j, 0] - x, centres[j, 1] - y, centres[j, 2] - z
                            arm = sites[0] - dx, sites[1] - dy, sites[2] - dz
                            found = near_box(arm, splat_three(bounds, bound_index(j, 3)), reach)
                            queue[count, 0], queue[count, 1], queue[count, 2] = dx, dy, dz
                            queue[count, 3], queue[count, 4] = j, found
                            count += found != 0
                        if count > len(queue) - WIDTH:
                            full, count = queue[:count], 0
                            energy += _process_queue(
                                table, form, wanted, clusters, i, full, on_i, gradient, sums
                            )
    energy += _process_queue(table, form, wanted, clusters, i, queue[:count], on_i, gradient, sums)
    for lane in range(WIDTH if wanted.gradient else 0):
        grad = three(on_i, 3 * lane)
        for axis in range(3):
            place = WIDTH * (3 * i + axis) + lane
            set_lane(gradient, place, splat(gradient, place) - hsum(grad[axis]))
    return energy
