"""Operations across lanes and on single numbers, for kernels whose lanes hold parts of one box.

A single number travels as lanes that all hold it, so that the same code serves dual numbers.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import WIDTH, LanesType, Parts, join, split

_LANE_NUMBERS = ir.VectorType(cgutils.int32_t, WIDTH)


def _addresses(context: Any, builder: Any, array: Any, value: Any, index: Any) -> list[Any]:
    """Of number `index` and, if it is dual, of its slope."""
    lanes = LanesType.of_rows(array)
    data = context.make_array(array)(context, builder, value).data
    data = builder.bitcast(data, context.get_value_type(lanes.dtype).as_pointer())
    if not lanes.dual:
        return [builder.gep(data, [index])]
    apart = index.type(1 if array.ndim == 1 else WIDTH)
    place = builder.add(index, builder.and_(index, builder.neg(apart)))
    return [builder.gep(data, [place]), builder.gep(data, [builder.add(place, apart)])]


@intrinsic
def one(_: Any, array: Any, index: Any) -> Any:
    """In every lane, number `index` of a flat array, or of rows counted lane by lane."""
    lanes = LanesType.of_rows(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        numbers = map(builder.load, _addresses(context, builder, array, *args))
        parts = (split(context, builder, x, lanes.dtype, lanes.dtype).value for x in numbers)
        return join(builder, Parts(*parts), lanes)

    return lanes(array, types.intp), emit


@intrinsic
def set_one(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes the first lane of `value` where `one` reads."""
    lanes = LanesType.of_rows(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts = split(context, builder, args[2], lanes, lanes.dtype)
        for address, part in zip(
            _addresses(context, builder, array, *args[:2]), parts, strict=False
        ):
            builder.store(builder.extract_element(part, cgutils.int32_t(0)), address)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), emit


@intrinsic
def scalar(_: Any, value: Any) -> Any:
    """The first lane, without its slope."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts = split(context, builder, args[0], value, value.dtype)
        return builder.extract_element(parts.value, cgutils.int32_t(0))

    return value.dtype(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes, in every lane. Its order is the same on every processor."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        parts, step = split(context, builder, args[0], value, value.dtype), WIDTH
        while step := step // 2:
            partners = _LANE_NUMBERS([lane ^ step for lane in range(WIDTH)])
            parts = Parts(
                *(x and builder.fadd(x, builder.shuffle_vector(x, x, partners)) for x in parts)
            )
        return join(builder, parts, value)

    return value(value), emit


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """An integer with bit n set where the mask holds in lane n."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), emit


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The number of the lowest bit that is set. There must be one."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit
