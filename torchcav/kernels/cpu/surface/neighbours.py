"""Verlet neighbour lists, which reach a skin beyond the cutoff and are kept from call to call.

Every call compares the positions with those from which a box's list was built, and builds it anew
if an atom may have crossed the skin. A list that is too short grows, and is built again.

An atom's neighbours are always sorted by kind, by atom and by periodic image, and those beyond the
cutoff add exact zeros to every sum. So no result depends on when a list was built, to the last bit.
"""

from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.simd.blocks import put
from torchcav.kernels.cpu.simd.lanes import fixed, item, routine
from torchcav.kernels.cpu.simd.records import RECORD
from torchcav.kernels.cpu.surface.molecules import PLACED, put_triple, transformed, triple
from torchcav.kernels.cpu.threads import threaded
from torchcav.kernels.surface_interface import LONGEST_MOVE, SKIN, SurfaceTables
from torchcav.parameters import Doubles

_SPARE_ROOM = 1.25


@routine
def _sort_into_bins(grid: Any, placed: Doubles, scratch: Any) -> None:
    """Sorts the wrapped atoms by bin. Along an axis that is not periodic, the bins repeat."""
    to_bins, bins, periodic = grid[:3]
    ordered, homes, starts, order, _ = scratch
    starts[:] = 0
    for atom in range(len(order)):
        x, y, z = triple(placed, PLACED * atom)
        along, home = transformed(x, y, z, to_bins), 0
        for axis in range(3):
            own = np.int64(np.floor(along[axis]))
            own = min(max(own, 0), bins[axis] - 1) if periodic[axis] else own % bins[axis]
            homes[atom, axis], home = own, home * bins[axis] + own
        homes[atom, 3] = home
        starts[home] += 1
    for home in range(1, len(starts)):
        starts[home] += starts[home - 1]
    for atom in range(len(order)):
        starts[homes[atom, 3]] -= 1
        x, y, z = triple(placed, PLACED * atom)
        put_triple(ordered, 3 * starts[homes[atom, 3]], x, y, z)
        order[starts[homes[atom, 3]]] = atom


@routine
def _build(
    grid: Any, atoms: Any, placed: Doubles, images: Doubles, lists: Any, scratch: Any
) -> bool:
    """Enters each atom in turn into the lists of its neighbours, and tells if all found room."""
    _, bins, periodic, span, strides, shifts, reach = grid
    (element, molecule), (bounds, bits, entries, counts) = atoms, lists
    (ordered, homes, starts, order, near), middle, fits = scratch, len(shifts) // 2, True
    counts[:] = 0
    for atom in range(len(order)):
        here = triple(placed, PLACED * atom)
        for step_a in range(-span[0], span[0] + 1):
            a, bin_a = divmod(homes[atom, 0] + step_a, bins[0])
            for step_b in range(-span[1], span[1] + 1):
                b, bin_b = divmod(homes[atom, 1] + step_b, bins[1])
                for step_c in range(-span[2], span[2] + 1):
                    c, bin_c = divmod(homes[atom, 2] + step_c, bins[2])
                    turn = a * strides[0] + b * strides[1] + c * strides[2]
                    shift = triple(shifts, RECORD * (middle + turn))
                    x, y, z = here[0] - shift[0], here[1] - shift[1], here[2] - shift[2]
                    home, found = (bin_a * bins[1] + bin_b) * bins[2] + bin_c, 0
                    for n in range(item(starts, home), item(starts, home + 1)):
                        there = triple(ordered, 3 * n)
                        dx, dy, dz = x - there[0], y - there[1], z - there[2]
                        put(near, found, item(order, n))
                        found += dx * dx + dy * dy + dz * dz < reach * reach
                    for n in range(found):
                        centre = item(near, n)
                        inside = fixed(molecule, centre) == fixed(molecule, atom)
                        for axis in range(3 if inside else 0):
                            apart = images[centre, axis] - images[atom, axis]
                            inside &= apart == (a, b, c)[axis] * periodic[axis]
                        if centre != atom or not inside:
                            kind = 2 * fixed(element, atom) + inside
                            at = centre * counts.shape[1] + kind
                            slot = item(bounds, kind) + item(counts, at)
                            put(counts, at, item(counts, at) + 1)
                            if slot < item(bounds, kind + 1):
                                entry = atom << bits | middle + turn
                                put(entries, centre * entries.shape[1] + slot, entry)
                            else:
                                fits = False
    return fits


