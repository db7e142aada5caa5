"""Spreads the charges of clusters on a mesh, and reads their gradient from its potential.

A line of the mesh along z is stored as blocks of WIDTH points that overlap, so that the spline
of any charge lies within one aligned row. The transform along z adds up the overlaps.
"""

from torchcav.kernels.cpu.large_box.clusters import CHARGE, Clusters, bound_index, packs
from torchcav.kernels.cpu.simd.across_lanes import one, scalar, set_one, total
from torchcav.kernels.cpu.simd.algebra import accumulate, clear
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import (
    Rows,
    inline,
    like,
    load,
    nearest_integer,
    routine,
    store,
)
from torchcav.kernels.cpu.tables import MeshTable
from torchcav.parameters import Doubles

# The scratch rows. For each axis: WIDTH for the weights, and as many for their slopes. Then the
# first point along each axis; the block along z; and for each site, those two rows of its block.
_SLOPES, _AXIS = WIDTH, 2 * WIDTH
_POINTS = 3 * _AXIS
_BLOCK, _LINES = _POINTS + 3, _POINTS + 4
SPLINE_ROWS = _LINES + 2 * WIDTH


@inline
def blocks(mesh: MeshTable) -> int:
    """The rows of a line along z. Block b starts at point b (WIDTH + 1 − order)."""
    return (mesh.sizes[2] + WIDTH - mesh.order) // (WIDTH + 1 - mesh.order)


@inline
def _whole(scratch: Rows, row: int, lane: int) -> int:
    return int(scalar(one(scratch, WIDTH * row + lane)))


@routine
def _splines(
    mesh: MeshTable, cell: Doubles, clusters: Clusters, cluster: int, slopes: bool, scratch: Rows
) -> int:
    """Fills the scratch rows with the cardinal B-splines of a cluster, and counts its sites."""
    zero, order = like(0.0, scratch), mesh.order
    for axis in range(3):
        size, first = mesh.sizes[axis], _AXIS * axis
        local = like(load(clusters.rows, clusters.stride * cluster + axis), cell)
        exact = (local + clusters.centres[cluster, axis]) * (size / cell[axis])
        point = nearest_integer(exact - 0.5)
        fraction = like(exact - point, scratch)
        point -= size * nearest_integer((point + 0.5) * (1 / size) - 0.5)
        store(scratch, _POINTS + axis, like(point, scratch))
        store(scratch, first, zero + 1.0)
        for degree in range(1, order):
            store(scratch, first + degree, zero)
            before, rising, falling = zero, fraction + degree, 1.0 - fraction
            for k in range(degree + 1):
                now = load(scratch, first + k)
                store(scratch, first + k, (rising * before + falling * now) * (1 / degree))
                store(scratch, first + _SLOPES + k, before - now)
                before, rising, falling = now, rising - 1.0, falling + 1.0
    step, point = WIDTH + 1 - order, load(scratch, _POINTS + 2)
    block = nearest_integer((point + 0.5) * (1 / step) - 0.5)
    store(scratch, _BLOCK, block)
    store(scratch, _POINTS + 2, point - block * step)
    sites = min(WIDTH, clusters.sites - WIDTH * cluster)
    for kind in range(1 + slopes):
        lines, weights = _LINES + WIDTH * kind, 2 * _AXIS + _SLOPES * kind
        clear(scratch[lines : lines + WIDTH])
        for lane in range(sites):
            first = WIDTH * (lines + lane) + _whole(scratch, _POINTS + 2, lane)
            for k in range(order):
                set_one(scratch, first + k, one(scratch, WIDTH * (weights + k) + lane))
    return sites


@inline
def _next(point: int, size: int) -> int:
    return point + 1 if point + 1 < size else 0


@routine
def spread_charges(
    mesh: MeshTable,
    cell: Doubles,
    clusters: Clusters,
    first: int,
    stop: int,
    grid: Rows,
    scratch: Rows,
) -> None:
    """Sets the planes from x = `first` to `stop`. Each sums its charges in one fixed order."""
    nx, ny, depth = mesh.sizes[0], mesh.sizes[1], blocks(mesh)
    clear(grid[first * ny * depth : stop * ny * depth])
    for cluster in range(packs(clusters.sites)):
        half = scalar(one(clusters.bounds, bound_index(cluster, 3))) * nx / cell[0]
        lowest = int(clusters.centres[cluster, 0] * nx / cell[0] - half) - 1
        planes = int(2 * half) + mesh.order + 3
        if (first - lowest) % nx >= planes and (lowest - first) % nx >= stop - first:
            continue
        for lane in range(_splines(mesh, cell, clusters, cluster, False, scratch)):
            charge = one(clusters.rows, WIDTH * (clusters.stride * cluster + CHARGE) + lane)
            line = load(scratch, _LINES + lane) * charge
            x, block = _whole(scratch, _POINTS, lane), _whole(scratch, _BLOCK, lane)
            first_y = _whole(scratch, _POINTS + 1, lane)
            for a in range(mesh.order):
                if first <= x < stop:
                    share, y = line * one(scratch, WIDTH * a + lane), first_y
                    for b in range(mesh.order):
                        weight = one(scratch, WIDTH * (_AXIS + b) + lane)
                        accumulate(grid, (x * ny + y) * depth + block, share * weight)
                        y = _next(y, ny)
                x = _next(x, nx)


@routine
def add_mesh_gradient(
    mesh: MeshTable,
    cell: Doubles,
    clusters: Clusters,
    cluster: int,
    grid: Rows,
    gradient: Rows,
    scratch: Rows,
) -> None:
    """`grid` holds the energy's derivative by the charge of each point."""
    nx, ny, depth, zero = mesh.sizes[0], mesh.sizes[1], blocks(mesh), like(0.0, scratch)
    for lane in range(_splines(mesh, cell, clusters, cluster, True, scratch)):
        x, block = _whole(scratch, _POINTS, lane), _whole(scratch, _BLOCK, lane)
        first_y = _whole(scratch, _POINTS + 1, lane)
        by_x = by_y = by_z = zero
        for a in range(mesh.order):
            value, slope, y = zero, zero, first_y
            for b in range(mesh.order):
                potential = load(grid, (x * ny + y) * depth + block)
                value += potential * one(scratch, WIDTH * (_AXIS + b) + lane)
                slope += potential * one(scratch, WIDTH * (_AXIS + _SLOPES + b) + lane)
                y = _next(y, ny)
            by_x += value * one(scratch, WIDTH * (_SLOPES + a) + lane)
            by_y += slope * one(scratch, WIDTH * a + lane)
            by_z += value * one(scratch, WIDTH * a + lane)
            x = _next(x, nx)
        charge = one(clusters.rows, WIDTH * (clusters.stride * cluster + CHARGE) + lane)
        line, line_slope = load(scratch, _LINES + lane), load(scratch, _LINES + WIDTH + lane)
        sums = total(by_x * line), total(by_y * line), total(by_z * line_slope)
        for axis in range(3):
            place = WIDTH * (3 * cluster + axis) + lane
            pull = sums[axis] * charge * (mesh.sizes[axis] / cell[axis])
            set_one(gradient, place, one(gradient, place) + pull)
