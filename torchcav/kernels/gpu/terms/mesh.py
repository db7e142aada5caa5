"""The reciprocal part of the Ewald sum for a large box, by particle-mesh Ewald.

The charges are spread on the mesh as 64-bit integers, whose sum does not depend on its order. The
influence function is even along each axis, so a real Hartley transform along each axis takes the
place of the Fourier transform. The meshes are small, and each transform is a plain matrix product.
"""

from functools import cache
from typing import Any

import torch
import warp as wp

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.variant import Variant, parts_struct, sites_struct


@cache
def _transform_tasks(precision: torch.dtype) -> tuple[Task, Task, Task]:
    real = Variant(precision, False).types()[0]

    @wp.struct
    class Fixed:
        integers: wp.array[wp.int64]
        reals: wp.array[real]
        unit: real

    @task
    def clear(data: Fixed, index: int) -> None:
        data.integers[index] = wp.int64(0)

    @task
    def to_reals(data: Fixed, index: int) -> None:
        data.reals[index] = data.unit * real(data.integers[index])

    @wp.struct
    class Transform:
        source: wp.array3d[real]  # [mesh, the axis that is transformed, the other two]
        target: wp.array[real]  # [mesh, the other two, that axis], flattened
        matrix: wp.array2d[real]
        factors: wp.array[real]  # multiply each mesh of the target, unless this is empty

    @task
    def transform(data: Transform, index: int) -> None:
        size, others, total = data.source.shape[1], data.source.shape[2], real(0.0)
        wave, line, mesh = index % size, index // size % others, index // (size * others)
        for point in range(size):
            total += data.source[mesh, point, line] * data.matrix[point, wave]
        if data.factors.shape[0] > 0:
            total *= data.factors[line * size + wave]
        data.target[index] = total

    return clear, to_reals, transform


@cache
def _site_tasks(variant: Variant) -> tuple[Task, Task, Task]:
    (real, _, vec3, vec4), tangent = variant.types(), variant.tangent
    Parts, store = parts_struct(variant)

    @wp.struct
    class Spreading:
        sites: sites_struct(variant)
        sizes: wp.vec3i
        density: vec3  # points per bohr
        firsts: wp.array2d[int]  # [axis, box · site]: the first point that a site reaches
        splines: wp.array3d[vec3]  # [axis, point, box · site]: a weight and two derivatives
        scale: real
        charges: wp.array3d[wp.int64]  # [value or tangent, box, point]
        potential: wp.array3d[real]  # likewise
        parts: Parts

    @task
    def splines(data: Spreading, own: int) -> None:
        here, order = data.sites.placed[own], data.splines.shape[1]
        for axis in range(3):
            along, size, density = (
                here[axis] * data.density[axis],
                data.sizes[axis],
                data.density[axis],
            )
            whole = wp.floor(along)
            data.firsts[axis, own] = wp.where(wp.isnan(along), 0, (int(whole) + size) % size)
            data.splines[axis, 0, own] = vec3(real(1.0), real(0.0), real(0.0))
            for degree in range(1, order):
                before = vec3()
                for point in range(degree + 1):
                    now, falling = vec3(), real(point + 1) - (along - whole)
                    if point < degree:
                        now = data.splines[axis, point, own]
                    weight = (real(degree + 1) - falling) * before[0] + falling * now[0]
                    rise = (before - now) * density
                    data.splines[axis, point, own] = vec3(weight / real(degree), rise[0], rise[1])
                    before = now

    @wp.func(inline=True)
    def point_at(data: Spreading, axis: int, step: int, own: int) -> int:
        point = data.firsts[axis, own] + step
        return wp.where(point < data.sizes[axis], point, point - data.sizes[axis])

    @task
    def spread(data: Spreading, index: int) -> None:
        own, plane = index % data.firsts.shape[1], index // data.firsts.shape[1]
        box, here, order = own // data.sites.per_box, data.sites.placed[own], data.splines.shape[1]
        if here[3] == real(0.0) or wp.isnan(here[0]):
            return
        x = data.splines[0, plane, own] * (data.scale * here[3])
        for row in range(order):
            y = data.splines[1, row, own]
            line = point_at(data, 0, plane, own) * data.sizes[1] + point_at(data, 1, row, own)
            for step in range(order):
                z = data.splines[2, step, own]
                point = line * data.sizes[2] + point_at(data, 2, step, own)
                wp.atomic_add(data.charges, 0, box, point, wp.int64(x[0] * y[0] * z[0]))
                if wp.static(tangent):
                    rise = vec3(x[1] * y[0] * z[0], x[0] * y[1] * z[0], x[0] * y[0] * z[1])
                    change = wp.dot(rise, data.sites.moves[own])
                    wp.atomic_add(data.charges, 1, box, point, wp.int64(change))

    @task
    def gather(data: Spreading, index: int) -> None:
        own, plane = index % data.firsts.shape[1], index // data.firsts.shape[1]
        box, order, total = own // data.sites.per_box, data.splines.shape[1], vec4()
        x = data.splines[0, plane, own]
        for row in range(order):
            y, z, dz = data.splines[1, row, own], vec3(), vec3()
            line = point_at(data, 0, plane, own) * data.sizes[1] + point_at(data, 1, row, own)
            for step in range(order):
                point = line * data.sizes[2] + point_at(data, 2, step, own)
                z += data.potential[0, box, point] * data.splines[2, step, own]
                if wp.static(tangent):
                    dz += data.potential[1, box, point] * data.splines[2, step, own]
            if wp.static(tangent):
                # Each factor is a weight and its derivative; here are their changes along the move.
                move = data.sites.moves[own]
                dx, dy = (
                    vec3(x[1], x[2], real(0.0)) * move[0],
                    vec3(y[1], y[2], real(0.0)) * move[1],
                )
                dz += vec3(z[1], z[2], real(0.0)) * move[2]
                total += _gradient(dx, y, z) + _gradient(x, dy, z) + _gradient(x, y, dz)
            else:
                total += _gradient(x, y, z)
        store(data.parts, index, data.sites.placed[own][3] * total)

    return splines, spread, gather


