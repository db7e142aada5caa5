"""The whole force field in one call: boxes go into lanes, through every term, and back."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch

from torchcav.kernels.cache import cached_entry
from torchcav.kernels.interface import Kernel, aligned
from torchcav.kernels.lane_types import WIDTH
from torchcav.kernels.lanes import routine, store
from torchcav.kernels.real_space import IMAGE_ROWS
from torchcav.kernels.reciprocal_space import scratch_rows
from torchcav.kernels.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.terms import all_terms
from torchcav.kernels.threads import on_torch_threads, parallel_for_address


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Works through the groups of WIDTH boxes that belong to tasks `first` to `stop`."""
    tables, pair_weight, positions, energies, forces, doubles, scratch = job
    wanted = Wanted(len(energies) > 0, len(forces) > 0, pair_weight)
    boxes, size = positions.shape
    groups, tasks = (boxes + WIDTH - 1) // WIDTH, len(scratch)
    own = doubles[first]
    lane_positions, gradient, sites = own[:size], own[size : 2 * size], own[2 * size + 1 :]
    for group in range(first * groups // tasks, stop * groups // tasks):
        start = group * WIDTH
        for lane in range(WIDTH):
            box = positions[min(start + lane, boxes - 1)]  # spare lanes repeat the last box
            for row in range(size):
                lane_positions[row, lane] = box[row]
        energy = all_terms(tables, wanted, lane_positions, gradient, sites, scratch[first])
        store(own, 2 * size, energy)
        for lane in range(min(WIDTH, boxes - start)):
            if wanted.energy:
                energies[start + lane] = own[2 * size, lane]
            if wanted.gradient:
                result = forces[start + lane]
                for row in range(size):
                    result[row] = -gradient[row, lane]


@routine
def _slope_worker(first: int, stop: int, job: Any) -> None:
    """As `_worker`, on dual lanes. `halves` is the memory of `duals`, as values and then slopes."""
    tables, pair_weight, positions, directions, result, halves, duals, scratch = job
    wanted = Wanted(False, True, pair_weight)
    boxes, size = positions.shape
    groups, tasks = (boxes + WIDTH - 1) // WIDTH, len(scratch)
    own, plain = duals[first], halves[first]
    lane_positions, gradient, sites = own[:size], own[size : 2 * size], own[2 * size + 1 :]
    for group in range(first * groups // tasks, stop * groups // tasks):
        start = group * WIDTH
        for lane in range(WIDTH):
            box = min(start + lane, boxes - 1)
            # Directions of any size are scaled into the range of float32.
            total = 1e-300
            for row in range(size):
                total += abs(directions[box, row])
            plain[2 * size, lane], shrink = total, 1 / total
            for row in range(size):
                plain[row, lane] = positions[box, row]
                plain[row, WIDTH + lane] = directions[box, row] * shrink
        all_terms(tables, wanted, lane_positions, gradient, sites, scratch[first])
        for lane in range(min(WIDTH, boxes - start)):
            for row in range(size):
                result[start + lane, row] = -plain[size + row, WIDTH + lane] * plain[2 * size, lane]


_spread, _spread_slopes = on_torch_threads(_worker), on_torch_threads(_slope_worker)


@numba.njit  # not a `routine`, which would return arrays with no count of their references
def _named(parts: Any) -> Tables:
    bonded, sites, pairs, waves, constant = parts
    return Tables(
        BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), WaveTable(*waves), constant
    )


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(work: Any, address: int, parts: Any, job: Any) -> int:
        _ = digest
        return _spread(address, len(work[0]), (_named(parts), *job, *work))

    return entry


@cached_entry
def _slope_entry(digest: str) -> Callable[..., int]:
    def entry(work: Any, address: int, parts: Any, job: Any) -> int:
        _ = digest
        return _spread_slopes(address, len(work[0]), (_named(parts), *job, *work))

    return entry


class FusedKernel(Kernel):
    """For small boxes, with one in each lane."""

    def __init__(self, tables: Tables) -> None:
        super().__init__(int(tables.sites.terms[:, 1].max()) + 1)
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = (*map(tuple, tables[:-1]), tables.constant)
        sites = len(tables.pairs.types)
        self._double_rows = 2 * self._size + 1 + 3 * sites
        self._rows = 6 * sites + max(IMAGE_ROWS * sites, scratch_rows(tables.waves))
        self._precision = tables.pairs.cell.dtype

    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        energy = self._no_energy if energy is None else energy
        self._run(_entry, False, (float(pair_weight), positions, energy, forces))

    def _slopes(self, positions: np.ndarray, directions: np.ndarray, weight: float) -> np.ndarray:
        result = np.empty_like(positions)
        self._run(_slope_entry, True, (weight, positions, directions, result))
        return result

    def _run(self, entry: Any, dual: bool, job: tuple[Any, ...]) -> None:
        key = dual, min(torch.get_num_threads(), -(-len(job[1]) // WIDTH))
        self._call(entry, self._allocate, key, parallel_for_address(), self._tables, job)

    def _allocate(self, dual: bool, tasks: int) -> tuple[np.ndarray, ...]:
        doubles = aligned(np.float64, tasks, self._double_rows, WIDTH * (1 + dual))
        scratch = aligned(self._precision, tasks, self._rows, WIDTH * (1 + dual))
        if not dual:
            return doubles, scratch
        return doubles, *(x.view(np.result_type(x, np.complex64)) for x in (doubles, scratch))
