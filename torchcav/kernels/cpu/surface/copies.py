"""The kernel of a molecular network for many copies of small molecules, with one in each lane.

The lanes of a group hold molecules of one species, from any boxes. They all have the same pairs, so
no neighbour is gathered lane by lane. The lanes never mix, and a box adds up its molecules in a
fixed order, so no result depends on the batch or on the threads.
"""

from collections import defaultdict
from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import aligned
from torchcav.kernels.cpu.simd.blocks import BLOCK, put, row_length
from torchcav.kernels.cpu.simd.functions import nearest_integer
from torchcav.kernels.cpu.simd.lane_types import WIDTH, row_type
from torchcav.kernels.cpu.simd.lanes import Rows, fixed, inline, item, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import (
    Vector,
    accumulate,
    add_to_atom,
    clear,
    load_atom,
    minus,
    plus,
    times,
)
from torchcav.kernels.cpu.surface.density import SLOT_ROWS
from torchcav.kernels.cpu.surface.instructions import execute
from torchcav.kernels.cpu.surface.molecules import transformed
from torchcav.kernels.cpu.surface.pairs import (
    features,
    measure_pairs,
    pair_rows,
    pull_atoms,
    pull_pairs,
)
from torchcav.kernels.cpu.threads import parallel_for, parallel_for_address, register_worker
from torchcav.kernels.surface_interface import MixedFirst, Molecules, SurfaceTables
from torchcav.parameters import Doubles
from torchcav.state import FARTHEST

_LEAST_COPIES = 8  # of each species in a box, on average; with fewer, too many lanes stay empty
_MOST_BLOCKS = 32  # atoms of a molecule times blocks of channels; the pairs must stay in the cache

Species = dict[tuple[tuple[int, ...], ...], list[np.ndarray]]  # by elements and parents: the atoms


@inline
def _store_vector(rows: Rows, first: int, vector: Vector) -> None:
    store(rows, first, like(vector[0], rows))
    store(rows, first + 1, like(vector[1], rows))
    store(rows, first + 2, like(vector[2], rows))


@routine
def _make_whole(lattice: Any, parents: Any, positions: Rows) -> Vector:
    """Moves each atom to the image that is nearest to its parent, and returns the centroid."""
    cell, reciprocal = lattice
    total = load_atom(positions, 0)
    for atom in range(1, len(parents)):
        here = load_atom(positions, atom)
        x, y, z = minus(here, load_atom(positions, fixed(parents, atom)))
        a, b, c = transformed(x, y, z, reciprocal)
        shift = transformed(nearest_integer(a), nearest_integer(b), nearest_integer(c), cell)
        _store_vector(positions, 3 * atom, minus(here, shift))
        total = plus(total, minus(here, shift))
    return times(total, 1 / len(parents))


