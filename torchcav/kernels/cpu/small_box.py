"""The force-field method for small boxes, which puts a box or a quarter of one into each SIMD lane.

Each thread takes whole groups of WIDTH lanes. The groups that are left over are shared among the
threads part by part. A group's parts are summed in the same order either way.

The four quarters of a box lie in a quad of lanes. Each lane gets copies of the sites of the next
quarter and of the opposite one, and computes the pairs of its own sites with the first and with
half of the second. So the four lanes together meet every pair of the box.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import Method, aligned
from torchcav.kernels.cpu.simd.functions import nearest_integer
from torchcav.kernels.cpu.simd.horizontal import scalar, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import (
    Lanes,
    Rows,
    inline,
    inline_early,
    like,
    load,
    routine,
    store,
)
from torchcav.kernels.cpu.simd.quads import QUAD, from_next, from_opposite, from_previous, quad_sum
from torchcav.kernels.cpu.simd.transposes import into_lanes, out_of_lanes
from torchcav.kernels.cpu.simd.vec3 import accumulate, clear
from torchcav.kernels.cpu.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.cpu.terms.assembly import bonded_terms, onto_atoms, place_sites
from torchcav.kernels.cpu.terms.images import IMAGE_ROWS, PARTNERS
from torchcav.kernels.cpu.terms.real_space import between_molecules, within_molecules
from torchcav.kernels.cpu.terms.reciprocal_space import fill_phases, reciprocal, scratch_rows
from torchcav.kernels.cpu.terms.table_sums import internal_sums, wave_sums, write_sums
from torchcav.kernels.cpu.threads import parallel_for, register_worker
from torchcav.parameters import Doubles

# The number of parts, from each number of sites in a lane on. A tiny box is not split, since waking
# a thread would cost more.
_PARTS = {0: 1, 20: 2, 60: 4}
# The cost of one charge with one wave, and of a pair with one image, if a pair with two costs 1.
_WAVE_WORK, _WIDE_CELL_WORK = 0.27, 0.6


@inline
def _lanes_per_box(pairs: PairTable) -> int:
    return QUAD if len(pairs.types) > len(pairs.molecule_end) else 1


@routine
def _copy_quarters(wrapped: Rows, own: int) -> None:
    """Follows the first `own` rows with those of the next quarter and of the opposite one."""
    for row in range(own):
        store(wrapped, own + row, from_next(load(wrapped, row)))
        store(wrapped, 2 * own + row, from_opposite(load(wrapped, row)))


@routine
def _return_quarters(gradient: Rows, own: int) -> None:
    """Adds the gradient on the copies of `_copy_quarters` to that on the sites themselves."""
    for row in range(own):
        accumulate(gradient, row, from_previous(load(gradient, own + row)))
        accumulate(gradient, row, from_opposite(load(gradient, 2 * own + row)))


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
    own = len(pairs.molecule_end)
    partners = np.minimum(len(pairs.types), 2 * own + 1 + np.arange(own)) - pairs.molecule_end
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
    sums: Rows,
) -> Lanes:
    """Sets `gradient` from the part's first site on, and returns the part's energy.

    The first part also has the pairs within molecules, and the reciprocal Ewald sum. `scratch`
    starts with the wrapped sites, and the terms take turns to use the rest of it. `scratch` and
    `gradient` have the precision of the pair terms.
    """
    pairs, waves, lanes = tables.pairs, tables.waves, _lanes_per_box(tables.pairs)
    wrapped, spare = scratch[: len(gradient)], scratch[len(gradient) :]
    clear(gradient[3 * starts[part] :])
    clear(sums)
    own = range(starts[part], starts[part + 1])
    energy = between_molecules(pairs, wanted, own, wrapped, gradient, spare, sums)
    if part == 0:
        energy += within_molecules(pairs, sites, gradient)
        fill_phases(waves, wrapped, spare)
        energy += like(reciprocal(waves, wanted, lanes, gradient, spare), sites) * (1.0 / lanes)
        if len(sums):
            wave_sums(spare, waves, pairs, wanted.energy, sums)
            internal_sums(sites, pairs, wanted.energy, WIDTH, sums)
    return energy


@routine
def _worker(first_task: int, stop_task: int, job: Any) -> None:
    """Computes the energies and forces of the groups that belong to these tasks.

    The last `shared` groups are split among the tasks. The first pass completes all other groups,
    and computes the parts of the shared ones. The second pass sums those parts and completes them.
    """
    second_pass, shared, tables, starts, (pair_weight, positions, energies, forces, sums), work = (
        job
    )
    doubles, scratch, gradients, part_energies, part_sums = work
    wanted = Wanted(len(energies) > 0, len(forces) > 0, pair_weight)
    per_box, tasks, parts = _lanes_per_box(tables.pairs), len(scratch), len(starts) - 1
    size, boxes = positions.shape[1] // per_box, WIDTH // per_box
    whole = (len(positions) + boxes - 1) // boxes - shared
    own, spare = doubles[first_task], scratch[first_task]
    lanes, gradient, sites = own[:size], own[size : 2 * size], own[2 * size :]
    copied = len(sites) if per_box > 1 else 0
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
        on_sites, values, start = gradients[slot], part_energies[slot], boxes * group
        into_lanes(positions[start : start + boxes], lanes)
        if with_pairs and not second_pass:
            place_sites(tables.sites, lanes, sites)
            _wrap(tables.waves.cell, sites, spare)
            _copy_quarters(spare, copied)
            for part in range(first, stop):
                on_own, own_sums = on_sites[part], part_sums[slot, part]
                value = _pair_part(tables, wanted, starts, part, sites, on_own, spare, own_sums)
                store(values, part, value)
        if not finishing:
            continue
        clear(gradient)
        energy, total = like(0.0, lanes), on_sites[0]
        if with_pairs:
            for part in range(parts):
                energy += load(values, part)
                more = on_sites[part]
                for row in range(3 * starts[part], len(total) if part else 0):
                    accumulate(total, row, load(more, row))
            _return_quarters(total, copied)
            onto_atoms(tables.sites, pair_weight, total, gradient)
            write_sums(lanes, part_sums[slot], per_box, sums[start : start + boxes])
        energy += bonded_terms(tables.bonded, lanes, gradient)
        store(values, 0, (quad_sum(energy) if copied else energy) + tables.constant)
        for box in range(min(boxes, len(energies) - start)):
            energies[start + box] = scalar(splat(values, per_box * box))
        if wanted.gradient:
            for row in range(size):
                store(gradient, row, 0.0 - load(gradient, row))
            out_of_lanes(gradient, forces[start : start + boxes])


_WORKER = register_worker(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., None]:
    def entry(work: Any, address: int, plain: Any, job: Any) -> None:
        _ = digest
        bonded, sites, pairs, waves, constant, starts = plain
        tables = Tables(
            BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), WaveTable(*waves), constant
        )
        (pair_weight, positions, energies, _, _), tasks = job, len(work[0])
        in_parts = len(starts) > 2 and (len(energies) > 0 or pair_weight != 0)
        groups = (len(positions) * _lanes_per_box(tables.pairs) + WIDTH - 1) // WIDTH
        shared = groups % tasks if in_parts else 0
        for second_pass in range(2 if shared else 1):
            inputs = second_pass, shared, tables, starts, job, work
            parallel_for(_WORKER, address, shared if second_pass else tasks, inputs)

    return entry


class SmallBoxKernel(Method):
    """Computes the force field of small boxes by visiting all pairs.

    Args:
        tables: those of a whole box, or of a quarter.
        atoms: the number of atoms in the whole box.
    """

    def __init__(self, tables: Tables, atoms: int) -> None:
        pairs = tables.pairs
        self.tables, self.lanes_per_box = tables, _lanes_per_box.py_func(pairs)
        self._size = 3 * atoms // self.lanes_per_box
        parts = max(count for sites, count in _PARTS.items() if len(pairs.molecule_end) >= sites)
        super().__init__(_entry, (*tables, _pair_parts(tables, parts)), pairs.cell.dtype, parts)

    def _workspace_size(self, boxes: int, threads: int) -> tuple[int, int]:
        tasks = max(1, min(threads, -(-boxes * self.lanes_per_box // WIDTH) * self._parts))
        return 2 * tasks - 1, tasks

    def _allocate(self, real: Any, double: Any, slots: int, threads: int) -> tuple[np.ndarray, ...]:
        own, sites = len(self.tables.pairs.molecule_end), len(self.tables.pairs.types)
        spare = max(IMAGE_ROWS * PARTNERS, scratch_rows(self.tables.waves))
        return (
            aligned(double, threads, 2 * self._size + 3 * own, WIDTH),
            aligned(real, threads, 3 * sites + spare, WIDTH),
            aligned(real, slots, self._parts, 3 * sites, WIDTH),
            aligned(double, slots, self._parts, WIDTH),
        )
