"""Arithmetic on blocks, which are tuples of BLOCK SIMD vectors that stay in registers.

The loops over a block are unrolled here, as LLVM code, which compiles far faster than Python does.
"""

import operator
from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import LanesType, expect_contiguous

BLOCK = 8
Block: TypeAlias = Any
Typed: TypeAlias = tuple[Any, Any]  # an LLVM value and its Numba type


def _apply(context: Any, builder: Any, function: Any, a: Typed, b: Typed) -> Typed:
    """Emits a binary operator on lanes."""
    result: Any = LanesType.common(a[1], b[1])
    return context.get_function(function, result(a[1], b[1]))(builder, (a[0], b[0])), result


def _members(builder: Any, value: Any, kind: Any) -> list[Typed]:
    """Returns the members of a tuple. Anything else is repeated BLOCK times."""
    if isinstance(kind, types.UniTuple):
        return [(x, kind.dtype) for x in cgutils.unpack_tuple(builder, value)]
    return [(value, kind)] * BLOCK


def _pairwise(context: Any, builder: Any, function: Any, sig: Any, args: Any) -> list[Typed]:
    first, second = (_members(builder, *each) for each in zip(args, sig.args, strict=True))
    return [_apply(context, builder, function, *pair) for pair in zip(first, second, strict=True)]


def _member_type(*kinds: Any) -> Any:
    return LanesType.common(*(x.dtype if isinstance(x, types.UniTuple) else x for x in kinds))


def _elementwise(function: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        results = _pairwise(context, builder, function, sig, args)
        return cgutils.pack_array(builder, [value for value, _ in results])

    return types.UniTuple(_member_type(a, b), BLOCK)(a, b), emit


@intrinsic
def block_sum(_: Any, a: Any, b: Any) -> Any:
    """Returns a + b for two blocks."""
    return _elementwise(operator.add, a, b)


@intrinsic
def block_product(_: Any, a: Any, b: Any) -> Any:
    """Returns a · b, member by member. One of the two may be a single vector or number."""
    return _elementwise(operator.mul, a, b)


@intrinsic
def block_dot(_: Any, a: Any, b: Any) -> Any:
    """Returns the sum of the products of the members of two blocks."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        products = _pairwise(context, builder, operator.mul, sig, args)
        return reduce(lambda x, y: _apply(context, builder, operator.add, x, y), products)[0]

    return _member_type(a, b)(a, b), emit


def _address(context: Any, builder: Any, array: Any, value: Any, index: Any, member: Any) -> Any:
    """Returns the address of a value of the type `member`, at an index of an array."""
    expect_contiguous(array)
    data = context.make_array(array)(context, builder, value).data
    data = builder.bitcast(data, context.get_value_type(member).as_pointer())
    # An empty piece of assembly hides how the address was formed. Otherwise each access would get
    # an index register, with which some processors issue a multiply-add in two steps.
    first = builder.gep(data, [index])
    first = builder.asm(ir.FunctionType(first.type, [first.type]), "", "=r,0", [first], False)
    first.attributes.add("readnone")
    return first


def _addresses(context: Any, builder: Any, sig: Any, args: Any, member: Any) -> list[Any]:
    """Returns BLOCK consecutive addresses, for the array and the index that `args` start with."""
    first = _address(context, builder, sig.args[0], args[0], args[1], member)
    return [builder.gep(first, [args[1].type(n)]) for n in range(BLOCK)]


def _loader(array: Any, member: Any) -> Any:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        addresses = _addresses(context, builder, sig, args, member)
        return cgutils.pack_array(builder, [builder.load(x, align=4) for x in addresses])

    return types.UniTuple(member, BLOCK)(array, types.intp), emit


@intrinsic
def load_block(_: Any, rows: Any, index: Any) -> Any:
    """Reads BLOCK rows of an array [row, WIDTH], from row `index` on."""
    return _loader(rows, LanesType.of_rows(rows))


@intrinsic
def zero_block(_: Any, rows: Any) -> Any:
    """Returns a block of zeros, of the type that `load_block` gives."""
    block = types.UniTuple(LanesType.of_rows(rows), BLOCK)
    return block(rows), lambda context, *_: context.get_constant_null(block)


@intrinsic
def load_numbers(_: Any, array: Any, index: Any) -> Any:
    """Reads a tuple of BLOCK ordinary numbers, from `array.flat[index]` on."""
    return _loader(array, array.dtype)


@intrinsic
def add_matrix_product(_: Any, total: Any, block: Any, matrices: Any, index: Any) -> Any:
    """Returns total + block · matrix, for the matrix [BLOCK, BLOCK] at `matrices.flat[index]`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        sums = _members(builder, args[0], total)
        address = _address(context, builder, matrices, args[2], args[3], matrices.dtype)
        for row, member in enumerate(_members(builder, args[1], block)):
            for column in range(BLOCK):
                factor = builder.load(builder.gep(address, [args[3].type(BLOCK * row + column)]))
                term = _apply(context, builder, operator.mul, member, (factor, matrices.dtype))
                sums[column] = _apply(context, builder, operator.add, sums[column], term)
        return cgutils.pack_array(builder, [value for value, _ in sums])

    return block(total, block, matrices, types.intp), emit


@intrinsic
def store_block(_: Any, rows: Any, index: Any, block: Any) -> Any:
    """Writes BLOCK rows of an array [row, WIDTH], from row `index` on."""
    lanes = LanesType.of_rows(rows)

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        for n, address in enumerate(_addresses(context, builder, sig, args, lanes)):
            builder.store(builder.extract_value(args[2], n), address, align=4)
        return context.get_dummy_value()

    return types.void(rows, types.intp, types.UniTuple(lanes, BLOCK)), emit


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes `array.flat[index]` without the test for a negative index."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        builder.store(args[2], builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    expect_contiguous(array)
    return types.void(array, types.intp, array.dtype), emit


@intrinsic
def row_length(_: Any, rows: Any) -> Any:
    """Returns how many real numbers a row holds, as a constant. A dual lane has two."""
    lanes = LanesType.of_rows(rows)
    length = lanes.width * (1 + lanes.dual)
    return types.intp(rows), lambda context, *_: context.get_constant(types.intp, length)


@intrinsic(prefer_literal=True)
def polynomial(_: Any, x: Any, coefficients: Any, single: Any) -> Any:
    """Sums a power series by Horner's rule. In float32, it takes only the first `single` terms."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        terms = _members(builder, args[1], coefficients)
        *rest, total = terms[: single.literal_value] if x.dtype == types.float32 else terms
        for term in reversed(rest):
            total = _apply(context, builder, operator.mul, total, (args[0], x))
            total = _apply(context, builder, operator.add, total, term)
        return total[0]

    return x(x, coefficients, single), emit


@intrinsic
def power_of_two(_: Any, exponent: Any) -> Any:
    """Returns 2ⁿ for plain lanes of whole numbers n, with |n| < 127, by writing its bits."""
    bits, fraction, bias = (32, 23, 127) if exponent.dtype == types.float32 else (64, 52, 1023)

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        # The sum has the biased exponent in its lowest bits.
        total = builder.fadd(args[0], args[0].type([2.0**fraction + bias] * exponent.width))
        integers = ir.VectorType(ir.IntType(bits), exponent.width)
        shifted = builder.shl(
            builder.bitcast(total, integers), integers([fraction] * exponent.width)
        )
        return builder.bitcast(shifted, args[0].type)

    return exponent(exponent), emit
