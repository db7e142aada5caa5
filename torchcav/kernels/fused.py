"""The whole force field in one call: boxes go into lanes, through every term, and back."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cache import cached_entry
from torchcav.kernels.lane_types import WIDTH
from torchcav.kernels.lanes import routine, store
from torchcav.kernels.real_space import IMAGE_ROWS
from torchcav.kernels.reciprocal_space import scratch_rows
from torchcav.kernels.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.terms import all_terms
from torchcav.kernels.threads import on_torch_threads, parallel_for_address
from torchcav.state import check_positions


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Works through the groups of WIDTH boxes that belong to tasks `first` to `stop`."""
    tables, pair_weight, positions, other_forces, energies, forces, doubles, scratch = job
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
                    other = other_forces[start + lane, row] if len(other_forces) else 0.0
                    result[row] = other - gradient[row, lane]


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
    def entry(address: int, parts: Any, job: Any) -> int:
        _ = digest
        return _spread(address, len(job[-1]), (_named(parts), *job))

    return entry


@cached_entry
def _slope_entry(digest: str) -> Callable[..., int]:
    def entry(address: int, parts: Any, job: Any) -> int:
        _ = digest
        return _spread_slopes(address, len(job[-1]), (_named(parts), *job))

    return entry


class FusedKernel:
    """One force field on float64 CPU positions [..., atom, 3]. Nothing here tracks gradients.

    A `pair_weight` multiplies the forces of Lennard-Jones and Coulomb. At 0 they cost nothing.
    """

    def __init__(self, tables: Tables) -> None:
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = (*map(tuple, tables[:-1]), tables.constant)
        self._size = size = 3 * (int(tables.sites.terms[:, 1].max()) + 1)
        sites = len(tables.pairs.types)
        self._double_rows = 2 * size + 1 + 3 * sites
        self._rows = 6 * sites + max(IMAGE_ROWS * sites, scratch_rows(tables.waves))
        self._precision = torch.from_numpy(tables.pairs.cell).dtype
        self._nothing = np.empty((0, size))

    def energy(self, positions: Tensor) -> Tensor:
        """[...]."""
        energy = positions.new_empty(positions.shape[:-2])
        self._run(positions, None, energy, None)
        return energy

    def forces(
        self, positions: Tensor, other_forces: Tensor | None = None, pair_weight: float = 1.0
    ) -> Tensor:
        """[..., atom, 3], with `other_forces` of the same shape added on the way out."""
        forces = positions.new_empty(positions.shape)
        self._run(positions, other_forces, None, forces, pair_weight)
        return forces

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        results = positions.new_empty(positions.shape[:-2]), positions.new_empty(positions.shape)
        self._run(positions, None, *results)
        return results

    def force_slope(self, positions: Tensor, direction: Tensor, pair_weight: float = 1.0) -> Tensor:
        """The derivative of the forces along `direction`: minus the Hessian times it."""
        check_positions(direction, self._size // 3)
        result = positions.new_empty(positions.shape)
        doubles, scratch = self._workspace(positions, 2 * WIDTH)
        duals = (x.view(x.dtype.to_complex()).numpy() for x in (doubles, scratch))
        arrays = map(self._by_box, (positions, direction.expand_as(positions), result))
        self._call(_slope_entry, (float(pair_weight), *arrays, doubles.numpy(), *duals))
        return result

    def _workspace(self, positions: Tensor, width: int) -> tuple[Tensor, Tensor]:
        """Rows for each task. Torch aligns its memory to cache lines, which NumPy does not."""
        check_positions(positions, self._size // 3)
        tasks = min(torch.get_num_threads(), -(-positions.numel() // (self._size * WIDTH)))
        doubles = positions.new_empty(tasks, self._double_rows, width)
        return doubles, positions.new_empty(tasks, self._rows, width, dtype=self._precision)

    def _call(self, entry: Any, job: tuple[Any, ...]) -> None:
        if entry(parallel_for_address(), self._tables, job):
            raise RuntimeError("torch could not run the fused kernel on its threads")

    def _by_box(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return self._nothing
        return tensor.detach().contiguous().numpy().reshape(-1, self._size)

    def _run(
        self,
        positions: Tensor,
        other: Tensor | None,
        energy: Tensor | None,
        forces: Tensor | None,
        pair_weight: float = 1.0,
    ) -> None:
        doubles, scratch = self._workspace(positions, WIDTH)
        energies = (self._nothing if energy is None else energy.numpy()).reshape(-1)
        arrays = self._by_box(positions), self._by_box(other), energies, self._by_box(forces)
        self._call(_entry, (float(pair_weight), *arrays, doubles.numpy(), scratch.numpy()))

    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        """For a loop that keeps its arrays: contiguous [box, 3 atom], and [box] for the energy."""
        shaped = (torch.from_numpy(x).unflatten(1, (-1, 3)) for x in (positions, forces))
        energies = None if energy is None else torch.from_numpy(energy)
        self._run(next(shaped), None, energies, next(shaped), pair_weight)
