"""A Numba type for one number per box, on LLVM's portable vector operations.

Numba's own vectorizer does not find this layout. No instruction of any one processor is named
here: LLVM maps the vectors to AVX-512, AVX2 or NEON. Arithmetic between lanes and a scalar
keeps the lanes' precision. Nothing here assumes finite numbers, so a NaN always propagates.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH = 16

Lanes: TypeAlias = Any  # WIDTH floats; exists only inside compiled code
Rows: TypeAlias = Any  # a C-contiguous array [row, WIDTH]

_OPTIONS = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
    "_nrt": False,  # no allocation and no reference counts inside a kernel
}
routine = numba.njit(**_OPTIONS)
inline = numba.njit(**_OPTIONS, forceinline=True)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


_MASK = _LanesType(types.boolean)


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, lanes: _LanesType) -> Any:
    """Lanes as they are; a scalar converted and copied to every lane."""
    if isinstance(given, _LanesType):
        return value
    blank = context.get_value_type(lanes)(ir.Undefined)
    scalar = context.cast(builder, value, given, lanes.dtype)
    first = builder.insert_element(blank, scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(cgutils.int32_t, WIDTH)(None))


def _define_operator(function: Any, emit: Callable[..., Any], result: Any = None) -> None:
    """Teach Numba a binary operator on lanes of one precision, or on lanes and a scalar."""

    @infer_global(function)
    class Template(AbstractTemplate):
        def generic(self, args: Any, _: Any) -> Any:
            lanes = {arg for arg in args if not isinstance(arg, types.Number)}
            if len(lanes) == 1 and isinstance(only := lanes.pop(), _LanesType):
                return signature(result or only, *args)
            return None

    @lower_builtin(function, _LanesType, _LanesType)
    @lower_builtin(function, _LanesType, types.Number)
    @lower_builtin(function, types.Number, _LanesType)
    def lower(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        lanes = next(arg for arg in sig.args if isinstance(arg, _LanesType))
        pairs = zip(args, sig.args, strict=True)
        return emit(builder, *(_as_lanes(context, builder, *pair, lanes) for pair in pairs))


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _function in (getattr(operator, _name), getattr(operator, "i" + _name)):
        _define_operator(
            _function, lambda ir_, a, b, op=_instruction: getattr(ir_, op)(a, b, flags=["contract"])
        )
_define_operator(operator.lt, lambda ir_, a, b: ir_.fcmp_ordered("<", a, b), _MASK)
_define_operator(operator.ge, lambda ir_, a, b: ir_.fcmp_ordered(">=", a, b), _MASK)


def _call_llvm(builder: Any, name: str, args: Any, fastmath: tuple[str, ...] = ()) -> Any:
    vector = args[0].type
    name = f"llvm.{name}.v{WIDTH}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args, fastmath=fastmath)


def _unary(name: str) -> Any:
    @intrinsic
    def function(_: Any, value: Any) -> Any:
        return value(value), lambda _, builder, __, args: _call_llvm(builder, name, args)

    return function


sqrt = _unary("sqrt")
absolute = _unary("fabs")
nearest_integer = _unary("rint")


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    return size(size, size), lambda _, builder, __, args: _call_llvm(builder, "copysign", args)


@intrinsic
def inverse_sqrt(_: Any, value: Any) -> Any:
    """1/√x. In float32, LLVM may refine the processor's estimate, which is good to a few ulp."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        flags = ("afn", "arcp", "contract") if value.dtype == types.float32 else ()
        one = _as_lanes(context, builder, cgutils.int32_t(1), types.int32, value)
        return builder.fdiv(one, _call_llvm(builder, "sqrt", args, flags), flags=flags)

    return value(value), emit


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a scalar."""
    lanes = if_true if isinstance(if_true, _LanesType) else if_false

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        choices = (_as_lanes(context, builder, args[i], sig.args[i], lanes) for i in (1, 2))
        return builder.select(args[0], *choices)

    return lanes(mask, if_true, if_false), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether the mask holds in at least one lane."""

    def emit(_: Any, builder: Any, __: Any, args: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


@intrinsic
def like(_: Any, value: Any, rows: Any) -> Any:
    """A scalar or lanes, as lanes in the precision of the array `rows`."""
    lanes = _LanesType(rows.dtype)

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        given = _as_lanes(context, builder, args[0], value, lanes)
        resize = builder.fptrunc if rows.dtype == types.float32 else builder.fpext
        return resize(given, context.get_value_type(lanes))

    return lanes(value, rows), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` without the test for a negative index, which inner loops feel."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.intp), emit


def _row_pointer(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    data = context.make_array(sig.args[0])(context, builder, args[0]).data
    vector = context.get_value_type(_LanesType(sig.args[0].dtype))
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [args[1]])


@intrinsic
def load(_: Any, rows: Any, index: Any) -> Any:
    """Row `index` of an array [row, WIDTH]."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, sig, args), align=4)

    return _LanesType(rows.dtype)(rows, types.intp), emit


@intrinsic
def store(_: Any, rows: Any, index: Any, value: Any) -> Any:
    """Write row `index` of an array [row, WIDTH] of the same precision."""

    def emit(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        builder.store(args[2], _row_pointer(context, builder, sig, args), align=4)
        return context.get_dummy_value()

    return types.void(rows, types.intp, _LanesType(rows.dtype)), emit
