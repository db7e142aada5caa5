"""The whole force field in one call: boxes go into lanes, through every term, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.algebra import accumulate, add_to_atom, clear, load_atom, times
from torchcav.kernels.bonded import angles, bonds
from torchcav.kernels.cache import cached_entry
from torchcav.kernels.lanes import WIDTH, Lanes, Rows, like, load, nearest_integer, routine, store
from torchcav.kernels.real_space import (
    between_molecules,
    between_molecules_in_wide_cell,
    within_molecules,
)
from torchcav.kernels.reciprocal_space import reciprocal, scratch_rows
from torchcav.kernels.tables import BondedTable, PairTable, SiteTable, Tables, Wanted, WaveTable
from torchcav.kernels.threads import on_torch_threads, parallel_for_address
from torchcav.state import check_positions


@routine
def _pair_terms(
    tables: Tables, wanted: Wanted, sites: Rows, gradient: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient`, which like `scratch` has the precision of the pair terms."""
    wrapped, spare = scratch[: len(sites)], scratch[len(sites) :]  # spare: for one term at a time
    for row in range(len(sites)):
        edge, exact = tables.waves.cell[row % 3], load(sites, row)
        store(wrapped, row, like(exact - edge * nearest_integer(exact * (1.0 / edge)), wrapped))
    clear(gradient)
    energy = within_molecules(tables.pairs, sites, gradient)
    if len(tables.pairs.shifts) == 1:
        energy += between_molecules_in_wide_cell(tables.pairs, wanted, wrapped, gradient, sites)
    else:
        energy += between_molecules(tables.pairs, wanted, wrapped, gradient, spare, sites)
    return energy + like(reciprocal(tables.waves, wanted, wrapped, gradient, spare), sites)


@routine
def _all_terms(
    tables: Tables, wanted: Wanted, positions: Rows, gradient: Rows, sites: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient` and returns the energy. `sites` and `scratch` are overwritten."""
    terms, weights = tables.sites
    clear(sites)
    for term in range(len(terms)):
        share = times(load_atom(positions, terms[term, 1]), weights[term])
        add_to_atom(sites, terms[term, 0], share)
    on_sites = scratch[: len(sites)]
    energy = _pair_terms(tables, wanted, sites, on_sites, scratch[len(sites) :])
    clear(gradient)
    for term in range(len(terms)):
        for axis in range(3):
            on_site = like(load(on_sites, 3 * terms[term, 0] + axis), gradient)
            accumulate(gradient, 3 * terms[term, 1] + axis, on_site * weights[term])
    energy += bonds(tables.bonded, positions, gradient)
    energy += angles(tables.bonded, positions, gradient)
    return energy + tables.constant


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Works through the groups of WIDTH boxes that belong to tasks `first` to `stop`."""
    tables, positions, other_forces, energies, forces, doubles, scratch = job
    wanted = Wanted(len(energies) > 0, len(forces) > 0)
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
        energy = _all_terms(tables, wanted, lane_positions, gradient, sites, scratch[first])
        store(own, 2 * size, energy)
        for lane in range(min(WIDTH, boxes - start)):
            if wanted.energy:
                energies[start + lane] = own[2 * size, lane]
            if wanted.gradient:
                result = forces[start + lane]
                for row in range(size):
                    other = other_forces[start + lane, row] if len(other_forces) else 0.0
                    result[row] = other - gradient[row, lane]


_spread = on_torch_threads(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(address: int, parts: Any, job: Any) -> int:
        _ = digest
        bonded, sites, pairs, waves, constant = parts
        tables = Tables(
            BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), WaveTable(*waves), constant
        )
        return _spread(address, len(job[-1]), (tables, *job))

    return entry


class FusedKernel:
    """One force field on float64 CPU positions [..., atom, 3]. Nothing here tracks gradients."""

    def __init__(self, tables: Tables) -> None:
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = (*map(tuple, tables[:-1]), tables.constant)
        self._size = size = 3 * (int(tables.sites.terms[:, 1].max()) + 1)
        sites = len(tables.pairs.types)
        self._double_rows = 2 * size + 1 + 3 * sites
        self._rows = 6 * sites + max(8 * sites, scratch_rows(tables.waves))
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
        doubles = positions.new_empty(tasks, self._double_rows, WIDTH)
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
        if _entry(parallel_for_address(), self._tables, job):
            raise RuntimeError("torch could not run the fused kernel on its threads")
