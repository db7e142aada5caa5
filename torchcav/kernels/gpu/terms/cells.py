"""The real-space pair terms between the molecules of a large box, by a cell list.

Every call sorts the sites into cells by a counting sort, so the list cannot be stale, and it has no
capacity that could overflow. Integer atomics count the sites. The order that they leave within a
cell is a matter of chance, so each cell is then sorted by the sites' numbers.

The cells of a column along z are consecutive. A part is one neighbouring column, of which a thread
visits only the stretch that the cutoff sphere of its site reaches.
"""

import math
from functools import cache
from typing import Any

import warp as wp

from torchcav.kernels.gpu.launch import Stage, Task, task
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.pair_terms import pair_functions
from torchcav.kernels.gpu.terms.variant import Variant, parts_struct, sites_struct

_CELLS_PER_CUTOFF = 2, 2, 6
_MARGIN = 1e-3  # of the cutoff, so that rounding loses no pair


@wp.struct
class Counts:
    cells: wp.array3d[int]  # [box, column, cell]: how many sites it holds
    columns: wp.array2d[int]  # [box, column]: the same
    starts: wp.array3d[int]  # [box, column, cell + 1]: the sorted place of its first site
    per_box: int


@task
def _clear(data: Counts, index: int) -> None:
    box, column = index // data.cells.shape[1], index % data.cells.shape[1]
    data.columns[box, column] = 0
    for cell in range(data.cells.shape[2]):
        data.cells[box, column, cell] = 0


@task
def _scan(data: Counts, index: int) -> None:
    box, column = index // data.cells.shape[1], index % data.cells.shape[1]
    start = box * data.per_box
    for earlier in range(column):
        start += data.columns[box, earlier]
    for cell in range(data.cells.shape[2]):
        data.starts[box, column, cell] = start
        start += data.cells[box, column, cell]
    data.starts[box, column, data.cells.shape[2]] = start