@routine
def _group(network: Any, species: Any, backward: bool, work: Any) -> None:
    """Turns the positions at the start of `doubles` into the gradient and values that follow."""
    program, matrices, count, places, sizes, layer, lattice, width = network
    (elements, parents, partners), (doubles, memory, pairs, mixed) = species, work
    _, offset, _, value, by_offset, density = places
    atoms = len(elements)
    gradient, values = doubles[3 * atoms :], doubles[6 * atoms :]
    centroid, zero = _make_whole(lattice, parents, doubles), like(0.0, doubles)
    measure_pairs(layer, atoms, doubles, pairs, backward)
    clear(gradient[: 3 * atoms + width])
    total = zero, zero, zero
    for atom in range(atoms):
        _store_vector(memory, offset, minus(load_atom(doubles, atom), centroid))
        features(layer, partners[atom], pairs, mixed, memory[density:])
        execute(program, matrices[fixed(elements, atom)], count, sizes, memory)
        for n in range(width):
            accumulate(values, n, load(memory, value + n))
        if backward:
            pull_pairs(layer, partners[atom], pairs, mixed, memory[density:])
            x, y, z = load_atom(memory[by_offset:], 0)
            pull = like(x, doubles), like(y, doubles), like(z, doubles)
            _store_vector(gradient, 3 * atom, pull)
            total = plus(total, pull)
    if backward:
        pull_atoms(layer, atoms, pairs, gradient)
        for atom in range(atoms):
            add_to_atom(gradient, atom, times(total, -1 / atoms))


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Does a share of the groups of one species. `members` is [molecule, atom]."""
    network, species, members, farthest, (positions, weights, shares, gradient, lost), work = job
    rows = work[0][first], work[1][first], work[2][first], work[3][first]
    doubles, memory, tasks, lanes = (
        work[4][first],
        work[5][first],
        len(work[0]),
        row_length(rows[0]),
    )
    (copies, atoms), size, width = members.shape, positions.shape[1], shares.shape[2]
    molecules, backward = len(positions) * copies, len(gradient) > 0
    groups = (molecules + lanes - 1) // lanes
    for group in range(first * groups // tasks, stop * groups // tasks):
        used = min(lanes, molecules - group * lanes)
        box, copy = divmod(group * lanes, copies)
        for lane in range(lanes):  # Lanes that are not used repeat the last molecule.
            sound = True
            for atom in range(atoms):
                at = box * size + 3 * fixed(members, copy * atoms + atom)
                for axis in range(3):
                    sound &= abs(item(positions, at + axis)) < farthest
                    put(doubles, (3 * atom + axis) * lanes + lane, item(positions, at + axis))
            if not sound:
                lost[box] = True
            for n in range(width if backward else 0):
                put(memory, (network[3][2] + n) * lanes + lane, item(weights, box * width + n))
            if lane + 1 < used:
                box, copy = (box, copy + 1) if copy + 1 < copies else (box + 1, 0)
        _group(network, species, backward, rows)
        box, copy = divmod(group * lanes, copies)
        for lane in range(used):
            for n in range(width):
                share = item(doubles, (6 * atoms + n) * lanes + lane)
                put(shares, (group * lanes + lane) * width + n, share)
            for atom in range(atoms if backward else 0):
                at, row = box * size + 3 * fixed(members, copy * atoms + atom), 3 * (atoms + atom)
                for axis in range(3):
                    pull = item(doubles, (row + axis) * lanes + lane)
                    put(gradient, at + axis, item(gradient, at + axis) + pull)
            box, copy = (box, copy + 1) if copy + 1 < copies else (box + 1, 0)


_WORKER = register_worker(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., None]:
    def entry(address: int, tasks: int, job: Any, values: Doubles) -> None:
        _ = digest
        parallel_for(_WORKER, address, tasks, job)
        shares = job[4][2]
        for box in range(len(shares)):
            for copy in range(shares.shape[1]):
                for n in range(shares.shape[2]):
                    values[box, n] += shares[box, copy, n]

    return entry


def _species(molecules: Molecules) -> Species:
    """Sorts the molecules by their elements and their bonds, in the order of their members."""
    sizes, rank = np.diff(molecules.starts), np.empty_like(molecules.members)
    rank[molecules.members] = np.arange(len(rank)) - molecules.starts[:-1].repeat(sizes)
    found: Species = defaultdict(list)
    for atoms in np.split(molecules.members, molecules.starts[1:-1]):
        own = molecules.element[atoms], rank[molecules.parent[atoms]]
        found[tuple(tuple(x.tolist()) for x in own)].append(atoms)
    return found


def lanes_for(precision: Any) -> int:
    """Returns the number of lanes in a group.

    A weight that is loaded once for two vectors makes matrix products about 1.5 times as fast. A
    block of such pairs fits into the registers only with AVX-512, and in float32.
    """
    fits = precision == np.float32 and torch.backends.cpu.get_cpu_capability() == "AVX512"
    return 2 * WIDTH if fits else WIDTH


class Copies:
    """Computes values and gradients of a molecular network, but no derivatives of those."""

    def __init__(self, tables: SurfaceTables, form: MixedFirst, species: Species) -> None:
        program, (*_, degrees, radial, channels) = form.program, form.mixing.shape
        real = self._real = np.float32 if tables.precision == torch.float32 else np.float64
        parity = np.array([1, -1])[:, None] ** np.arange(degrees)  # [side, degree]
        sides = form.mixing * parity[:, None, None, :, None, None]
        tiles = sides.reshape(*sides.shape[:-1], -1, BLOCK).swapaxes(-3, -2)
        mixing, matrices = (aligned(real, *x.shape) for x in (tiles, program.matrices))
        mixing[:], matrices[:] = tiles, program.matrices
        shape = tables.degree, radial, tables.cutoff, tables.softening
        layer = shape, channels, form.norms.astype(real), mixing.reshape(-1)
        lattice = tuple(
            map(np.ascontiguousarray, (tables.molecules.cell, tables.molecules.reciprocal()))
        )
        code = program.instructions, program.terms, program.coefficients.astype(real)
        places, rest = (*program.places,), (layer, lattice, tables.width)
        self._networks = {  # by whether the gradient and the values are wanted
            (backward, values): (code, matrices, last.stop, places, np.array([1, 1, values]), *rest)
            for backward, last in enumerate((program.forward[-1], program.backward[-1]))
            for values in range(2)
        }

        size, self._species = pair_rows.py_func(radial), []
        for (elements, parents), members in species.items():
            partners = np.empty((len(elements), len(elements) - 1, 2), np.int64)
            for own, other in permutations(range(len(elements)), 2):
                earlier, later = sorted((own, other))
                index = int(own == later), elements[own], elements[other]
                partners[own, other - (other > own)] = (
                    (later * (later - 1) // 2 + earlier) * size + SLOT_ROWS,
                    np.ravel_multi_index(index, mixing.shape[:3]) * mixing[index].size,
                )
            kind = np.array(elements), np.array(parents), partners
            self._species.append((kind, np.array(members)))
        atoms, self._ones = max(len(elements) for elements, _ in species), program.places.ones
        pairs = atoms * (atoms - 1) // 2
        self._rows = 6 * atoms + BLOCK, program.rows, pairs * size, atoms * degrees * channels
        self._constant, self._lanes = float(tables.constant), lanes_for(real)
        self._idle: dict[int, tuple[np.ndarray, ...]] = {}

    @classmethod
    def of(cls, tables: SurfaceTables) -> "Copies | None":
        """Returns this kernel if it suits the molecules of one box, whatever the batch will be."""
        if (form := tables.mixed_first) is None:
            return None
        species = _species(tables.molecules)
        sizes = [len(elements) for elements, _ in species]
        is_small = max(sizes) * form.mixing.shape[-1] <= _MOST_BLOCKS * BLOCK
        is_full = len(tables.molecules.element) >= _LEAST_COPIES * sum(sizes)
        return cls(tables, form, species) if is_small and is_full else None

    def add(
        self, positions: Doubles, weights: Doubles, gradient: Doubles, with_values: bool
    ) -> Doubles:
        """Carries out `SurfaceKernel.add`."""
        boxes, width, threads = len(positions), weights.shape[1], torch.get_num_threads()
        network, lost = self._networks[len(weights) > 0, with_values], np.zeros(boxes, bool)
        values = np.full((boxes, width), self._constant)
        for kind, members in self._species:
            tasks = min(threads, -(-boxes * len(members) // self._lanes))
            # Memory is taken out while in use, so that two Python threads never share it.
            work = self._idle.pop(tasks, None) or self._allocate(tasks)
            arrays = positions, weights, np.empty((boxes, len(members), width)), gradient, lost
            job = network, kind, members, FARTHEST, arrays, work
            _entry(parallel_for_address(), tasks, job, values)
            self._idle[tasks] = work
        if lost.any():
            values[lost] = gradient[lost[: len(gradient)]] = np.nan
        return values if with_values else values[:0]

    def _allocate(self, tasks: int) -> tuple[np.ndarray, ...]:
        """Returns the four arrays of `_group` for all tasks, and the numbers of the first two."""
        precisions, numbers = (np.float64, *[self._real] * 3), []
        for precision, rows in zip(precisions, self._rows, strict=True):
            numbers.append(aligned(precision, tasks, rows, self._lanes))
            numbers[-1][:] = 0
        numbers[1][:, self._ones : self._ones + BLOCK] = 1
        views = (x.view(row_type(x.dtype, self._lanes)).reshape(x.shape[:2]) for x in numbers)
        return *views, *numbers[:2]
