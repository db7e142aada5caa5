"""The reciprocal part of the Ewald sum for a small box, as a direct sum over waves.

A wave has no negative wave numbers, and stands for all their signs. Its structure factor is then
eight real sums, one for each choice of a cosine or a sine along each axis. They are kept as a
matrix whose rows are for z, and whose columns are for x and y.
"""

from functools import cache
from typing import Any

import torch
import warp as wp

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.variant import Variant, parts_struct, sites_struct

_SITES_PER_SUM = 128  # A longer sum is divided among threads, and takes a further stage.
_LEAST_WAVES, _MOST_PARTS = 16, 16


@cache
def _tasks(variant: Variant) -> tuple[Task, Task, Task]:
    (real, vec2, vec3, vec4), tangent = variant.types(), variant.tangent
    Factor, (Parts, store) = wp.types.matrix((2, 4), real), parts_struct(variant)

    @wp.struct
    class Waves:
        sites: sites_struct(variant)
        phases: wp.array3d[vec2]  # [axis, wave number, box · site]: the cosine and the sine
        numbers: wp.array[wp.vec3i]
        vectors: wp.array[vec4]  # the wave vector, and twice its weight
        factors: wp.array4d[Factor]  # [chunk of sites, value or tangent, box, wave], weighted
        per_part: int
        parts: Parts

    @wp.func(inline=True)
    def turned(phase: vec2) -> vec2:
        """Returns the derivative of a cosine and a sine by their angle."""
        return vec2(-phase[1], phase[0])

    @wp.func(inline=True)
    def in_plane(x: vec2, y: vec2) -> vec4:
        return vec4(x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1])

    @wp.func(inline=True)
    def potential(factor: Factor, k: vec4, x: vec2, y: vec2, z: vec2) -> vec4:
        """Returns the gradient of one wave's potential at a site, and that potential."""
        flat, both = z @ factor, in_plane(x, y)
        return vec4(
            k[0] * wp.dot(flat, in_plane(turned(x), y)),
            k[1] * wp.dot(flat, in_plane(x, turned(y))),
            k[2] * wp.dot(turned(z) @ factor, both),
            wp.dot(flat, both),
        )

    @task
    def structure_factors(data: Waves, index: int) -> None:
        waves, boxes, per_box = data.factors.shape[3], data.factors.shape[2], data.sites.per_box
        wave, box, chunk = index % waves, index // waves % boxes, index // (waves * boxes)
        n, k, total, change = data.numbers[wave], data.vectors[wave], Factor(), Factor()
        for site in range(chunk * _SITES_PER_SUM, wp.min((chunk + 1) * _SITES_PER_SUM, per_box)):
            own = box * per_box + site
            x, y = data.phases[0, n[0], own], data.phases[1, n[1], own]
            z = data.sites.placed[own][3] * data.phases[2, n[2], own]
            total += wp.outer(z, in_plane(x, y))
            if wp.static(tangent):
                move = data.sites.moves[own]
                dx, dy = turned(x) * (k[0] * move[0]), turned(y) * (k[1] * move[1])
                change += wp.outer(z, in_plane(dx, y) + in_plane(x, dy))
                change += wp.outer(turned(z) * (k[2] * move[2]), in_plane(x, y))
        data.factors[chunk, 0, box, wave] = k[3] * total
        if wp.static(tangent):
            data.factors[chunk, 1, box, wave] = k[3] * change

    @task
    def add_chunks(data: Waves, index: int) -> None:
        waves, boxes = data.factors.shape[3], data.factors.shape[2]
        wave, box, kind = index % waves, index // waves % boxes, index // (waves * boxes)
        total = Factor()
        for chunk in range(data.factors.shape[0]):
            total += data.factors[chunk, kind, box, wave]
        data.factors[0, kind, box, wave] = total

    @task
    def wave_forces(data: Waves, index: int) -> None:
        count = data.sites.placed.shape[0]
        own, first, total = index % count, index // count * data.per_part, vec4()
        box = own // data.sites.per_box
        for wave in range(first, wp.min(first + data.per_part, data.factors.shape[3])):
            n, k, factor = data.numbers[wave], data.vectors[wave], data.factors[0, 0, box, wave]
            x, y = data.phases[0, n[0], own], data.phases[1, n[1], own]
            z = data.phases[2, n[2], own]
            if wp.static(tangent):
                angle = wp.cw_mul(vec3(k[0], k[1], k[2]), data.sites.moves[own])
                total += potential(data.factors[0, 1, box, wave], k, x, y, z)
                total += angle[0] * potential(factor, k, turned(x), y, z)
                total += angle[1] * potential(factor, k, x, turned(y), z)
                total += angle[2] * potential(factor, k, x, y, turned(z))
            else:
                total += potential(factor, k, x, y, z)
        store(data.parts, index, data.sites.placed[own][3] * total)

    return structure_factors, add_chunks, wave_forces


class DirectSum:
    """A `Method` that sums over the waves of `ForceFieldTables`.

    Attributes:
        phases: the cosine and sine of 2π n x / L, [axis, n, box · site, 2]. The task that places
            the sites fills it.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch, waves = batch, batch.tables.waves
        self._per_part = max(_LEAST_WAVES, -(-len(waves) // _MOST_PARTS))
        self.parts = -(-len(waves) // self._per_part)
        self.phases = batch.reals(3, int(waves.max()) + 1, batch.count, 2)
        chunks, kinds = -(-batch.per_box // _SITES_PER_SUM), 1 + batch.variant.tangent
        self._factors = batch.reals(chunks, kinds, batch.boxes, len(waves), 2, 4)

    def stages(self, parts: Any) -> list[Stage]:
        batch, tables, factors = self._batch, self._batch.tables, self._factors
        vectors = 2 * torch.pi / tables.cell * tables.waves
        fields = {
            "sites": batch.sites,
            "phases": self.phases,
            "numbers": batch.table(tables.waves),
            "vectors": batch.table(torch.column_stack((vectors, 2 * tables.wave_weights))),
        }
        first, adding, last = _tasks(batch.variant)
        chunks, kinds, boxes, waves = factors.shape[:4]
        stages: list[Stage] = [[], [first.work(chunks * boxes * waves, factors=factors, **fields)]]
        stages += [[adding.work(kinds * boxes * waves, factors=factors)]] if chunks > 1 else []
        fields |= {"factors": factors[:1], "per_part": self._per_part, "parts": parts}
        return [*stages, [last.work(self.parts * batch.count, **fields)]]
