"""The kernel of a learned surface: its tables, its memory, and the order of its passes."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.force_field import aligned, by_box
from torchcav.kernels.cpu.simd.blocks import BLOCK
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.records import RECORD
from torchcav.kernels.cpu.surface.centres import evaluate
from torchcav.kernels.cpu.surface.copies import Copies
from torchcav.kernels.cpu.surface.density import BASES, RADIAL_ROW, SLOT_ROWS
from torchcav.kernels.cpu.surface.molecules import PLACED, finish, place
from torchcav.kernels.cpu.surface.neighbours import VerletLists, WithinMolecules
from torchcav.kernels.surface_interface import SurfaceTables
from torchcav.parameters import Doubles
from torchcav.state import FARTHEST

_LEAST_IN_PART, _MOST_PARTS = 64, 16  # atoms, and parts of a box
_BATCHES_KEPT = 2


def _runs(element: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorts the atoms by element, and cuts them into parts between whole groups of lanes.

    Returns:
        The sorted atoms, and for each run its part, its element, its start and its end, [run, 4].
    """
    order = np.argsort(element, kind="stable")
    ends = np.cumsum([0, *np.bincount(element)])
    starts = np.concatenate([np.arange(begin, end, WIDTH) for begin, end in pairwise(ends)])
    parts = min(2 ** max((len(element) // _LEAST_IN_PART).bit_length() - 1, 0), _MOST_PARTS)
    labels = np.column_stack(
        (np.arange(len(starts)) * parts // len(starts), element[order[starts]])
    )
    labels, firsts = np.unique(labels, axis=0, return_index=True)
    return order, np.column_stack((labels, starts[firsts], [*starts[firsts[1:]], len(order)]))


class _Batch:
    """The neighbour lists and the memory for calls on one number of boxes."""

    def __init__(self, lists: WithinMolecules, boxes: int, atoms: int, parts: int) -> None:
        self.lists, self.lost = lists, np.zeros(boxes, bool)
        # The system gives these their memory only when they are first written.
        self.placed, self.moves = (np.zeros((boxes, atoms, PLACED)) for _ in range(2))
        self.gradients = np.empty((parts, boxes, RECORD * atoms))
        self.by_offset = np.empty((boxes, 3 * atoms))


class SurfaceKernel:
    """Implements `torchcav.kernels.surface_interface.SurfaceKernel`.

    Attributes:
        copies: the faster method that takes all calls without a direction, if it suits the box.
    """

    def __init__(self, tables: SurfaceTables) -> None:
        self.tables, program, molecules = tables, tables.program, tables.molecules
        self._real = np.float32 if tables.precision == torch.float32 else np.float64
        self._program = program.instructions, program.terms, program.coefficients.astype(self._real)
        self._matrices = aligned(self._real, *program.matrices.shape)
        self._matrices[:] = program.matrices
        self._shape = tables.degree, tables.radial, tables.cutoff, tables.softening
        self._runs = _runs(molecules.element)
        self._parts = int(self._runs[1][-1, 0]) + 1
        self._has_offsets = bool((program.terms[:, :2] == program.places.offset).any())
        self._members = molecules.members, molecules.starts
        self._bonds = *self._members, molecules.parent, molecules.cell, molecules.reciprocal()
        self._uncut = float(molecules.widths()[molecules.periodic].min(initial=np.inf) / 2) ** 2
        self._within = None if tables.environment else WithinMolecules(tables)
        self.copies = Copies.of(tables)
        self._batches: dict[int, _Batch] = {}
        self._work: dict[bool, tuple[Any, tuple[np.ndarray, ...]]] = {}

    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        positions, along = by_box(boxes), None if direction is None else by_box(direction)
        factors = np.empty((0, self.tables.width)) if weights is None else weights.numpy(force=True)
        gradient = np.zeros((len(factors), positions.shape[1]))
        values = self.add(positions, np.ascontiguousarray(factors), gradient, True, along)
        return torch.from_numpy(values), torch.from_numpy(gradient.reshape(-1, boxes.shape[1], 3))

    def add(
        self,
        positions: Doubles,
        weights: Doubles,
        gradient: Doubles,
        with_values: bool = True,
        direction: Doubles | None = None,
    ) -> Doubles:
        """Does the work of a call on contiguous arrays, with their atoms and axes flattened.

        It returns the values, and adds to `gradient`. Without boxes in `weights`, it adds nothing.
        Unless `with_values`, the values may be left out.
        """
        values, gradient = np.empty((len(positions), self.tables.width)), gradient[: len(weights)]
        if not len(positions):
            return values
        if self.copies and direction is None:
            return self.copies.add(positions, weights, gradient, with_values)
        tables, (boxes, size), dual = self.tables, positions.shape, direction is not None
        # Memory is taken out while in use, so that two Python threads never share it.
        batch = self._batches.pop(boxes, None) or _Batch(
            self._within or VerletLists(tables, boxes), boxes, size // 3, self._parts
        )
        if dual:  # A direction has offsets as the positions do, but no periodic images.
            place(boxes, (*self._bonds, np.inf, np.inf, direction, batch.moves, batch.lost))
        lists, is_listed = batch.lists, False
        while not is_listed:
            place(boxes, (*self._bonds, self._uncut, FARTHEST, positions, batch.placed, batch.lost))
            is_listed = lists.refresh(batch.placed, batch.lost)

        tasks = max(1, min(torch.get_num_threads(), boxes * self._parts, boxes * size // 192))
        key, work = self._work.pop(dual, (None, ()))
        if key != (key := (tasks, int(lists.bounds[-1]))):
            work = self._allocate(dual, *key)
        gradients = batch.gradients if len(weights) else np.empty((self._parts, 0, size))
        last = (tables.program.backward if len(weights) else tables.program.forward)[-1]
        network = self._program, self._matrices, last.stop, (*tables.program.places,), self._shape
        listed = lists.bounds, lists.bits, lists.entries, lists.counts, lists.shifts, lists.drifts
        inputs = batch.placed, batch.moves[: boxes * dual], weights
        by_offset = batch.by_offset[: boxes * self._has_offsets]
        sums = np.empty((self._parts, *values.shape)), gradients, by_offset
        evaluate(tasks, (network, self._runs, listed, inputs, sums, work))
        constant = 0.0 if dual else float(tables.constant)
        finish(boxes, (*self._members, constant, batch.lost, *sums, values, gradient))

        self._work[dual], self._batches[boxes] = (key, work), batch
        for old in list(self._batches)[:-_BATCHES_KEPT]:
            self._batches.pop(old, None)
        return values

    def _allocate(self, dual: bool, tasks: int, slots: int) -> tuple[np.ndarray, ...]:
        """Returns the scratch memory of all tasks, as `centres` takes it."""
        tables, ones = self.tables, self.tables.program.places.ones
        sizes = (
            tables.program.rows,
            tables.kinds + SLOT_ROWS * slots,
            BASES * (RADIAL_ROW + tables.radial),
        )
        numbers = [aligned(self._real, tasks, rows, WIDTH * (1 + dual)) for rows in sizes]
        for array in numbers:
            array[:] = 0
        numbers[0][:, ones : ones + BLOCK, :WIDTH] = 1
        rows = [x.view(np.result_type(x, np.complex64)) if dual else x for x in numbers]
        # A cache line of padding keeps the threads apart.
        lengths = 2 * WIDTH, tables.kinds + 2
        integers = [np.ones((tasks, length + WIDTH), np.int64) for length in lengths]
        return *integers, *numbers[:2], *rows
