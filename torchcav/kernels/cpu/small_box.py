"""The force-field kernel for small boxes, which puts one box into each SIMD lane.

Each thread takes whole groups of WIDTH boxes. The groups that are left over are shared among the
threads part by part. A group's parts are summed in the same order either way.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import boolean

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import ForceFieldKernel, aligned
from torchcav.kernels.cpu.simd.functions import nearest_integer
from torchcav.kernels.cpu.simd.horizontal import scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline_early, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import accumulate, clear
from torchcav.kernels.cpu.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.cpu.terms.assembly import bonded_terms, onto_atoms, place_sites
from torchcav.kernels.cpu.terms.images import IMAGE_ROWS, PARTNERS
from torchcav.kernels.cpu.terms.real_space import between_molecules, within_molecules
from torchcav.kernels.cpu.terms.reciprocal_space import fill_phases, reciprocal, scratch_rows
from torchcav.kernels.cpu.threads import parallel_for, register_worker
from torchcav.parameters import Doubles

_PARTS = 4
_LEAST_SHARED = 40  # sites; a smaller box is not split, since waking a thread would cost more
# The cost of one charge with one wave, and of a pair with one image, if a pair with two costs 1.
_WAVE_WORK, _WIDE_CELL_WORK = 0.27, 0.6


@routine
def _into_lanes(boxes: Any, rows: Rows) -> None:
    """Transposes up to WIDTH boxes [box, row] into `rows`. Unused lanes repeat the last box."""
    numbers, last = boxes[0], len(boxes) - 1
    for row in range(len(rows)):
        for lane in range(WIDTH):
            set_lane(rows, WIDTH * row + lane, splat(numbers, min(lane, last) * len(rows) + row))


@routine
def _negated_out_of_lanes(rows: Rows, boxes: Any) -> None:
    """Negates the gradient `rows` in place, and transposes it into the forces `boxes`."""
    numbers, last = boxes[0], len(boxes) - 1
    for row in range(len(rows)):
        store(rows, row, 0.0 - load(rows, row))
    for row in range(len(rows)):
        for lane in range(WIDTH):
            set_lane(numbers, min(lane, last) * len(rows) + row, splat(rows, WIDTH * row + lane))


@routine
def _wrap(cell: Doubles, sites: Rows, wrapped: Rows) -> None:
    """Folds the sites into the cell while they are still float64."""
    for axis in range(3):
        edge = cell[axis]
        for row in range(axis, len(sites), 3):
            exact = load(sites, row)
            store(wrapped, row, like(exact - edge * nearest_integer(exact * (1.0 / edge)), wrapped))


def _pair_parts(tables: Tables, parts: int) -> np.ndarray:
    """Splits the pair terms into parts of about equal work, and returns their first sites.

    The result is [part + 1], and ends with the number of sites.
    """
    pairs, waves = tables.pairs, tables.waves
    partners = len(pairs.types) - pairs.molecule_end
    first = len(waves.charged) * (len(waves.weights) + len(waves.columns) + 12) * _WAVE_WORK
    work = first + np.cumsum([0, *partners]) * (1.0 if len(pairs.shifts) > 1 else _WIDE_CELL_WORK)
    inner = np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)
    return np.array([0, *inner, len(partners)])


@inline_early
def _pair_part(
    tables: Tables,
    wanted: Wanted,
    starts: np.ndarray,
    part: int,
    sites: Rows,
    gradient: Rows,
    scratch: Rows,
) -> Lanes:
    """Sets `gradient` from the part's first site on, and returns the part's energy.

    The first part also has the pairs within molecules, and the reciprocal Ewald sum. `scratch`
    starts with the wrapped sites, and the terms take turns to use the rest of it. `scratch` and
    `gradient` have the precision of the pair terms.
    """
    wrapped, spare = scratch[: len(sites)], scratch[len(sites) :]
    clear(gradient[3 * starts[part] :])
    own = range(starts[part], starts[part + 1])
    energy = between_molecules(tables.pairs, wanted, own, wrapped, gradient, spare, sites)
    if part == 0:
        energy += within_molecules(tables.pairs, sites, gradient)
        fill_phases(tables.waves, wrapped, spare)
        energy += like(reciprocal(tables.waves, wanted, boolean(0), gradient, spare), sites)
    return energy


@routine
def _worker(first_task: int, stop_task: int, job: Any) -> None:
    """Computes the energies and forces of the groups that belong to these tasks.

    The last `shared` groups are split among the tasks. The first pass completes all other groups,
    and computes the parts of the shared ones. The second pass sums those parts and completes them.
    """
    second_pass, shared, tables, starts, (pair_weight, positions, energies, forces), work = job
    doubles, scratch, gradients, part_energies = work
    wanted = Wanted(len(energies) > 0, len(forces) > 0, pair_weight)
    size, tasks, parts = positions.shape[1], len(scratch), len(starts) - 1
    whole = (len(positions) + WIDTH - 1) // WIDTH - shared
    own, spare = doubles[first_task], scratch[first_task]
    lanes, gradient, sites = own[:size], own[size : 2 * size], own[2 * size :]
    with_pairs = wanted.energy or pair_weight != 0
    begin, end = first_task * whole // tasks, stop_task * whole // tasks
    low, high = first_task * shared * parts // tasks, stop_task * shared * parts // tasks
    if second_pass:
        begin, end, low, high = whole + first_task, whole + min(stop_task, shared), 0, 0
    touched = (high + parts - 1) // parts - low // parts if high > low else 0
    for turn in range(begin, max(begin, end) + touched):
        finishing, group, first, stop = turn < end, turn, 0, 0 if second_pass else parts
        if not finishing:
            n = low // parts + turn - end
            group, first, stop = whole + n, max(low - n * parts, 0), min(high - n * parts, parts)
        slot = first_task if group < whole else tasks + group - whole
        on_sites, sums, start = gradients[slot], part_energies[slot], WIDTH * group
        _into_lanes(positions[start : start + WIDTH], lanes)
        if with_pairs and not second_pass:
            place_sites(tables.sites, lanes, sites)
            _wrap(tables.waves.cell, sites, spare)
            for part in range(first, stop):
                value = _pair_part(tables, wanted, starts, part, sites, on_sites[part], spare)
                store(sums, part, value)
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
            energies[start + lane] = scalar(splat(sums, lane))
        if wanted.gradient:
            _negated_out_of_lanes(gradient, forces[start : start + WIDTH])


_WORKER = register_worker(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., None]:
    def entry(work: Any, address: int, plain: Any, job: Any) -> None:
        _ = digest
        bonded, sites, pairs, waves, constant, starts = plain
        tables = Tables(
            BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), WaveTable(*waves), constant
        )
        (pair_weight, positions, energies, _), tasks = job, len(work[0])
        in_parts = len(starts) > 2 and (len(energies) > 0 or pair_weight != 0)
        shared = (len(positions) + WIDTH - 1) // WIDTH % tasks if in_parts else 0
        for second_pass in range(2 if shared else 1):
            inputs = second_pass, shared, tables, starts, job, work
            parallel_for(_WORKER, address, shared if second_pass else tasks, inputs)

    return entry


class SmallBoxKernel(ForceFieldKernel):
    """Computes the force field of small boxes by visiting all pairs, with one box in each lane."""

    def __init__(self, tables: Tables, atoms: int) -> None:
        self.tables = tables
        self._parts = _PARTS if len(tables.pairs.types) >= _LEAST_SHARED else 1
        starts = _pair_parts(tables, self._parts)
        super().__init__(atoms, _entry, (*tables, starts), tables.pairs.cell.dtype)

    def _workspace_size(self, boxes: int, threads: int) -> tuple[int, int]:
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
