"""Mathematical functions that act on each lane of a SIMD vector, plain or dual."""

import math
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import Dual, LanesType, tangent_of
from torchcav.kernels.cpu.simd.lanes import Lanes, emitter, inline, scaled

_TAYLOR = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(18))  # of cos + sin


def _call_llvm(builder: Any, name: str, *args: Any, fastmath: tuple[str, ...] = ()) -> Any:
    vector = args[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(args))
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, args, fastmath=fastmath)


def _constant(number: float, beside: Any) -> Any:
    return ir.Constant(beside.type, [number] * beside.type.count)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    """Returns √x."""

    def rule(builder: Any, x: Dual) -> Dual:
        root = _call_llvm(builder, "sqrt", x.value)
        return Dual(root, x.tangent and builder.fdiv(x.tangent, builder.fadd(root, root)))

    return value(value), emitter(rule, value.dtype)


@intrinsic
def inverse_sqrt(_: Any, value: Any) -> Any:
    """Returns 1/√x. In float32, this may be the processor's estimate, refined to a few ulp."""

    def rule(builder: Any, x: Dual) -> Dual:
        flags = ("afn", "arcp", "contract") if value.dtype == types.float32 else ()
        root = _call_llvm(builder, "sqrt", x.value, fastmath=flags)
        result, tangent = builder.fdiv(_constant(1.0, root), root, flags=flags), x.tangent
        for factor in (_constant(-0.5, root), result, result, result):
            tangent = scaled(builder, tangent, factor)
        return Dual(result, tangent)

    return value(value), emitter(rule, value.dtype)


@intrinsic
def absolute(_: Any, value: Any) -> Any:
    """Returns |x|."""

    def rule(builder: Any, x: Dual) -> Dual:
        sign = x.tangent and _call_llvm(builder, "copysign", _constant(1.0, x.value), x.value)
        return Dual(_call_llvm(builder, "fabs", x.value), scaled(builder, x.tangent, sign))

    return value(value), emitter(rule, value.dtype)


@intrinsic
def nearest_integer(_: Any, value: Any) -> Any:
    """Rounds to whole numbers, which are still floats. The result has no tangent."""
    emit = emitter(lambda builder, x: Dual(_call_llvm(builder, "rint", x.value)), value.dtype)
    return LanesType(value.dtype, False, value.width)(value), emit


@intrinsic
def copysign(_: Any, size: Any, sign: Any) -> Any:
    """Returns `size`, which must not be dual, with the sign of `sign`."""

    def rule(builder: Any, a: Dual, b: Dual) -> Dual:
        return Dual(_call_llvm(builder, "copysign", a.value, b.value))

    plain = LanesType(size.dtype, False, size.width)
    return plain(plain, sign), emitter(rule, size.dtype)


@intrinsic
def where(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    """Chooses lane by lane, as `torch.where` does. One of the two choices may be a scalar."""
    lanes: Any = LanesType.common(if_true, if_false)

    def rule(builder: Any, holds: Dual, a: Dual, b: Dual) -> Dual:
        tangent = builder.select(holds.value, tangent_of(a), tangent_of(b)) if lanes.dual else None
        return Dual(builder.select(holds.value, a.value, b.value), tangent)

    return lanes(mask, if_true, if_false), emitter(rule, lanes.dtype)


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """Returns the smaller of two numbers."""
    return where(a < b, a, b)


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """Returns the larger of two numbers."""
    return where(b < a, a, b)


@inline
def cos_sin_of_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Returns the cosine and the sine of 2π·turns, for |turns| ≤ ½.

    It sums their Taylor series at a quarter of the angle, and doubles the angle twice.
    """
    angle = turns * (math.pi / 2)
    square = angle * angle
    cos, sin = square * _TAYLOR[16] + _TAYLOR[14], square * _TAYLOR[17] + _TAYLOR[15]
    for order in range(12, -1, -2):
        cos, sin = cos * square + _TAYLOR[order], sin * square + _TAYLOR[order + 1]
    sin = sin * angle
    for _ in range(2):
        cos, sin = cos * cos - sin * sin, 2.0 * sin * cos
    return cos, sin


@inline
def exponential(value: Lanes) -> Lanes:
    """Returns exp(value), good to 1e-13 for |value| < 30. Below that range it tends to 0.

    It sums the Taylor series at value/128, and squares the result seven times.
    """
    part = where(value < -100.0, -100.0, value) * (1 / 128)
    result = 1.0 + part * (1 / 12)
    for order in range(11, 0, -1):
        result = 1.0 + part * (1 / order) * result
    for _ in range(7):
        result = result * result
    return result


@inline
def logarithm(value: Lanes) -> Lanes:
    """Returns ln(value) for 2⁻⁶⁴ < value ≤ 1.

    It scales the value by a power of two to lie near √½, and sums the series of atanh.
    """
    offset = value * 0.0 - math.log(2) / 2
    for bits in (32, 16, 8, 4, 2, 1):
        small = value < 1.0 / (1 << bits)
        offset = where(small, offset - bits * math.log(2), offset)
        value = where(small, value * float(1 << bits), value)
    ratio = (value - math.sqrt(0.5)) / (value + math.sqrt(0.5))
    square = ratio * ratio
    series = 1 / 19 + square * (1 / 21)
    for order in range(17, 0, -2):
        series = 1 / order + square * series
    return offset + 2.0 * ratio * series


@inline
def angle_of(sin: Lanes, cos: Lanes) -> Lanes:
    """Returns the angle in [0, π/2] that has this sine and cosine.

    It halves the angle three times, and sums the series of the arc tangent.
    """
    tangent = sin / (1.0 + cos)
    for _ in range(2):
        tangent = tangent / (1.0 + sqrt(1.0 + tangent * tangent))
    square = tangent * tangent
    series = 1 / 21 - square * (1 / 23)
    for order in range(19, 0, -2):
        series = 1 / order - square * series
    return 8.0 * tangent * series