@routine
def _refresh(first: int, stop: int, job: Any) -> None:
    """Wraps the atoms into the cell, and builds the lists of the boxes that need it."""
    grid, (cell, reciprocal, longest), atoms, state, lists, scratch = job
    (placed, lost, anchors, images, too_short, builds), tasks = state, len(scratch[0])
    (bounds, bits, entries, counts, drifts), strides = lists, grid[4]
    own = (
        scratch[0][first],
        scratch[1][first],
        scratch[2][first],
        scratch[3][first],
        scratch[4][first],
    )
    for box in range(first * len(placed) // tasks, stop * len(placed) // tasks):
        if lost[box]:
            continue
        now, before, counted, valid = placed[box], anchors[box], images[box], True
        for atom in range(len(before)):
            (x, y, z), old = triple(now, PLACED * atom), triple(before, 3 * atom)
            dx, dy, dz = x - old[0], y - old[1], z - old[2]
            valid &= dx * dx + dy * dy + dz * dz < longest * longest
        for atom in range(len(before)):
            x, y, z = triple(now, PLACED * atom)
            a, b, c = transformed(x, y, z, reciprocal)
            a, b, c = np.floor(a), np.floor(b), np.floor(c)
            if not valid:
                put_triple(before, 3 * atom, x, y, z)
                put_triple(counted, 3 * atom, a, b, c)
            old, shift = triple(counted, 3 * atom), transformed(a, b, c, cell)
            drift = (
                (a - old[0]) * strides[0] + (b - old[1]) * strides[1] + (c - old[2]) * strides[2]
            )
            drifts[box, atom] = drift
            put_triple(now, PLACED * atom, x - shift[0], y - shift[1], z - shift[2])
        if not valid:
            _sort_into_bins(grid, now, own)
            listed = bounds, bits, entries[box], counts[box]
            too_short[box] = not _build(grid, atoms, now, counted, listed, own)
            builds[box] += 1


_run = threaded(_refresh)


class WithinMolecules:
    """The neighbours of a molecular model, which never change.

    Attributes:
        bounds: the slot at which each kind starts, [kind + 1].
        entries: [box or 1, atom, slot]. Each is the neighbour, shifted left by `bits`, plus the
            row of `shifts` that held when the list was built.
        counts: how many slots of each kind are filled, [box or 1, atom, kind].
        shifts: [row, RECORD], lattice vectors, of which one is subtracted from each arm.
        drifts: [box, atom], the change of row that an atom has caused since, by crossing faces of
            the cell. It is empty if the atoms are not wrapped.
    """

    def __init__(self, tables: SurfaceTables) -> None:
        entries, counts, self.bounds = tables.molecules.partners()
        self.entries, self.counts = entries[None], counts[None]
        self.bits, self.shifts, self.drifts = 0, np.empty((0, RECORD)), np.empty((0, 0), np.int32)

    def refresh(self, placed: Doubles, lost: np.ndarray) -> bool:
        """Makes the lists valid for the boxes that are not lost, and may wrap `placed` in place.

        Returns:
            False if the lists had to grow. The caller must then place the atoms and call again.
        """
        return True


class VerletLists(WithinMolecules):
    """The neighbours of an environment model, for a batch of boxes.

    Attributes:
        builds: how often the list of each box was built, [box].
    """

    def __init__(self, tables: SurfaceTables, boxes: int) -> None:
        molecules, reach = tables.molecules, tables.cutoff + SKIN
        atoms, periodic, widths = len(molecules.element), molecules.periodic, molecules.widths()
        most = max(3, round(atoms ** (1 / 3)))  # A gas gets larger bins.
        bins = np.where(periodic, np.clip(widths // reach, 1, most), most).astype(np.int64)
        thickness = np.where(periodic, widths / bins, reach)
        span = np.ceil(reach / thickness).astype(np.int64)
        farthest = (span + 2 * np.ceil(LONGEST_MOVE / widths).astype(np.int64)) * periodic
        sizes = 2 * farthest + 1
        strides = np.array([sizes[1] * sizes[2], sizes[2], 1]) * periodic
        self.shifts = (np.indices(sizes).reshape(3, -1).T - farthest) @ np.pad(
            molecules.cell, ((0, 0), (0, 1))
        )
        self.bits = len(self.shifts).bit_length()
        to_bins = np.linalg.inv(molecules.cell) * widths / thickness
        self._grid = to_bins, bins, periodic, span, strides, self.shifts, reach
        self._lattice = molecules.cell, molecules.reciprocal(), LONGEST_MOVE
        self._atoms = molecules.element, molecules.molecule
        self.bounds = np.zeros(tables.kinds + 1, np.int64)
        self.entries = np.zeros((boxes, atoms, 0), np.int32 if atoms << self.bits < 2**31 else int)
        self.counts = np.zeros((boxes, atoms, tables.kinds), np.int32)
        self.drifts, self.builds = np.zeros((boxes, atoms), np.int32), np.zeros(boxes, np.int64)
        self._anchors, self._images = (np.full((boxes, atoms, 3), np.nan) for _ in range(2))

    def refresh(self, placed: Doubles, lost: np.ndarray) -> bool:
        (boxes, atoms), too_short = self.drifts.shape, np.zeros(len(lost), bool)
        tasks = min(torch.get_num_threads(), boxes)
        shapes = (atoms, 4), (self._grid[1].prod() + 1,), (atoms,), (atoms,)
        scratch = np.empty((tasks, atoms, 3)), *(np.empty((tasks, *x), np.int64) for x in shapes)
        lists = self.bounds, self.bits, self.entries, self.counts, self.drifts
        state = placed, lost, self._anchors, self._images, too_short, self.builds
        _run(tasks, (self._grid, self._lattice, self._atoms, state, lists, scratch))
        if not too_short.any():
            return True
        room = np.maximum(np.diff(self.bounds), np.ceil(_SPARE_ROOM * self.counts.max((0, 1))))
        self.bounds = np.concatenate(([0], room.cumsum())).astype(np.int64)
        self.entries = np.zeros((boxes, atoms, self.bounds[-1]), self.entries.dtype)
        self.counts[:], self._anchors[:] = 0, np.nan
        return False
