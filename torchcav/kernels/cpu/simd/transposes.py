"""Moves float64 numbers between flat arrays, one for each lane, and rows.

Two neighbouring numbers of each lane move together, which takes half as many loads and stores. They
fill two plain rows or, as a value and its tangent, one dual row.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import WIDTH, expect_contiguous
from torchcav.kernels.cpu.simd.lanes import Rows, routine


def _vector(length: int) -> Any:
    return ir.VectorType(ir.DoubleType(), length)


def _shuffled(builder: Any, first: Any, second: Any, order: Any) -> Any:
    numbers = list(order)
    return builder.shuffle_vector(
        first, second, ir.VectorType(cgutils.int32_t, len(numbers))(numbers)
    )


def _joined(builder: Any, vectors: list[Any]) -> Any:
    if len(vectors) == 1:
        return vectors[0]
    halves = [
        _joined(builder, x) for x in (vectors[: len(vectors) // 2], vectors[len(vectors) // 2 :])
    ]
    return _shuffled(builder, halves[0], halves[1], range(2 * halves[0].type.count))


def _unpacked(builder: Any, first: Any, second: Any) -> list[Any]:
    """Transposes the 2 × 2 blocks that two vectors form."""
    orders = ([n + k + side for n in range(0, WIDTH, 2) for side in (0, WIDTH)] for k in (0, 1))
    return [_shuffled(builder, first, second, order) for order in orders]


@intrinsic(prefer_literal=True)
def _move_two(_: Any, into_rows: Any, flat: Any, used: Any, size: Any, rows: Any, row: Any) -> Any:
    """Moves two numbers of each lane from or to the plain rows from `row` on.

    `flat` holds `size` numbers for each of `used` lanes. The other lanes repeat these.
    """
    expect_contiguous(flat)
    expect_contiguous(rows)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        def address(n: int, index: Any, length: int) -> Any:
            data = context.make_array(sig.args[n])(context, builder, args[n]).data
            data = builder.gep(builder.bitcast(data, ir.DoubleType().as_pointer()), [index])
            return builder.bitcast(data, _vector(length).as_pointer())

        _, _, count, stride, _, first = args
        word = first.type
        starts = (builder.mul(builder.urem(word(lane), count), stride) for lane in range(WIDTH))
        pairs = [address(1, builder.add(start, first), 2) for start in starts]
        both = (builder.mul(builder.add(first, word(k)), word(WIDTH)) for k in (0, 1))
        targets = [address(4, index, WIDTH) for index in both]
        if into_rows.literal_value:
            found = [builder.load(pair, align=8) for pair in pairs]
            even, odd = (_joined(builder, found[k::2]) for k in (0, 1))
            for target, vector in zip(targets, _unpacked(builder, even, odd), strict=True):
                builder.store(vector, target, align=8)
        else:
            sides = _unpacked(builder, *(builder.load(target, align=8) for target in targets))
            for lane, pair in enumerate(pairs):
                side, place = sides[lane % 2], lane - lane % 2
                builder.store(_shuffled(builder, side, side, (place, place + 1)), pair, align=8)
        return context.get_dummy_value()

    return types.void(into_rows, flat, types.intp, types.intp, rows, types.intp), emit


@routine
def into_lanes(flat: Any, rows: Rows) -> None:
    """Transposes `flat` [lane, row] into `rows`. If it has too few lanes, they are repeated."""
    used, size = flat.size // len(rows), len(rows) * rows.itemsize // 8
    for row in range(0, size, 2):
        _move_two(1, flat, used, size, rows, min(row, size - 2))


@routine
def out_of_lanes(rows: Rows, flat: Any) -> None:
    """Undoes `into_lanes`. Lanes that were repeated must still be equal."""
    used, size = flat.size // len(rows), len(rows) * rows.itemsize // 8
    for row in range(0, size, 2):
        _move_two(0, flat, used, size, rows, min(row, size - 2))