@wp.func(inline=True)
def _gradient(x: Any, y: Any, z: Any) -> Any:
    """Returns the gradient and the value of a product of three functions, one of each axis."""
    return wp.vector(x[1] * y[0] * z[0], x[0] * y[1] * z[0], x[0] * y[0] * z[1], x[0] * y[0] * z[0])


class Mesh:
    """A `Method` that computes reciprocal space on the mesh of `ForceFieldTables`.

    The components of a Hessian-vector product's vector must not exceed 1.
    """

    def __init__(self, batch: Batch, order: int, influence: torch.Tensor) -> None:
        self._batch, self.parts, tables = batch, order, batch.tables
        sizes, kinds = list(influence.shape), 1 + batch.variant.tangent
        density = tables.cell.new_tensor(sizes) / tables.cell
        # The integers cannot overflow even if all charges, and all their moves, meet in one point.
        largest = float(tables.charges[tables.types].abs().sum() * (1 + density.sum()))
        scale = 2.0**61 / max(largest, 1.0)
        meshes = [batch.reals(kinds, batch.boxes, influence.numel()) for _ in range(2)]
        integers = torch.zeros_like(meshes[0], dtype=torch.int64)
        self._fields = {"sizes": sizes, "density": density.tolist(), "scale": scale} | {
            "sites": batch.sites,
            "firsts": batch.integers(3, batch.count),
            "splines": batch.reals(3, order, batch.count, 3),
            "charges": integers,
            "potential": meshes[0],
        }
        clear, to_reals, transform = _transform_tasks(tables.precision)
        fixed = {"integers": integers.flatten(), "reals": meshes[0].flatten(), "unit": 1 / scale}
        self._clear = clear.work(integers.numel(), **fixed)
        self._convolution: list[Stage] = [[to_reals.work(integers.numel(), **fixed)]]
        for number, size in enumerate(2 * sizes):  # Each transform moves its axis to the end.
            points = torch.arange(size, dtype=torch.float64, device="cpu")
            angles = 2 * torch.pi / size * (points[:, None] * points % size)
            work = transform.work(
                integers.numel(),
                source=meshes[number % 2].view(kinds * batch.boxes, size, -1),
                target=meshes[1 - number % 2].flatten(),
                matrix=batch.table(angles.cos() + angles.sin()),
                factors=batch.table(2 * influence.flatten()) if number == 2 else None,
            )
            self._convolution.append([work])

    def stages(self, parts: Any) -> list[Stage]:
        (splines, spread, gather), sites = _site_tasks(self._batch.variant), self._batch.count
        return [
            [self._clear],
            [splines.work(sites, **self._fields)],
            [spread.work(self.parts * sites, **self._fields)],
            *self._convolution,
            [gather.work(self.parts * sites, parts=parts, **self._fields)],
        ]
