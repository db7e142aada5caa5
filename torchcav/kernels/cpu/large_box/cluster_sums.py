"""The sums of `terms.table_sums` for clusters, whose lanes hold sites of different types.

All sites must be in the first set of clusters, and each site's kind must be its type.
"""

from torchcav.kernels.cpu.large_box.clusters import (
    MOLECULE,
    Clusters,
    bound_index,
    near_box,
    splat_three,
    three,
)
from torchcav.kernels.cpu.simd.duals import dual_routine, value
from torchcav.kernels.cpu.simd.functions import where
from torchcav.kernels.cpu.simd.horizontal import lowest_bit, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine
from torchcav.kernels.cpu.simd.quads import lane_numbers
from torchcav.kernels.cpu.simd.vec3 import accumulate, add_to_atom, clear, dot, minus, plus, times
from torchcav.kernels.cpu.tables import PairTable, WaveTable
from torchcav.kernels.cpu.terms.reciprocal_space import site_energy
from torchcav.kernels.cpu.terms.table_sums import chosen, unit_terms
from torchcav.parameters import Doubles


@inline
def _type(clusters: Clusters, cluster: int, lane: int) -> int:
    return item(clusters.order, clusters.order.shape[1] + WIDTH * cluster + lane)


@routine
def _add_by_type(clusters: Clusters, cluster: int, terms: Lanes, step: int, sums: Rows) -> None:
    """Adds the term of each site of a cluster to the row `step` × its type."""
    for lane in range(min(WIDTH, clusters.sites - WIDTH * cluster)):
        own = where(lane_numbers(sums) == lane, like(terms, sums), 0.0)
        accumulate(sums, step * _type(clusters, cluster, lane), own)


@dual_routine
def queue_sums(
    scratch: Rows,
    table: PairTable,
    of_energy: bool,
    clusters: Clusters,
    i: int,
    queue: Doubles,
    sums: Rows,
) -> None:
    """Adds the pairs of cluster i with the clusters in the queue.

    Cluster i stays in the lanes, so that `scratch` needs only three rows for each type of partner.
    """
    rows, types, stride = clusters.rows, len(table.repulsion), clusters.stride
    sites, molecules = three(rows, stride * i), load(rows, stride * i + MOLECULE)
    half, reach = splat_three(clusters.bounds, bound_index(i, 3)), 1.001 * table.cutoff_squared**0.5
    clear(scratch[: 3 * types])
    for n in range(len(queue)):
        j = int(queue[n, 3])
        offset = like(queue[n, 0], rows), like(queue[n, 1], rows), like(queue[n, 2], rows)
        left = near_box(plus(three(rows, stride * j), offset), half, reach)
        moved, share = minus(sites, offset), 0.5 if j == i else 1.0
        while left:
            lane, left = lowest_bit(left), left & (left - 1)
            arm = minus(moved, splat_three(rows, WIDTH * stride * j + lane))
            same = molecules == splat(rows, WIDTH * (stride * j + MOLECULE) + lane)
            square = where(same, 2 * table.cutoff_squared, dot(arm, arm))
            terms = times(unit_terms(table, of_energy, square), share)
            add_to_atom(scratch, _type(clusters, j, lane), terms)
    for row in range(3 * types):
        _add_by_type(clusters, i, value(load(scratch, row)), 3 * types, sums[types + row :])


@dual_routine
def cluster_wave_sums(
    scratch: Rows, waves: WaveTable, of_energy: bool, clusters: Clusters, sums: Rows
) -> None:
    """Adds the direct reciprocal sum, from the `scratch` that `reciprocal` has left."""
    for cluster in range(len(waves.charged)):
        terms = chosen(of_energy, site_energy(waves, scratch, cluster))
        _add_by_type(clusters, cluster, terms, 1, sums)


@dual_routine
def mesh_sums(
    energies: Rows, of_energy: bool, clusters: Clusters, cluster: int, sums: Rows
) -> None:
    """Adds the first row of `energies`: each charge of a cluster times the mesh's potential."""
    _add_by_type(clusters, cluster, chosen(of_energy, load(energies, 0)), 1, sums)
