"""Computes the electrostatic potential on a mesh from the charges on it.

The influence function is even along each axis, so a real Hartley transform along each makes it
diagonal. These transforms are dense matrix products on SIMD vectors. They take any size of mesh,
keep up with an FFT at the sizes that occur, and give the same bits however threads share them.
"""

import numpy as np

from torchcav.kernels.cpu.large_box.clusters import packs
from torchcav.kernels.cpu.large_box.splines import MeshTable, blocks
from torchcav.kernels.cpu.simd.horizontal import hsum, scalar, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, like, load, routine, store
from torchcav.kernels.cpu.tables import Reals
from torchcav.kernels.cpu.terms.reciprocal_space import Four, plus_times
from torchcav.parameters import Doubles

Strided = tuple[Rows, int]  # a matrix, and the stride from one of its lines to the next


def mesh_table(order: int, influence: Doubles, precision: np.dtype) -> MeshTable:
    """Builds the Hartley matrices for splines of this order and an influence function [x, y, z]."""

    def rows(matrix: Doubles) -> Reals:
        padding = [(0, 0)] * (matrix.ndim - 1) + [(0, -matrix.shape[-1] % WIDTH)]
        return np.pad(matrix, padding).astype(precision, order="C").reshape(-1, WIDTH)

    def hartley(size: int) -> Doubles:
        angles = 2 * np.pi / size * (np.outer(range(size), range(size)) % size)
        return np.cos(angles) + np.sin(angles)

    x, y, z = map(hartley, influence.shape)
    points = np.add.outer(range(0, len(z), WIDTH + 1 - order), range(WIDTH)).ravel() % len(z)
    matrices = x, y, z[points], 2 * z[:, points], influence
    return MeshTable(order, np.array(influence.shape), *map(rows, matrices))


@inline
def _column(matrix: Strided, line: int, last: int, k: int) -> Four:
    a, stride = matrix
    return (
        splat(a, min(line, last) * stride + k),
        splat(a, min(line + 1, last) * stride + k),
        splat(a, min(line + 2, last) * stride + k),
        splat(a, min(line + 3, last) * stride + k),
    )


@routine
def _multiply(a: Strided, b: Strided, result: Strided, lines: int, inner: int, width: int) -> None:
    """Sets `result` [lines, width rows] to `a` [lines, inner] times `b` [inner, width rows]."""
    zero, last = like(0.0, result[0]), lines - 1
    for line in range(0, lines, 8):
        for row in range(width):
            upper = lower = (zero, zero, zero, zero)
            for k in range(inner):
                factor = load(b[0], k * b[1] + row)
                upper = plus_times(upper, _column(a, line, last, k), factor)
                lower = plus_times(lower, _column(a, line + 4, last, k), factor)
            for n in range(4):
                store(result[0], min(line + n, last) * result[1] + row, upper[n])
                store(result[0], min(line + 4 + n, last) * result[1] + row, lower[n])


@routine
def transform_plane(
    mesh: MeshTable, x: int, back: bool, grid: Rows, waves: Rows, scratch: Rows
) -> None:
    """Transforms one plane of `grid` along z and y into `waves`, or the other way if `back`.

    The way back includes a factor of 2, since the energy is a square of the transformed charges.
    """
    ny, nz, depth, width = mesh.sizes[1], mesh.sizes[2], blocks(mesh), packs(mesh.sizes[2])
    points, spectrum = grid[x * ny * depth :], (waves[x * ny * width :], width)
    along_y, between = (mesh.along_y, WIDTH * packs(ny)), (scratch, width)
    if back:
        _multiply(along_y, spectrum, between, ny, ny, width)
        _multiply((scratch, WIDTH * width), (mesh.to_z, depth), (points, depth), ny, nz, depth)
    else:
        _multiply((points, WIDTH * depth), (mesh.from_z, width), between, ny, WIDTH * depth, width)
        _multiply(along_y, between, spectrum, ny, ny, width)


@routine
def convolve(mesh: MeshTable, y: int, waves: Rows, scratch: Rows) -> float:
    """Applies the influence function to the waves with one wave number y, and returns their energy.

    The waves are transformed along x, multiplied, and transformed back along x in place.
    """
    nx, ny, width = mesh.sizes[0], mesh.sizes[1], packs(mesh.sizes[2])
    along_x, spectrum = (mesh.along_x, WIDTH * packs(nx)), (waves[y * width :], ny * width)
    _multiply(along_x, spectrum, (scratch, width), nx, nx, width)
    energy = like(0.0, scratch)
    for x in range(nx):
        for row in range(width):
            factor = load(scratch, x * width + row)
            weighted = factor * load(mesh.influence, (x * ny + y) * width + row)
            energy += weighted * factor
            store(scratch, x * width + row, weighted)
    _multiply(along_x, (scratch, width), spectrum, nx, nx, width)
    return scalar(hsum(energy))
