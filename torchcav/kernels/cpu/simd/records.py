"""Records: three-vectors that are padded to four numbers, so that one instruction moves them.

A gather is fastest if it treats one lane at a time as a record, and then transposes all records
into lanes. Four rows hold the records of WIDTH lanes, each row those of four consecutive lanes.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from torchcav.kernels.cpu.simd.lane_types import WIDTH, Dual, expect_contiguous, join, split

RECORD = 4
Record: TypeAlias = Any  # four float64 in one register; the last one may be anything
_DOUBLES = ir.VectorType(ir.DoubleType(), RECORD)


class _RecordType(types.Type):
    """The Numba type of a record."""


@register_model(_RecordType)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _RecordType) -> None:
        super().__init__(manager, kind, _DOUBLES)


_RECORD = _RecordType("record")


def _pointer(context: Any, builder: Any, array: Any, args: Any) -> tuple[Any, Any]:
    """Returns the address of a record in an array, and its LLVM type there."""
    expect_contiguous(array)
    data = context.make_array(array)(context, builder, args[0]).data
    kind = ir.VectorType(context.get_value_type(array.dtype), RECORD)
    return builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer()), kind


@intrinsic
def load_record(_: Any, array: Any, index: Any) -> Any:
    """Reads four numbers of either precision, from `array.flat[index]` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, _ = _pointer(context, builder, array, args)
        return builder.fpext(builder.load(address, align=4), _DOUBLES)

    return _RECORD(array, types.intp), emit


@intrinsic
def store_record(_: Any, array: Any, index: Any, record: Any) -> Any:
    """Writes four numbers of either precision, from `array.flat[index]` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        address, kind = _pointer(context, builder, array, args)
        builder.store(builder.fptrunc(args[2], kind), address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, _RECORD), emit


@intrinsic
def zero_record(_: Any) -> Any:
    """Returns a record of zeros."""
    return _RECORD(), lambda *_: _DOUBLES(None)


@intrinsic
def record_sum(_: Any, a: Any, b: Any) -> Any:
    """Returns a + b."""
    return _RECORD(a, b), lambda _, builder, __, args: builder.fadd(*args)


@intrinsic
def record_difference(_: Any, a: Any, b: Any) -> Any:
    """Returns a − b."""
    return _RECORD(a, b), lambda _, builder, __, args: builder.fsub(*args)


def _shuffled(rows: Any, results: list[list[int]]) -> Any:
    """Numbers the lanes of four rows consecutively, and picks each of the `results` from them."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def pick(first: Any, second: Any, lanes: Any) -> Any:
            numbers = ir.VectorType(cgutils.int32_t, len(lanes))(list(lanes))
            return builder.shuffle_vector(first, second, numbers)

        values = cgutils.unpack_tuple(builder, args[0])
        duals = [split(context, builder, x, rows.dtype, rows.dtype.dtype) for x in values]
        halves = [
            [pick(part[n], part[n + 1], range(2 * WIDTH)) for n in (0, 2)]
            for part in list(zip(*duals, strict=True))[: 1 + rows.dtype.dual]
        ]
        picked = (Dual(*(pick(a, b, lanes) for a, b in halves)) for lanes in results)
        return cgutils.pack_array(builder, [join(builder, x, rows.dtype) for x in picked])

    return types.UniTuple(rows.dtype, len(results))(rows), emit


@intrinsic
def into_lanes(_: Any, rows: Any) -> Any:
    """Transposes a tuple of four rows of records into the lanes of x, y and z."""
    return _shuffled(rows, [list(range(axis, RECORD * WIDTH, RECORD)) for axis in range(3)])


@intrinsic
def into_records(_: Any, rows: Any) -> Any:
    """Transposes a tuple of the lanes of x, y, z and the padding into four rows of records."""
    order = [WIDTH * axis + lane for lane in range(WIDTH) for axis in range(RECORD)]
    return _shuffled(rows, [order[WIDTH * row :][:WIDTH] for row in range(RECORD)])
