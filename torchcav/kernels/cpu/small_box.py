"""The whole force field of small boxes in one call: into lanes, through every term, and back.

Threads take whole groups of WIDTH boxes, and share those that are left over by parts. Every
group's parts are summed in the same order, so the result is the same either way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import ForceFieldKernel, aligned
from torchcav.kernels.cpu.simd.across_lanes import one, scalar, set_one
from torchcav.kernels.cpu.simd.algebra import accumulate, clear
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, like, load, routine, store
from torchcav.kernels.cpu.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.cpu.terms.assembly import (
    bonded_terms,
    onto_atoms,
    pair_part,
    pair_parts,
    place_sites,
    wrap,
)
from torchcav.kernels.cpu.terms.images import IMAGE_ROWS, PARTNERS
from torchcav.kernels.cpu.terms.reciprocal_space import scratch_rows
from torchcav.kernels.cpu.threads import on_torch_threads

_PARTS = 4
_LEAST_SHARED = 40  # sites in a box; the parts of a smaller one are not worth waking a thread


@routine
def _into_lanes(boxes: Any, rows: Rows) -> None:
    """From [box, row]. Spare lanes repeat the last box."""
    numbers, last = boxes[0], len(boxes) - 1
    for row in range(len(rows)):
        for lane in range(WIDTH):
            set_one(rows, WIDTH * row + lane, one(numbers, min(lane, last) * len(rows) + row))


@routine
def _negated_out_of_lanes(rows: Rows, boxes: Any) -> None:
    numbers, last = boxes[0], len(boxes) - 1
    for row in range(len(rows)):
        store(rows, row, 0.0 - load(rows, row))
    for row in range(len(rows)):
        for lane in range(WIDTH):
            set_one(numbers, min(lane, last) * len(rows) + row, one(rows, WIDTH * row + lane))


@routine
def _worker(first_task: int, stop_task: int, job: Any) -> None:
    """First the whole groups and the parts of the `shared` ones, and `later` the rest of these."""
    later, shared, tables, starts, (pair_weight, positions, energies, forces), work = job
    doubles, scratch, gradients, part_energies = work
    wanted = Wanted(len(energies) > 0, len(forces) > 0, pair_weight)
    size, tasks, parts = positions.shape[1], len(scratch), len(starts) - 1
    whole = (len(positions) + WIDTH - 1) // WIDTH - shared
    own, spare = doubles[first_task], scratch[first_task]
    lanes, gradient, sites = own[:size], own[size : 2 * size], own[2 * size :]
    with_pairs = wanted.energy or pair_weight != 0
    begin, end = first_task * whole // tasks, stop_task * whole // tasks
    low, high = first_task * shared * parts // tasks, stop_task * shared * parts // tasks
    if later:
        begin, end, low, high = whole + first_task, whole + min(stop_task, shared), 0, 0
    touched = (high + parts - 1) // parts - low // parts if high > low else 0
    for turn in range(begin, max(begin, end) + touched):
        finishing, group, first, stop = turn < end, turn, 0, 0 if later else parts
        if not finishing:
            n = low // parts + turn - end
            group, first, stop = whole + n, max(low - n * parts, 0), min(high - n * parts, parts)
        slot = first_task if group < whole else tasks + group - whole
        on_sites, sums, start = gradients[slot], part_energies[slot], WIDTH * group
        _into_lanes(positions[start : start + WIDTH], lanes)
        if with_pairs and not later:
            place_sites(tables.sites, lanes, sites)
            wrap(tables.waves.cell, sites, spare)
            for part in range(first, stop):
                store(
                    sums,
                    part,
                    pair_part(tables, wanted, starts, part, sites, on_sites[part], spare),
                )
        if not finishing:
            continue
        clear(gradient)
        energy = like(tables.constant, lanes)
        if with_pairs:
            for part in range(parts):
                energy += load(sums, part)
                for row in range(3 * starts[part], len(sites) if part else 0):
                    accumulate(on_sites[0], row, load(on_sites[part], row))
            onto_atoms(tables.sites, pair_weight, on_sites[0], gradient)
        store(sums, 0, energy + bonded_terms(tables.bonded, lanes, gradient))
        for lane in range(min(WIDTH, len(energies) - start)):
            energies[start + lane] = scalar(one(sums, lane))
        if wanted.gradient:
            _negated_out_of_lanes(gradient, forces[start : start + WIDTH])


_spread = on_torch_threads(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(work: Any, address: int, plain: Any, job: Any) -> int:
        _ = digest
        bonded, sites, pairs, waves, constant, starts = plain
        tables = Tables(
            BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), WaveTable(*waves), constant
        )
        (pair_weight, positions, energies, _), tasks, error = job, len(work[0]), 0
        in_parts = len(starts) > 2 and (len(energies) > 0 or pair_weight != 0)
        shared = (len(positions) + WIDTH - 1) // WIDTH % tasks if in_parts else 0
        for later in range(2 if shared else 1):
            error |= _spread(
                address, shared if later else tasks, (later, shared, tables, starts, job, work)
            )
        return error

    return entry


class SmallBoxKernel(ForceFieldKernel):
    """For small boxes, with one in each lane."""

    def __init__(self, tables: Tables) -> None:
        self.tables, atoms = tables, int(tables.sites.terms[:, 1].max()) + 1
        self._parts = _PARTS if len(tables.pairs.types) >= _LEAST_SHARED else 1
        starts = pair_parts(tables, self._parts)
        super().__init__(atoms, _entry, (*tables, starts), tables.pairs.cell.dtype)

    def _shape(self, boxes: int, threads: int) -> tuple[int, int]:
        tasks = max(1, min(threads, -(-boxes // WIDTH) * self._parts))
        return 2 * tasks - 1, tasks

    def _allocate(self, real: Any, double: Any, slots: int, threads: int) -> tuple[np.ndarray, ...]:
        sites = len(self.tables.pairs.types)
        spare = max(IMAGE_ROWS * PARTNERS, scratch_rows(self.tables.waves))
        return (
            aligned(double, threads, 2 * self._size + 3 * sites, WIDTH),
            aligned(real, threads, 3 * sites + spare, WIDTH),
            aligned(real, slots, self._parts, 3 * sites, WIDTH),
            aligned(double, slots, self._parts, WIDTH),
        )
