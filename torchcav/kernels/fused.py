"""The whole force field in one call: boxes go into lanes, through every term, and back."""

import hashlib
from pathlib import Path
from typing import Any

import numba
import torch
from torch import Tensor

from torchcav.kernels.algebra import accumulate, clear
from torchcav.kernels.bonded import angles, bonds
from torchcav.kernels.lanes import WIDTH, Lanes, Rows, like, load, nearest_integer, routine, store
from torchcav.kernels.real_space import between_molecules, within_molecules
from torchcav.kernels.reciprocal_space import reciprocal, scratch_rows
from torchcav.kernels.tables import BondedTable, Doubles, PairTable, Tables, WaveTable
from torchcav.kernels.threads import on_torch_threads, parallel_for_address


@routine
def _all_terms(tables: Tables, positions: Rows, gradient: Rows, scratch: Rows) -> Lanes:
    """Sets `gradient` and returns the energy. `scratch` is in the precision of the pair terms."""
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
    energy += between_molecules(tables.pairs, wrapped, pair_gradient, spare, positions)
    energy += like(reciprocal(tables.waves, wrapped, pair_gradient, spare), positions)
    for row in range(size):
        accumulate(gradient, row, load(pair_gradient, row))
    return energy + tables.constant


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Works through the groups of WIDTH boxes that belong to tasks `first` to `stop`."""
    tables, positions, energies, gradients, doubles, scratch = job
    boxes, size = positions.shape
    groups, tasks = (boxes + WIDTH - 1) // WIDTH, len(scratch)
    own = doubles[first]
    lane_positions, lane_gradient = own[:size], own[size : 2 * size]
    for group in range(first * groups // tasks, stop * groups // tasks):
        start = group * WIDTH
        for lane in range(WIDTH):
            box = min(start + lane, boxes - 1)  # spare lanes repeat the last box
            for row in range(size):
                lane_positions[row, lane] = positions[box, row]
        store(own, 2 * size, _all_terms(tables, lane_positions, lane_gradient, scratch[first]))
        for lane in range(min(WIDTH, boxes - start)):
            energies[start + lane] = own[2 * size, lane]
            for row in range(size):
                gradients[start + lane, row] = lane_gradient[row, lane]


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


def energy_and_gradient(tables: Tables, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Energy [...] and its gradient [..., atom, 3] at float64 CPU positions [..., atom, 3]."""
    size = 3 * len(tables.pairs.types)
    flat: Doubles = positions.detach().contiguous().view(-1, size).numpy()
    tasks = min(torch.get_num_threads(), -(-len(flat) // WIDTH))
    # Torch aligns its memory to cache lines, which NumPy does not.
    energies = positions.new_empty(positions.shape[:-2])
    gradients = positions.new_empty(positions.shape)
    doubles = positions.new_empty(tasks, 2 * size + 1, WIDTH)
    scratch = positions.new_empty(
        (tasks, 2 * size + max(8 * size // 3, scratch_rows(tables.waves)), WIDTH),
        dtype=torch.float32 if tables.pairs.cell.itemsize == 4 else torch.float64,
    )
    job = (
        flat,
        energies.numpy().reshape(-1),
        gradients.numpy().reshape(-1, size),
        doubles.numpy(),
        scratch.numpy(),
    )
    # Numba recognizes the types of plain tuples many times faster than those of named ones.
    parts = tuple(tables.bonded), tuple(tables.pairs), tuple(tables.waves)
    if _entry(parallel_for_address(), *parts, tables.constant, job):
        raise RuntimeError("torch could not run the fused kernel on its threads")
    return energies, gradients
