"""The whole force field in one call: boxes go into lanes, through every term, and back."""

import hashlib
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.algebra import accumulate, clear
from torchcav.kernels.bonded import angles, bonds
from torchcav.kernels.lanes import WIDTH, Lanes, Rows, like, load, nearest_integer, routine, store
from torchcav.kernels.real_space import between_molecules, within_molecules
from torchcav.kernels.reciprocal_space import reciprocal, scratch_rows
from torchcav.kernels.tables import BondedTable, PairTable, Tables, Wanted, WaveTable
from torchcav.kernels.threads import on_torch_threads, parallel_for_address
from torchcav.state import check_positions


@routine
def _all_terms(
    tables: Tables, wanted: Wanted, positions: Rows, gradient: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient` and returns the energy. `scratch` has the precision of the pair terms."""
    size = len(positions)
    wrapped, pair_gradient = scratch[:size], scratch[size : 2 * size]
    spare = scratch[2 * size :]  # for one term at a time
    for row in range(size):
        edge, exact = tables.waves.cell[row % 3], load(positions, row)
        store(wrapped, row, like(exact - edge * nearest_integer(exact * (1.0 / edge)), wrapped))
    clear(gradient)
    clear(pair_gradient)
    energy = bonds(tables.bonded, positions, gradient)
    energy += angles(tables.bonded, positions, gradient)
    energy += within_molecules(tables.pairs, positions, pair_gradient)
    energy += between_molecules(tables.pairs, wanted, wrapped, pair_gradient, spare, positions)
    energy += like(reciprocal(tables.waves, wanted, wrapped, pair_gradient, spare), positions)
    for row in range(size):
        accumulate(gradient, row, load(pair_gradient, row))
    return energy + tables.constant


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Works through the groups of WIDTH boxes that belong to tasks `first` to `stop`."""
    tables, positions, other_forces, energies, forces, doubles, scratch = job
    wanted = Wanted(len(energies) > 0, len(forces) > 0)
    boxes, size = positions.shape
    groups, tasks = (boxes + WIDTH - 1) // WIDTH, len(scratch)
    own = doubles[first]
    lane_positions, gradient = own[:size], own[size : 2 * size]
    for group in range(first * groups // tasks, stop * groups // tasks):
        start = group * WIDTH
        for lane in range(WIDTH):
            box = positions[min(start + lane, boxes - 1)]  # spare lanes repeat the last box
            for row in range(size):
                lane_positions[row, lane] = box[row]
        store(own, 2 * size, _all_terms(tables, wanted, lane_positions, gradient, scratch[first]))
        for lane in range(min(WIDTH, boxes - start)):
            if wanted.energy:
                energies[start + lane] = own[2 * size, lane]
            if wanted.gradient:
                result = forces[start + lane]
                for row in range(size):
                    other = other_forces[start + lane, row] if len(other_forces) else 0.0
                    result[row] = other - gradient[row, lane]


_spread = on_torch_threads(_worker)


def _cached_entry() -> Any:
    # Numba's disk cache watches only this file, but its key holds the closure. With the digest
    # there, a change to any kernel's source recompiles.
    sources = sorted(Path(__file__).parent.glob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()

    def entry(address: int, bonded: Any, pairs: Any, waves: Any, constant: float, job: Any) -> int:
        _ = digest
        tables = Tables(BondedTable(*bonded), PairTable(*pairs), WaveTable(*waves), constant)
        return _spread(address, len(job[-1]), (tables, *job))

    try:
        return numba.njit(entry, cache=True, nogil=True)
    except RuntimeError:  # nowhere to write a cache
        return numba.njit(entry, nogil=True)


_entry = _cached_entry()


class FusedKernel:
    """One force field on float64 CPU positions [..., atom, 3]. Nothing here tracks gradients."""

    def __init__(self, tables: Tables) -> None:
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = (
            tuple(tables.bonded),
            tuple(tables.pairs),
            tuple(tables.waves),
            tables.constant,
        )
        self._size = size = 3 * len(tables.pairs.types)
        self._rows = 2 * size + max(8 * size // 3, scratch_rows(tables.waves))
        self._precision = torch.from_numpy(tables.pairs.cell).dtype
        self._nothing = np.empty((0, size))

    def energy(self, positions: Tensor) -> Tensor:
        """[...]."""
        energy = positions.new_empty(positions.shape[:-2])
        self._run(positions, None, energy, None)
        return energy

    def forces(self, positions: Tensor, other_forces: Tensor | None = None) -> Tensor:
        """[..., atom, 3], with `other_forces` of the same shape added on the way out."""
        forces = positions.new_empty(positions.shape)
        self._run(positions, other_forces, None, forces)
        return forces

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        results = positions.new_empty(positions.shape[:-2]), positions.new_empty(positions.shape)
        self._run(positions, None, *results)
        return results

    def _by_box(self, tensor: Tensor | None) -> np.ndarray:
        if tensor is None:
            return self._nothing
        return tensor.detach().contiguous().numpy().reshape(-1, self._size)

    def _run(
        self, positions: Tensor, other: Tensor | None, energy: Tensor | None, forces: Tensor | None
    ) -> None:
        check_positions(positions, self._size // 3)
        flat = self._by_box(positions)
        tasks = min(torch.get_num_threads(), -(-len(flat) // WIDTH))
        # Torch aligns its memory to cache lines, which NumPy does not.
        doubles = positions.new_empty(tasks, 2 * self._size + 1, WIDTH)
        scratch = positions.new_empty(tasks, self._rows, WIDTH, dtype=self._precision)
        energies = (self._nothing if energy is None else energy.numpy()).reshape(-1)
        job = (
            flat,
            self._by_box(other),
            energies,
            self._by_box(forces),
            doubles.numpy(),
            scratch.numpy(),
        )
        if _entry(parallel_for_address(), *self._tables, job):
            raise RuntimeError("torch could not run the fused kernel on its threads")
