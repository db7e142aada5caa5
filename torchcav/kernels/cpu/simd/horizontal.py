"""Horizontal operations, which combine the lanes of a vector, and access to single lanes.

A single number is passed around as a vector that holds it in every lane, so that the same code also
serves dual numbers.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import WIDTH, Dual, LanesType, join, split
from torchcav.kernels.cpu.simd.lanes import Lanes, inline

_LANE_NUMBERS = ir.VectorType(cgutils.int32_t, WIDTH)


def _addresses(context: Any, builder: Any, array: Any, value: Any, index: Any) -> list[Any]:
    """Returns the address of number `index` of an array and, if it is dual, that of its tangent."""
    lanes = LanesType.of_rows(array)
    data = context.make_array(array)(context, builder, value).data
    data = builder.bitcast(data, context.get_value_type(lanes.dtype).as_pointer())
    if not lanes.dual:
        return [builder.gep(data, [index])]
    apart = index.type(1 if array.ndim == 1 else WIDTH)
    place = builder.add(index, builder.and_(index, builder.neg(apart)))
    return [builder.gep(data, [place]), builder.gep(data, [builder.add(place, apart)])]


@intrinsic
def splat(_: Any, array: Any, index: Any) -> Any:
    """Reads number `index` of an array into every lane.

    In an array of rows, the index of a number is WIDTH × row + lane.
    """
    lanes = LanesType.of_rows(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        numbers = map(builder.load, _addresses(context, builder, array, *args))
        dual = (split(context, builder, x, lanes.dtype, lanes.dtype).value for x in numbers)
        return join(builder, Dual(*dual), lanes)

    return lanes(array, types.intp), emit


@intrinsic
def set_lane(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes the first lane of `value` to number `index` of an array, counted as in `splat`."""
    lanes = LanesType.of_rows(array)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        dual = split(context, builder, args[2], lanes, lanes.dtype)
        addresses = _addresses(context, builder, array, *args[:2])
        for address, part in zip(addresses, dual, strict=False):
            builder.store(builder.extract_element(part, cgutils.int32_t(0)), address)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), emit


@intrinsic
def scalar(_: Any, value: Any) -> Any:
    """Returns the first lane as an ordinary number, without its tangent."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        dual = split(context, builder, args[0], value, value.dtype)
        return builder.extract_element(dual.value, cgutils.int32_t(0))

    return value.dtype(value), emit


@intrinsic
def hsum(_: Any, value: Any) -> Any:
    """Returns the horizontal sum, over all lanes, in every lane.

    The order of the additions is the same on every processor.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        dual, step = split(context, builder, args[0], value, value.dtype), WIDTH
        while step := step // 2:
            partners = _LANE_NUMBERS([lane ^ step for lane in range(WIDTH)])
            sums = (x and builder.fadd(x, builder.shuffle_vector(x, x, partners)) for x in dual)
            dual = Dual(*sums)
        return join(builder, dual, value)

    return value(value), emit


@intrinsic
def bitmask(_: Any, mask: Any) -> Any:
    """Returns an integer whose bit n is set if the mask holds in lane n."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(args[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), emit


@inline
def any_lane(mask: Lanes) -> bool:
    """Tells whether the mask holds in at least one lane."""
    return bitmask(mask) != 0


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Returns the position of the lowest bit that is set in an integer, which must not be zero."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return types.int64(types.int64), emit
