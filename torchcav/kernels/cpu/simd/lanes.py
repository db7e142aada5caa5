"""Arithmetic on one number per box, in LLVM's portable vector operations.

Numba's own vectorizer does not find this layout. No instruction of any one processor is named
here: LLVM maps the vectors to AVX-512, AVX2 or NEON. Arithmetic between lanes and a scalar
keeps the lanes' precision. Nothing here assumes finite numbers, so a NaN always propagates.
Each operation also gives the slope of dual lanes; a comparison sees only their values.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin

from torchcav.kernels.cpu.simd.lane_types import (
    WIDTH,
    LanesType,
    Parts,
    expect_contiguous,
    join,
    slope_of,
    split,
)

Lanes: TypeAlias = Any  # WIDTH floats, plain or dual; exists only inside compiled code
Rows: TypeAlias = Any  # a C-contiguous array [row, WIDTH]
Rule: TypeAlias = Callable[..., Parts]  # of a builder and the parts of each argument

_OPTIONS = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # no allocation and no reference counts inside a kernel
}
routine = numba.njit(**_OPTIONS)
inline = numba.njit(**_OPTIONS, forceinline=True)
# For a caller of large routines: on its own, it would have all of them compiled once more.
pasted = numba.njit(**_OPTIONS, inline="always")

_MASK = LanesType(types.boolean)
_FUSED = ["contract"]


def _emitter(rule: Rule, dtype: Any) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        parts = (split(context, builder, *pair, dtype) for pair in zip(args, sig.args, strict=True))
        return join(builder, rule(builder, *parts), sig.return_type)

    return emit


def _scaled(builder: Any, slope: Any, factor: Any) -> Any:
    return None if slope is None else builder.fmul(slope, factor, flags=_FUSED)


def _sum(builder: Any, first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return builder.fadd(first, second, flags=_FUSED)


def _difference(builder: Any, first: Any, second: Any) -> Any:
    if second is None:
        return first
    return builder.fneg(second) if first is None else builder.fsub(first, second, flags=_FUSED)


def _add(builder: Any, a: Parts, b: Parts) -> Parts:
    return Parts(_sum(builder, a.value, b.value), _sum(builder, a.slope, b.slope))


def _subtract(builder: Any, a: Parts, b: Parts) -> Parts:
    return Parts(_difference(builder, a.value, b.value), _difference(builder, a.slope, b.slope))


def _multiply(builder: Any, a: Parts, b: Parts) -> Parts:
    slope = _sum(builder, _scaled(builder, a.slope, b.value), _scaled(builder, b.slope, a.value))
    return Parts(_scaled(builder, a.value, b.value), slope)


def _divide(builder: Any, a: Parts, b: Parts) -> Parts:
    value = builder.fdiv(a.value, b.value, flags=_FUSED)
    change = _difference(builder, a.slope, _scaled(builder, b.slope, value))
    return Parts(value, None if change is None else builder.fdiv(change, b.value))


def _define_operator(function: Any, rule: Rule, result: Any = None) -> None:
    """Teach Numba a binary operator on lanes of one precision, or on lanes and a scalar."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            lanes = LanesType.common(*args)
            return signature(result or lanes, *args) if lanes else None

    @lower_builtin(function, LanesType, LanesType)
    @lower_builtin(function, LanesType, types.Number)
    @lower_builtin(function, types.Number, LanesType)
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        dtype = next(arg.dtype for arg in sig.args if isinstance(arg, LanesType))
        return _emitter(rule, dtype)(context, builder, sig, args)


for _name, _rule in (("add", _add), ("sub", _subtract), ("mul", _multiply), ("truediv", _divide)):
    _define_operator(getattr(operator, _name), _rule)
    _define_operator(getattr(operator, "i" + _name), _rule)
for _function, _sign in ((operator.lt, "<"), (operator.ge, ">="), (operator.eq, "==")):
    _define_operator(
        _function, lambda ir_, a, b, s=_sign: Parts(ir_.fcmp_ordered(s, a.value, b.value)), _MASK
    )