@wp.func(inline=True)
def _turns(cell: int, cells: int) -> int:
    """Returns in which periodic image a cell lies. It divides no negative number."""
    return wp.where(cell < 0, -1 - (-1 - cell) // cells, cell // cells)


@cache
def _tasks(variant: Variant) -> tuple[Task, Task, Task, Task]:
    (real, _, vec3, vec4), tangent = variant.types(), variant.tangent
    terms_struct, constants, one_image, _, added = pair_functions(variant)
    Parts, store = parts_struct(variant)

    @wp.struct
    class Cells:
        terms: terms_struct
        sites: sites_struct(variant)
        molecule: wp.array[int]
        counts: Counts
        grid: wp.vec3i
        width: vec3
        reach: wp.vec2i  # in columns
        radius: real
        homes: wp.array[wp.vec3i]  # [box · site]: its column, its cell, and its arrival there
        arrivals: wp.array[int]  # the sites, sorted by cell alone
        placed: wp.array[vec4]  # This and the next are sorted by cell and by number.
        labels: wp.array[wp.vec3i]  # the number of a site, its type and its molecule
        parts: Parts

    @wp.func(inline=True)
    def cell_along(data: Cells, coordinate: real, axis: int) -> int:
        return int(wp.floor(coordinate / data.width[axis] + real(0.5) * real(data.grid[axis])))

    @task
    def count(data: Cells, own: int) -> None:
        box, here = own // data.sites.per_box, data.sites.placed[own]
        column, cell = own % (data.grid[0] * data.grid[1]), own % data.grid[2]
        if not wp.isnan(here[0]):  # The sites of a box that has blown up are spread over all cells.
            x = wp.clamp(cell_along(data, here[0], 0), 0, data.grid[0] - 1)
            column = x * data.grid[1] + wp.clamp(cell_along(data, here[1], 1), 0, data.grid[1] - 1)
            cell = wp.clamp(cell_along(data, here[2], 2), 0, data.grid[2] - 1)
        wp.atomic_add(data.counts.columns, box, column, 1)
        arrival = wp.atomic_add(data.counts.cells, box, column, cell, 1)
        data.homes[own] = wp.vec3i(column, cell, arrival)

    @task
    def scatter(data: Cells, own: int) -> None:
        box, home = own // data.sites.per_box, data.homes[own]
        data.arrivals[data.counts.starts[box, home[0], home[1]] + home[2]] = own

    @task
    def sort(data: Cells, own: int) -> None:
        box, site, home = own // data.sites.per_box, own % data.sites.per_box, data.homes[own]
        start = data.counts.starts[box, home[0], home[1]]
        place = int(start)
        for other in range(start, data.counts.starts[box, home[0], home[1] + 1]):
            place += wp.where(data.arrivals[other] < own, 1, 0)
        data.placed[place] = data.sites.placed[own]
        data.labels[place] = wp.vec3i(own, data.terms.types[site], data.molecule[site])

    @wp.func(inline=True)
    def stretch_of_column(
        data: Cells, index: int, label: wp.vec3i, here: vec4, first: int, end: int
    ) -> vec4:
        total = vec4()
        for place in range(first, end):
            there = data.placed[place]
            arm = vec3(here[0] - there[0], here[1] - there[1], here[2] - there[2])
            if not wp.length_sq(arm) >= data.terms.cutoff_squared:
                other, move = data.labels[place], vec3()
                if other[2] != label[2]:
                    if wp.static(tangent):
                        move = data.sites.moves[label[0]] - data.sites.moves[other[0]]
                    k = constants(data.terms, here[3] * there[3], label[1], other[1])
                    pair = one_image(data.terms, k, arm, move)
                    total = added(total, pair, data.parts, index, other[1])
        return total

    @task
    def neighbours(data: Cells, index: int) -> None:
        sites, grid, edges = data.placed.shape[0], data.grid, data.terms.cell
        place, part, span = index % sites, index // sites, 2 * data.reach[1] + 1
        here, label, box = data.placed[place], data.labels[place], place // data.sites.per_box
        home = data.homes[label[0]][0]
        x = home // grid[1] + part // span - data.reach[0]
        y = home % grid[1] + part % span - data.reach[1]
        middle_x = (real(x) + real(0.5)) * data.width[0] - real(0.5) * edges[0]
        middle_y = (real(y) + real(0.5)) * data.width[1] - real(0.5) * edges[1]
        gap_x = wp.max(wp.abs(here[0] - middle_x) - real(0.5) * data.width[0], real(0.0))
        gap_y = wp.max(wp.abs(here[1] - middle_y) - real(0.5) * data.width[1], real(0.0))
        left = data.radius * data.radius - gap_x * gap_x - gap_y * gap_y
        result = part * sites + label[0]
        total = vec4(real(0.0) * here[0])  # A NaN reaches the result.
        if left > real(0.0) and not wp.isnan(here[0]):
            image_x, image_y = _turns(x, grid[0]), _turns(y, grid[1])
            column = (x - image_x * grid[0]) * grid[1] + y - image_y * grid[1]
            low = cell_along(data, here[2] - wp.sqrt(left), 2)
            high = cell_along(data, here[2] + wp.sqrt(left), 2)
            for image_z in range(_turns(low, grid[2]), _turns(high, grid[2]) + 1):
                shift = wp.cw_mul(vec3(real(image_x), real(image_y), real(image_z)), edges)
                shifted = here - vec4(shift[0], shift[1], shift[2], real(0.0))
                first = data.counts.starts[box, column, wp.max(low - image_z * grid[2], 0)]
                end = data.counts.starts[box, column, wp.min(high + 1 - image_z * grid[2], grid[2])]
                total += stretch_of_column(data, result, label, shifted, first, end)
        store(data.parts, result, total)

    return count, scatter, sort, neighbours


class CellList:
    """A `Method` that finds the pairs between molecules by a cell list."""

    def __init__(self, batch: Batch, terms: Any) -> None:
        edges, radius = batch.tables.cell.tolist(), batch.tables.cutoff * (1 + _MARGIN)
        wanted = [edge * n / radius for edge, n in zip(edges, _CELLS_PER_CUTOFF, strict=True)]
        coarser = max(1.0, math.prod(wanted) / batch.per_box) ** (1 / 3)  # for a gas
        grid = [max(1, int(cells / coarser)) for cells in wanted]
        width = [edge / cells for edge, cells in zip(edges, grid, strict=True)]
        reach = [math.ceil(radius / each) for each in width[:2]]
        self.parts = (2 * reach[0] + 1) * (2 * reach[1] + 1)
        self._batch, self._columns = batch, batch.boxes * grid[0] * grid[1]
        shape = batch.boxes, grid[0] * grid[1]
        self._counts = {
            "cells": batch.integers(*shape, grid[2]),
            "columns": batch.integers(*shape),
            "starts": batch.integers(*shape, grid[2] + 1),
            "per_box": batch.per_box,
        }
        self._fields = {"grid": grid, "width": width, "reach": reach, "radius": radius} | {
            "terms": terms,
            "sites": batch.sites,
            "molecule": batch.table(batch.tables.molecule),
            "homes": batch.integers(batch.count, 3),
            "arrivals": batch.integers(batch.count),
            "placed": batch.reals(batch.count, 4),
            "labels": batch.integers(batch.count, 3),
        }

    def stages(self, parts: Any) -> list[Stage]:
        clear, scan = (job.work(self._columns, **self._counts) for job in (_clear, _scan))
        *sorting, neighbours = _tasks(self._batch.variant)
        fields, sites = self._fields | {"counts": clear.data}, self._batch.count
        count, scatter, sort = (job.work(sites, **fields) for job in sorting)
        pairs = neighbours.work(self.parts * sites, parts=parts, **fields)
        return [[clear], [count], [scan], [scatter], [sort], [pairs]]
