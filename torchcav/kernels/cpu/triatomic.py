"""Sums Chebyshev series in the geometry of triatomic molecules, with one molecule in each lane.

An energy is one series. A dipole is two series, each of which multiplies the vector of one bond.

The scratch rows start with seven three-vectors: the two bonds, the weights, the value, the gradient
by each bond, and the three coordinates of the series scaled to ±1. From the row `_BASIS` on, they
hold the Chebyshev polynomials of each coordinate and their derivatives.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.simd.functions import sqrt
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import add_to_atom, dot, load_atom, minus, plus, times
from torchcav.kernels.cpu.threads import threaded
from torchcav.kernels.interface import BoxSums, ChebyshevSeries

_BONDS, _WEIGHTS, _VALUE, _GRADIENT, _SHAPE, _BASIS = 0, 2, 3, 4, 6, 21
_EDGE = 1 + 1e-9  # a straight molecule's cosine may round to below −1


@routine
def _polynomials(rows: Rows, first: int, order: int, x: Lanes) -> None:
    """Stores the first `order` Chebyshev polynomials at x, each followed by its derivative."""
    before, now, d_before, d_now = x, x * 0.0 + 1.0, x * 0.0 + 1.0, x * 0.0
    for n in range(order):
        store(rows, first + 2 * n, now)
        store(rows, first + 2 * n + 1, d_now)
        d_before, d_now = d_now, 2.0 * (now + x * d_now) - d_before
        before, now = now, 2.0 * x * now - before


@inline
def _series(rows: Rows, terms: Any, counts: Any, with_gradient: bool) -> tuple[Lanes, ...]:
    """Returns the value of one series, and its derivatives by the three scaled coordinates."""
    order, zero = len(counts), like(0.0, rows)
    second, third = _BASIS + 2 * order, _BASIS + 4 * order
    value = by_first = by_second = by_third = zero
    for i in range(order):
        plane = plane_by_second = plane_by_third = zero
        for j in range(order):
            if counts[i, j] == 0:
                continue
            line = line_by_third = zero
            for k in range(counts[i, j]):
                line += terms[i, j, k] * load(rows, third + 2 * k)
                if with_gradient:
                    line_by_third += terms[i, j, k] * load(rows, third + 2 * k + 1)
            plane += line * load(rows, second + 2 * j)
            if with_gradient:
                plane_by_second += line * load(rows, second + 2 * j + 1)
                plane_by_third += line_by_third * load(rows, second + 2 * j)
        own = load(rows, _BASIS + 2 * i)
        value += plane * own
        by_first += plane * load(rows, _BASIS + 2 * i + 1)
        by_second += plane_by_second * own
        by_third += plane_by_third * own
    return value, by_first, by_second, by_third


@routine
def _molecules(rows: Rows, table: Any, with_gradient: bool) -> None:
    """Reads the rows of the bonds and the weights, and fills those of the value and gradient."""
    terms, counts, middle, half = table
    order, weights = counts.shape[1], load_atom(rows, _WEIGHTS)
    u, v = load_atom(rows, _BONDS), load_atom(rows, _BONDS + 1)
    first, second = sqrt(dot(u, u)), sqrt(dot(v, v))
    along_u, along_v = times(u, 1.0 / first), times(v, 1.0 / second)
    cosine = dot(along_u, along_v)
    for axis, coordinate in enumerate((first, second, cosine)):
        scaled = (coordinate - middle[axis]) * (1 / half[axis])
        store(rows, 3 * _SHAPE + axis, scaled)
        _polynomials(rows, _BASIS + 2 * order * axis, order, scaled)
    for n in range(len(terms)):
        value, by_first, by_second, by_cosine = _series(rows, terms[n], counts[n], with_gradient)
        if len(terms) == 1:
            factor = weights[0]
            store(rows, 3 * _VALUE, value)
        else:
            bond = load_atom(rows, _BONDS + n)
            factor = dot(weights, bond)
            add_to_atom(rows, _VALUE, times(bond, value))
            add_to_atom(rows, _GRADIENT + n, times(weights, value))
        turn = factor * by_cosine * (1 / half[2])
        turn_u = times(minus(along_v, times(along_u, cosine)), turn / first)
        turn_v = times(minus(along_u, times(along_v, cosine)), turn / second)
        stretch_u, stretch_v = factor * by_first * (1 / half[0]), factor * by_second * (1 / half[1])
        add_to_atom(rows, _GRADIENT, plus(times(along_u, stretch_u), turn_u))
        add_to_atom(rows, _GRADIENT + 1, plus(times(along_v, stretch_v), turn_v))


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Sums over the molecules of these tasks' boxes, WIDTH molecules at a time.

    `numbers` is the memory of `rows`, viewed as real numbers. If directions are given, the rows are
    dual, and the results are read from their tangents.
    """
    table, atoms, cell, reciprocal, boxes, directions, weights = job[:7]
    values, gradient, outside, numbers, rows = job[7:]
    own, tasks, count = numbers[first], len(rows), len(atoms)
    out = WIDTH if len(directions) else 0
    begin, end = first * len(boxes) // tasks * count, stop * len(boxes) // tasks * count
    for start in range(begin, end, WIDTH):
        for row in range(_BASIS):
            for column in range(own.shape[1]):
                own[row, column] = 0.0
        for lane in range(WIDTH):
            box, molecule = divmod(min(start + lane, end - 1), count)
            vertex = atoms[molecule, 1]
            for bond in range(2):
                row, atom = 3 * (_BONDS + bond), atoms[molecule, 2 * bond]
                x = boxes[box, atom, 0] - boxes[box, vertex, 0]
                y = boxes[box, atom, 1] - boxes[box, vertex, 1]
                z = boxes[box, atom, 2] - boxes[box, vertex, 2]
                own[row, lane], own[row + 1, lane], own[row + 2, lane] = x, y, z
                for k in range(3):
                    cells = x * reciprocal[0, k] + y * reciprocal[1, k] + z * reciprocal[2, k]
                    if abs(cells) > 0.5:
                        for axis in range(3):
                            own[row + axis, lane] -= np.rint(cells) * cell[k, axis]
                    if out:
                        own[row + k, out + lane] = directions[box, atom, k]
                        own[row + k, out + lane] -= directions[box, vertex, k]
            for k in range(values.shape[1] if len(weights) else 0):
                own[3 * _WEIGHTS + k, lane] = weights[box, k]
        _molecules(rows[first], table, len(weights) > 0)
        for lane in range(min(WIDTH, end - start)):
            box, molecule = divmod(start + lane, count)
            for k in range(values.shape[1]):
                values[box, k] += own[3 * _VALUE + k, out + lane]
            for k in range(3):
                if not abs(own[3 * _SHAPE + k, lane]) < _EDGE:
                    outside[box] = True
                for bond in range(2 if len(weights) else 0):
                    part = own[3 * (_GRADIENT + bond) + k, out + lane]
                    gradient[box, atoms[molecule, 2 * bond], k] += part
                    gradient[box, atoms[molecule, 1], k] -= part