def _call_llvm(builder: Any, name: str, *args: Any, fastmath: tuple[str, ...] = ()) -> Any:
    vector = args[0].type
    name = f"llvm.{name}.v{WIDTH}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args, fastmath=fastmath)


def _constant(number: float, beside: Any) -> Any:
    return ir.Constant(beside.type, [number] * WIDTH)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    def rule(builder: Any, x: Parts) -> Parts:
        root = _call_llvm(builder, "sqrt", x.value)
        return Parts(root, x.slope and builder.fdiv(x.slope, builder.fadd(root, root)))

    return value(value), _emitter(rule, value.dtype)


@intrinsic
def inverse_sqrt(_: Any, value: Any) -> Any:
    """1/√x. In float32, LLVM may refine the processor's estimate, which is good to a few ulp."""

    def rule(builder: Any, x: Parts) -> Parts:
        flags = ("afn", "arcp", "contract") if value.dtype == types.float32 else ()
        root = _call_llvm(builder, "sqrt", x.value, fastmath=flags)
        result, slope = builder.fdiv(_constant(1.0, root), root, flags=flags), x.slope
        for factor in (_constant(-0.5, root), result, result, result):
            slope = _scaled(builder, slope, factor)
        return Parts(result, slope)

    return value(value), _emitter(rule, value.dtype)


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    def rule(builder: Any, x: Parts) -> Parts:
        sign = x.slope and _call_llvm(builder, "copysign", _constant(1.0, x.value), x.value)
        return Parts(_call_llvm(builder, "fabs", x.value), _scaled(builder, x.slope, sign))

    return value(value), _emitter(rule, value.dtype)


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    emit = _emitter(lambda builder, x: Parts(_call_llvm(builder, "rint", x.value)), value.dtype)
    return LanesType(value.dtype)(value), emit


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    """`size` must not be dual."""

    def rule(builder: Any, a: Parts, b: Parts) -> Parts:
        return Parts(_call_llvm(builder, "copysign", a.value, b.value))

    plain = LanesType(size.dtype)
    return plain(plain, sign), _emitter(rule, size.dtype)


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a scalar."""
    lanes: Any = LanesType.common(if_true, if_false)

    def rule(builder: Any, holds: Parts, a: Parts, b: Parts) -> Parts:
        slope = builder.select(holds.value, slope_of(a), slope_of(b)) if lanes.dual else None
        return Parts(builder.select(holds.value, a.value, b.value), slope)

    return lanes(mask, if_true, if_false), _emitter(rule, lanes.dtype)


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether the mask holds in at least one lane."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def like(_: Any, value: Any, rows: Any) -> Any:
    """A scalar or lanes, as lanes in the precision of the array `rows`. Only lanes stay dual."""
    lanes = LanesType(LanesType.of_rows(rows).dtype, isinstance(value, LanesType) and value.dual)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        vector = context.get_value_type(LanesType(lanes.dtype))
        resize = builder.fptrunc if lanes.dtype == types.float32 else builder.fpext
        parts = split(context, builder, args[0], value, lanes.dtype)
        return join(builder, Parts(*(part and resize(part, vector) for part in parts)), lanes)

    return lanes(value, rows), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` without the test for a negative index, which inner loops feel."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    expect_contiguous(array)
    return array.dtype(array, types.intp), emit


@intrinsic
def fixed(_: Any, array: Any, index: Any) -> Any:
    """`item` of a table that no kernel writes, which may therefore stay in a register."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        value = builder.load(builder.gep(data, [args[1]]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    expect_contiguous(array)
    return array.dtype(array, types.intp), emit


def _row_pointer(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    row = context.get_value_type(LanesType.of_rows(sig.args[0]))
    return builder.gep(builder.bitcast(data, row.as_pointer()), [args[1]])


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """Row `index` of an array [row, WIDTH]."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, sig, args), align=4)

    return LanesType.of_rows(rows)(rows, types.intp), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    """Write row `index` of an array [row, WIDTH] of the same precision."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, sig, args), align=4)
        return context.get_dummy_value()

    return types.void(rows, types.intp, LanesType.of_rows(rows)), emit
