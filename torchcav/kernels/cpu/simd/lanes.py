"""Arithmetic operators, loads and stores for SIMD vectors, in LLVM's portable operations.

Numba's own vectorizer does not find this layout. No instruction of any one processor is named here:
LLVM maps the vectors to AVX-512, AVX2 or NEON. Arithmetic between lanes and a scalar keeps the
lanes' precision. Nothing here assumes finite numbers, so a NaN always propagates. Each operation
also gives the tangent of dual lanes; a comparison sees only their values.

Three decorators compile the functions that only other compiled code calls:

- `routine` makes an ordinary function.
- `inline` has LLVM copy the function into its callers.
- `inline_early` has Numba do so, before it compiles. This suits a function that calls large
  routines, which would otherwise all be compiled once more.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from numba.core import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin

from torchcav.kernels.cpu.simd.lane_types import Dual, LanesType, expect_contiguous, join, split

Lanes: TypeAlias = Any  # a SIMD vector, plain or dual; it exists only inside compiled code
Rows: TypeAlias = Any  # a C-contiguous array [row, WIDTH]
Rule: TypeAlias = Callable[..., Dual]  # takes an LLVM builder and a `Dual` for each argument

_OPTIONS = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # no allocation and no reference counts inside a kernel
}
routine = numba.njit(**_OPTIONS)
inline = numba.njit(**_OPTIONS, forceinline=True)
inline_early = numba.njit(**_OPTIONS, inline="always")

_FUSED = ["contract"]  # allows LLVM to use fused multiply-add instructions


def emitter(rule: Rule, dtype: Any) -> Callable[..., Any]:
    """Returns a Numba code generator that applies `rule`, with scalars converted to `dtype`."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        pairs, width = zip(args, sig.args, strict=True), sig.return_type.width
        dual = (split(context, builder, *pair, dtype, width) for pair in pairs)
        return join(builder, rule(builder, *dual), sig.return_type)

    return emit


def scaled(builder: Any, tangent: Any, factor: Any) -> Any:
    """Emits a product, in which a `tangent` of None stands for zero."""
    return None if tangent is None else builder.fmul(tangent, factor, flags=_FUSED)


def _sum(builder: Any, first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return builder.fadd(first, second, flags=_FUSED)


def _difference(builder: Any, first: Any, second: Any) -> Any:
    if second is None:
        return first
    return builder.fneg(second) if first is None else builder.fsub(first, second, flags=_FUSED)


def _add(builder: Any, a: Dual, b: Dual) -> Dual:
    return Dual(_sum(builder, a.value, b.value), _sum(builder, a.tangent, b.tangent))


def _subtract(builder: Any, a: Dual, b: Dual) -> Dual:
    return Dual(_difference(builder, a.value, b.value), _difference(builder, a.tangent, b.tangent))


def _multiply(builder: Any, a: Dual, b: Dual) -> Dual:
    from_a, from_b = scaled(builder, a.tangent, b.value), scaled(builder, b.tangent, a.value)
    tangent = _sum(builder, from_a, from_b)
    return Dual(scaled(builder, a.value, b.value), tangent)


def _divide(builder: Any, a: Dual, b: Dual) -> Dual:
    value = builder.fdiv(a.value, b.value, flags=_FUSED)
    change = _difference(builder, a.tangent, scaled(builder, b.tangent, value))
    return Dual(value, None if change is None else builder.fdiv(change, b.value))


def _define_operator(function: Any, rule: Rule, compares: bool = False) -> None:
    """Teaches Numba a binary operator on lanes of one precision, or on lanes and a scalar."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            lanes = LanesType.common(*args)
            if lanes and compares:
                return signature(LanesType(types.boolean, False, lanes.width), *args)
            return signature(lanes, *args) if lanes else None

    @lower_builtin(function, LanesType, LanesType)
    @lower_builtin(function, LanesType, types.Number)
    @lower_builtin(function, types.Number, LanesType)
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        dtype = next(arg.dtype for arg in sig.args if isinstance(arg, LanesType))
        return emitter(rule, dtype)(context, builder, sig, args)


for _name, _rule in (("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide)):
    _define_operator(getattr(operator, _name), _rule)
    _define_operator(getattr(operator, "i" + _name), _rule)
for _function, _sign in ((operator.lt, "<"), (operator.ge, ">="), (operator.eq, "==")):
    _define_operator(
        _function, lambda ir_, a, b, s=_sign: Dual(ir_.fcmp_ordered(s, a.value, b.value)), True
    )


@intrinsic
def like(_: Any, value: Any, rows: Any) -> Any:
    """Converts a scalar or lanes to lanes in the precision of the array `rows`.

    The result is dual only if `value` is.
    """
    row = LanesType.of_rows(rows)
    lanes = LanesType(row.dtype, isinstance(value, LanesType) and value.dual, row.width)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = context.get_value_type(LanesType(lanes.dtype, False, lanes.width))
        resize = builder.fptrunc if lanes.dtype == types.float32 else builder.fpext
        dual = split(context, builder, args[0], value, lanes.dtype, lanes.width)
        return join(builder, Dual(*(part and resize(part, vector) for part in dual)), lanes)

    return lanes(value, rows), emit


def _read_item(array: Any, read_only: bool) -> Any:
    """Returns the signature and the code generator that `item` and `fixed` share."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        value = builder.load(builder.gep(data, [args[1]]))
        if read_only:
            value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    expect_contiguous(array)
    return array.dtype(array, types.intp), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """Reads `array.flat[index]` without the test for a negative index, which slows inner loops."""
    return _read_item(array, read_only=False)


@intrinsic
def fixed(_: Any, array: Any, index: Any) -> Any:
    """Reads an `item` of a table that no kernel writes, so that it may stay in a register."""
    return _read_item(array, read_only=True)


def _row_pointer(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    row = context.get_value_type(LanesType.of_rows(sig.args[0]))
    return builder.gep(builder.bitcast(data, row.as_pointer()), [args[1]])


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """Reads row `index` of an array [row, WIDTH]."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, sig, args), align=4)

    return LanesType.of_rows(rows)(rows, types.intp), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    """Writes row `index` of an array [row, WIDTH] of the same precision."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, sig, args), align=4)
        return context.get_dummy_value()

    return types.void(rows, types.intp, LanesType.of_rows(rows)), emit
