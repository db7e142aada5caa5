"""Evaluates the network for all atoms, WIDTH centres of one element at a time.

The centres of a group may come from several boxes. The lanes never mix, and each part of a box adds
up its centres in a fixed order, so no result depends on the batch or on the threads.

The arrays `memory` and `slots` come twice: as rows, and as the real numbers in them. If the rows
are dual, the tangents are the moves along a direction, and the results are read from the tangents.
"""

from typing import Any

from torchcav.kernels.cpu.simd.blocks import put, row_length
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, fixed, inline, item, load, routine
from torchcav.kernels.cpu.simd.records import (
    RECORD,
    load_record,
    record_difference,
    record_sum,
    store_record,
    zero_record,
)
from torchcav.kernels.cpu.surface.density import SLOT_ROWS, contract, expand
from torchcav.kernels.cpu.surface.instructions import execute
from torchcav.kernels.cpu.surface.molecules import PLACED, put_triple, triple
from torchcav.kernels.cpu.threads import threaded


@inline
def _put_column(numbers: Any, at: int, vector: tuple[float, float, float], step: int) -> None:
    """Writes a three-vector into one lane of three rows, which have `step` numbers each."""
    put(numbers, at, vector[0])
    put(numbers, at + step, vector[1])
    put(numbers, at + 2 * step, vector[2])


@inline
def _record_of(lane: int, step: int) -> int:
    """Returns where the record of a lane lies in a slot."""
    return (lane >> 2) * step + (lane & 3) * RECORD


@routine
def _gather(rows: Rows, used: int, places: Any, lists: Any, inputs: Any, group: Any) -> None:
    """Writes the inputs of a group's centres, and the arms to their listed neighbours.

    The first rows of the slots receive the number of neighbours of each kind, and `sizes` receives
    the largest of each row.
    """
    bounds, bits, entries, counts, shifts, drifts = lists
    (placed, moves, weights), (centres, sizes, memory, slots) = inputs, group
    atoms, kinds, step = counts.shape[1], counts.shape[2], row_length(rows)
    for lane in range(used):
        box, at = item(centres, 2 * lane), places[1] * step + lane
        offset = PLACED * (box * atoms + item(centres, 2 * lane + 1)) + RECORD
        _put_column(memory, at, triple(placed, offset), step)
        if step > WIDTH:
            _put_column(memory, at + WIDTH, triple(moves, offset), step)
        for n in range(weights.shape[1] if len(weights) else 0):
            put(memory, (places[2] + n) * step + lane, item(weights, box * weights.shape[1] + n))
    for kind in range(kinds):
        most, begin = 0, fixed(bounds, kind)
        for lane in range(used):
            first, atom = item(centres, 2 * lane) * atoms, item(centres, 2 * lane + 1)
            listed, drift = (first + atom, item(drifts, first + atom)) if len(drifts) else (atom, 0)
            count, start = fixed(counts, listed * kinds + kind), listed * entries.shape[2] + begin
            put(slots, kind * step + lane, count)
            most, here = max(most, count), load_record(placed, PLACED * (first + atom))
            at = (kinds + SLOT_ROWS * begin) * step + _record_of(lane, step)
            for n in range(start, start + count):
                entry = fixed(entries, n)
                other = first + (entry >> bits)
                arm = record_difference(load_record(placed, PLACED * other), here)
                if len(drifts):
                    row = (entry & ((1 << bits) - 1)) + drift - item(drifts, other)
                    arm = record_difference(arm, load_record(shifts, RECORD * row))
                store_record(slots, at, arm)
                if step > WIDTH:
                    own = load_record(moves, PLACED * (first + atom))
                    move = record_difference(load_record(moves, PLACED * other), own)
                    store_record(slots, at + WIDTH, move)
                at += SLOT_ROWS * step
        put(sizes, kind, most)


@routine
def _scatter(rows: Rows, used: int, places: Any, lists: Any, group: Any, results: Any) -> None:
    """Adds the values and the gradients of a group's centres to those of their boxes."""
    bounds, bits, entries, counts, _, drifts = lists
    (centres, _sizes, memory, slots), (values, gradient, by_offset) = group, results
    atoms, kinds, step, width = counts.shape[1], counts.shape[2], row_length(rows), values.shape[1]
    for lane in range(used):
        box, atom, out = item(centres, 2 * lane), item(centres, 2 * lane + 1), step - WIDTH
        for n in range(width):
            share = item(memory, (places[3] + n) * step + out + lane)
            put(values, box * width + n, item(values, box * width + n) + share)
        if len(gradient) == 0:
            continue
        first, at = box * atoms, places[4] * step + out + lane
        if len(by_offset):
            x, y, z = item(memory, at), item(memory, at + step), item(memory, at + 2 * step)
            put_triple(by_offset, 3 * (first + atom), x, y, z)
        listed, own = first + atom if len(drifts) else atom, zero_record()
        for kind in range(kinds):
            start = listed * entries.shape[2] + fixed(bounds, kind)
            at = (kinds + SLOT_ROWS * fixed(bounds, kind)) * step + out + _record_of(lane, step)
            for n in range(start, start + fixed(counts, listed * kinds + kind)):
                other, pull = RECORD * (first + (fixed(entries, n) >> bits)), load_record(slots, at)
                store_record(gradient, other, record_sum(load_record(gradient, other), pull))
                own, at = record_difference(own, pull), at + SLOT_ROWS * step
        at = RECORD * (first + atom)
        store_record(gradient, at, record_sum(load_record(gradient, at), own))


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    """Does a share of the parts of all boxes. A run is the atoms of one element in one part."""
    (program, matrices, count, places, shape), (order, runs), lists, inputs, outputs, work = job
    (values, gradients, by_offset), bounds = outputs, lists[0]
    memory, slots, spare = work[4][first], work[5][first], work[6][first]
    group = work[0][first], work[1][first], work[2][first], work[3][first]
    centres, sizes, kinds = group[0], group[1], len(bounds) - 1
    parts, boxes, tasks = values.shape[0], values.shape[1], len(work[0])
    per_kind = (shape[0] + 1) ** 2 * shape[1]
    for run in range(len(runs)):
        part, element, begin, end = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        box, n = max(first * parts * boxes // tasks - part * boxes, 0), begin
        last = min(stop * parts * boxes // tasks - part * boxes, boxes)
        results = values[part], gradients[part], by_offset
        if box < last and (run == 0 or runs[run - 1, 0] != part):
            for at in range(box * values.shape[2], last * values.shape[2]):
                put(results[0], at, 0.0)
            size = gradients.shape[2] if gradients.shape[1] else 0
            for at in range(box * size, last * size):
                put(results[1], at, 0.0)
        while box < last:
            used = 0
            while used < WIDTH and box < last:
                put(centres, 2 * used, box)
                put(centres, 2 * used + 1, fixed(order, n))
                used, n = used + 1, n + 1
                if n == end:
                    box, n = box + 1, begin
            _gather(memory, used, places, lists, inputs, group)
            for kind in range(kinds):
                own, density = (
                    slots[kinds + SLOT_ROWS * bounds[kind] :],
                    places[5] + kind * per_kind,
                )
                expand(shape, own, sizes[kind], load(slots, kind), spare, memory[density:])
            execute(program, matrices[element], count, sizes, memory)
            for kind in range(kinds if gradients.shape[1] else 0):
                own, density = (
                    slots[kinds + SLOT_ROWS * bounds[kind] :],
                    places[5] + kind * per_kind,
                )
                contract(shape, own, sizes[kind], spare, memory[density:])
            _scatter(memory, used, places, lists, group, results)


evaluate = threaded(_worker)
