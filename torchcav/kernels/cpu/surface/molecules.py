"""The passes over whole molecules, before and after the network.

The first makes each molecule whole, and finds the offset of each atom from its centroid. The second
adds up the parts of a box, and carries the gradient by the offsets back to the positions.
"""

from typing import Any

import numpy as np

from torchcav.kernels.cpu.simd.blocks import put
from torchcav.kernels.cpu.simd.lanes import fixed, inline, item, routine
from torchcav.kernels.cpu.simd.records import RECORD, load_record, record_sum, store_record
from torchcav.kernels.cpu.threads import threaded
from torchcav.parameters import Doubles

PLACED = 2 * RECORD  # for each atom: its position in the whole molecule, and its offset


@inline
def triple(array: Any, index: int) -> tuple[float, float, float]:
    """Reads three numbers, from `array.flat[index]` on."""
    return item(array, index), item(array, index + 1), item(array, index + 2)


@inline
def put_triple(array: Any, index: int, x: float, y: float, z: float) -> None:
    """Writes three numbers, from `array.flat[index]` on."""
    put(array, index, x)
    put(array, index + 1, y)
    put(array, index + 2, z)


@inline
def transformed(x: float, y: float, z: float, matrix: Doubles) -> tuple[float, float, float]:
    """Returns the row vector (x, y, z) times a matrix [3, 3]."""
    return (
        x * fixed(matrix, 0) + y * fixed(matrix, 3) + z * fixed(matrix, 6),
        x * fixed(matrix, 1) + y * fixed(matrix, 4) + z * fixed(matrix, 7),
        x * fixed(matrix, 2) + y * fixed(matrix, 5) + z * fixed(matrix, 8),
    )


@routine
def _place(first: int, stop: int, job: Any) -> None:
    """Fills `placed`, and marks a box as lost if a coordinate is not within `farthest`.

    A bond whose squared length is below `uncut` needs no search for its nearest periodic image.
    """
    members, starts, parent, cell, reciprocal, uncut, farthest, positions, placed, lost = job
    for box in range(first, stop):
        given, whole, sound = positions[box], placed[box], True
        for n in range(len(given)):
            sound &= abs(item(given, n)) < farthest
        lost[box] = not sound
        for molecule in range(len(starts) - 1):
            begin, end = fixed(starts, molecule), fixed(starts, molecule + 1)
            atom = fixed(members, begin)
            sum_x, sum_y, sum_z = triple(given, 3 * atom)
            put_triple(whole, PLACED * atom, sum_x, sum_y, sum_z)
            for n in range(begin + 1, end):
                atom = fixed(members, n)
                (x, y, z), anchor = (
                    triple(given, 3 * atom),
                    triple(whole, PLACED * fixed(parent, atom)),
                )
                dx, dy, dz = x - anchor[0], y - anchor[1], z - anchor[2]
                if dx * dx + dy * dy + dz * dz >= uncut:
                    a, b, c = transformed(dx, dy, dz, reciprocal)
                    a, b, c = transformed(np.rint(a), np.rint(b), np.rint(c), cell)
                    x, y, z = x - a, y - b, z - c
                put_triple(whole, PLACED * atom, x, y, z)
                sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
            share = 1 / (end - begin)
            for n in range(begin, end):
                at = PLACED * fixed(members, n)
                x, y, z = triple(whole, at)
                put_triple(
                    whole, at + RECORD, x - share * sum_x, y - share * sum_y, z - share * sum_z
                )


@routine
def _finish(first: int, stop: int, job: Any) -> None:
    """Sets `values`, and adds to `gradient`, which may have no boxes. A lost box gets NaN."""
    members, starts, constant, lost, part_values, part_gradients, by_offset, values, gradient = job
    for box in range(first, stop):
        for column in range(values.shape[1]):
            total = 0.0
            for part in range(len(part_values)):
                total += part_values[part, box, column]
            values[box, column] = np.nan if lost[box] else total + constant
        if len(gradient) == 0:
            continue
        sums, onto, spoiled = part_gradients[0, box], gradient[box], np.nan if lost[box] else 0.0
        for part in range(1, len(part_gradients)):
            more = part_gradients[part, box]
            for at in range(0, len(sums), RECORD):
                store_record(sums, at, record_sum(load_record(sums, at), load_record(more, at)))
        for molecule in range(len(starts) - 1):
            begin, end = fixed(starts, molecule), fixed(starts, molecule + 1)
            sum_x = sum_y = sum_z = spoiled
            for n in range(begin, end if len(by_offset) else begin):
                x, y, z = triple(by_offset, box * len(onto) + 3 * fixed(members, n))
                sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
            share = 1 / (end - begin)
            for n in range(begin, end):
                atom = fixed(members, n)
                x, y, z = triple(sums, RECORD * atom)
                if len(by_offset):
                    a, b, c = triple(by_offset, box * len(onto) + 3 * atom)
                    x, y, z = x + a, y + b, z + c
                x, y, z = x - share * sum_x, y - share * sum_y, z - share * sum_z
                a, b, c = triple(onto, 3 * atom)
                put_triple(onto, 3 * atom, a + x, b + y, c + z)


# Each takes the number of boxes and its job.
place, finish = threaded(_place), threaded(_finish)