_run = threaded(_worker)


class TriatomicKernel:
    """Implements `torchcav.kernels.interface.TriatomicKernel`."""

    def __init__(
        self, series: ChebyshevSeries, atoms: Tensor, cell: Tensor, reciprocal: Tensor
    ) -> None:
        terms, limits = series.terms.contiguous().numpy(), series.limits.numpy()
        # Along the last axis, each line of terms ends with the last one that matters.
        counts = ((np.abs(terms) > series.smallest) * np.arange(1, terms.shape[-1] + 1)).max(-1)
        self._table = terms, np.ascontiguousarray(counts), limits.mean(1), np.diff(limits)[:, 0] / 2
        self._molecules = tuple(x.contiguous().numpy() for x in (atoms, cell, reciprocal))

    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> BoxSums:
        series, order = self._table[1].shape[:2]
        width, count = 3 if series == 2 else 1, len(boxes)

        def array(tensor: Tensor | None, *shape: int) -> np.ndarray:
            if tensor is None:
                return np.empty((0, *shape))
            return tensor.detach().contiguous().numpy().reshape(count, *shape)

        values, outside = np.zeros((count, width)), np.zeros(count, bool)
        gradient = np.zeros((0 if weights is None else count, *boxes.shape[1:]))
        molecules = count * len(self._molecules[0])
        tasks = max(1, min(torch.get_num_threads(), count, molecules // (4 * WIDTH)))
        numbers = boxes.new_empty(tasks, _BASIS + 6 * order, WIDTH * (1 + (direction is not None)))
        rows = numbers if direction is None else numbers.view(torch.complex128)
        inputs = array(boxes, *boxes.shape[1:]), array(direction, *boxes.shape[1:])
        results = values, gradient, outside, numbers.numpy(), rows.numpy()
        job = self._table, *self._molecules, *inputs, array(weights, width), *results
        _run(tasks, job)
        sums = values if width > 1 else values[:, 0], gradient, outside
        return BoxSums(*map(torch.from_numpy, sums))
