"""Spreads the charges of clusters on a mesh, and reads their gradient from its potential.

A line of the mesh along z is stored as blocks of WIDTH points that overlap, so that the B-spline of
any charge lies within one aligned row. The transform along z adds up the overlaps.
"""

from typing import NamedTuple

from torchcav.kernels.cpu.large_box.clusters import CHARGE, Clusters, bound_index, packs
from torchcav.kernels.cpu.simd.functions import nearest_integer
from torchcav.kernels.cpu.simd.horizontal import hsum, scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import accumulate, clear
from torchcav.kernels.cpu.tables import Integers, Reals
from torchcav.parameters import Doubles

# These are the offsets of the scratch rows, which `_splines` describes.
_DERIVS, _AXIS = WIDTH, 2 * WIDTH
_POINTS = 3 * _AXIS
_BLOCK, _LINES = _POINTS + 3, _POINTS + 4
SITE_ENERGIES = _LINES + 2 * WIDTH
SPLINE_ROWS = SITE_ENERGIES + 1


class MeshTable(NamedTuple):
    """The mesh of the Ewald sum and the matrices that transform it, flattened to [row, WIDTH]."""

    order: int  # the order of the splines, or 0 if there is no mesh
    sizes: Integers  # [3]: the number of points along each axis
    along_x: Reals  # the Hartley transform, which is its own inverse but for a factor
    along_y: Reals
    from_z: Reals  # transforms the overlapping blocks of a line along z into its waves
    to_z: Reals  # transforms the waves back into blocks
    influence: Reals  # [x, y, z wave]: the energy for a unit |structure factor|²


@inline
def blocks(mesh: MeshTable) -> int:
    """Returns the number of blocks in a line along z. They start WIDTH + 1 − order points apart."""
    return (mesh.sizes[2] + WIDTH - mesh.order) // (WIDTH + 1 - mesh.order)


@inline
def _integer(scratch: Rows, row: int, lane: int) -> int:
    return int(scalar(splat(scratch, WIDTH * row + lane)))


@routine
def _splines(
    mesh: MeshTable,
    cell: Doubles,
    clusters: Clusters,
    cluster: int,
    with_gradient: bool,
    scratch: Rows,
) -> int:
    """Computes the cardinal B-splines of a cluster's sites, and returns the number of its sites.

    For each axis, `scratch` gets WIDTH rows for the weights and WIDTH for their derivatives. Three
    rows then hold the first mesh point along each axis, and one holds the block along z. Last, each
    site gets a row with its weights along z as they lie in that block, and one with their
    derivatives.
    """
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
                store(scratch, first + _DERIVS + k, before - now)
                before, rising, falling = now, rising - 1.0, falling + 1.0
    step, point = WIDTH + 1 - order, load(scratch, _POINTS + 2)
    block = nearest_integer((point + 0.5) * (1 / step) - 0.5)
    store(scratch, _BLOCK, block)
    store(scratch, _POINTS + 2, point - block * step)
    sites = min(WIDTH, clusters.sites - WIDTH * cluster)
    for kind in range(1 + with_gradient):
        lines, weights = _LINES + WIDTH * kind, 2 * _AXIS + _DERIVS * kind
        clear(scratch[lines : lines + WIDTH])
        for lane in range(sites):
            first = WIDTH * (lines + lane) + _integer(scratch, _POINTS + 2, lane)
            for k in range(order):
                set_lane(scratch, first + k, splat(scratch, WIDTH * (weights + k) + lane))
    return sites


@inline
def _next(point: int, size: int) -> int:
    return point + 1 if point + 1 < size else 0


@routine
def spread_charges(
    mesh: MeshTable, cell: Doubles, clusters: Clusters, planes: range, grid: Rows, scratch: Rows
) -> None:
    """Sets the charges on the planes of the mesh whose x is in `planes`.

    Each plane sums its charges in a fixed order, however the planes are divided among threads.
    """
    nx, ny, depth = mesh.sizes[0], mesh.sizes[1], blocks(mesh)
    first, stop = planes.start, planes.stop
    clear(grid[first * ny * depth : stop * ny * depth])
    for cluster in range(packs(clusters.sites)):
        half = scalar(splat(clusters.bounds, bound_index(cluster, 3))) * nx / cell[0]
        lowest = int(clusters.centres[cluster, 0] * nx / cell[0] - half) - 1
        reached = int(2 * half) + mesh.order + 3
        if (first - lowest) % nx >= reached and (lowest - first) % nx >= stop - first:
            continue
        for lane in range(_splines(mesh, cell, clusters, cluster, False, scratch)):
            charge = splat(clusters.rows, WIDTH * (clusters.stride * cluster + CHARGE) + lane)
            line = load(scratch, _LINES + lane) * charge
            x, block = _integer(scratch, _POINTS, lane), _integer(scratch, _BLOCK, lane)
            first_y = _integer(scratch, _POINTS + 1, lane)
            for a in range(mesh.order):
                if first <= x < stop:
                    share, y = line * splat(scratch, WIDTH * a + lane), first_y
                    for b in range(mesh.order):
                        weight = splat(scratch, WIDTH * (_AXIS + b) + lane)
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
    with_energies: bool,
    scratch: Rows,
) -> None:
    """Adds the gradient of the mesh's energy by the positions of one cluster to `gradient`.

    `grid` holds the potential, which is the energy's derivative by the charge of each point.
    `with_energies`, each charge times the potential at it is left in the row `SITE_ENERGIES`.
    """
    nx, ny, depth, zero = mesh.sizes[0], mesh.sizes[1], blocks(mesh), like(0.0, scratch)
    for lane in range(_splines(mesh, cell, clusters, cluster, True, scratch)):
        x, block = _integer(scratch, _POINTS, lane), _integer(scratch, _BLOCK, lane)
        first_y = _integer(scratch, _POINTS + 1, lane)
        by_x = by_y = by_z = zero
        for a in range(mesh.order):
            value, dy, y = zero, zero, first_y
            for b in range(mesh.order):
                potential = load(grid, (x * ny + y) * depth + block)
                value += potential * splat(scratch, WIDTH * (_AXIS + b) + lane)
                dy += potential * splat(scratch, WIDTH * (_AXIS + _DERIVS + b) + lane)
                y = _next(y, ny)
            by_x += value * splat(scratch, WIDTH * (_DERIVS + a) + lane)
            by_y += dy * splat(scratch, WIDTH * a + lane)
            by_z += value * splat(scratch, WIDTH * a + lane)
            x = _next(x, nx)
        charge = splat(clusters.rows, WIDTH * (clusters.stride * cluster + CHARGE) + lane)
        line, line_dz = load(scratch, _LINES + lane), load(scratch, _LINES + WIDTH + lane)
        sums = hsum(by_x * line), hsum(by_y * line), hsum(by_z * line_dz)
        if with_energies:
            set_lane(scratch, WIDTH * SITE_ENERGIES + lane, hsum(by_z * line) * charge)
        for axis in range(3):
            place = WIDTH * (3 * cluster + axis) + lane
            grad = sums[axis] * charge * (mesh.sizes[axis] / cell[axis])
            set_lane(gradient, place, splat(gradient, place) + grad)
