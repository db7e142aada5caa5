"""Three-vectors and elementary functions on lanes. Atom i occupies rows 3i to 3i + 2."""

import math
from typing import TypeAlias

from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, like, load, sqrt, store, where

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]

_TAYLOR = tuple((-1) ** (n // 2) / math.factorial(n) for n in range(18))  # of cos + sin


@inline
def accumulate(rows: Rows, index: int, value: Lanes) -> None:
    store(rows, index, load(rows, index) + like(value, rows))


@inline
def clear(rows: Rows) -> None:
    for index in range(len(rows)):
        store(rows, index, like(0.0, rows))


@inline
def load_atom(rows: Rows, atom: int) -> Vector:
    return load(rows, 3 * atom), load(rows, 3 * atom + 1), load(rows, 3 * atom + 2)


@inline
def add_to_atom(rows: Rows, atom: int, value: Vector) -> None:
    accumulate(rows, 3 * atom, value[0])
    accumulate(rows, 3 * atom + 1, value[1])
    accumulate(rows, 3 * atom + 2, value[2])


@inline
def plus(a: Vector, b: Vector) -> Vector:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def times(a: Vector, factor: Lanes) -> Vector:
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def dot(a: Vector, b: Vector) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return where(a < b, a, b)


@inline
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return where(b < a, a, b)


@inline
def cos_sin_of_turns(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Cosine and sine of 2π·turns for |turns| ≤ ½, from the series at a quarter of the angle."""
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
    """Good to 1e-13 for |value| < 30, from the series at 1/128 of it. It tends to 0 below."""
    part = where(value < -100.0, -100.0, value) * (1 / 128)
    result = 1.0 + part * (1 / 12)
    for order in range(11, 0, -1):
        result = 1.0 + part * (1 / order) * result
    for _ in range(7):
        result = result * result
    return result


@inline
def logarithm(value: Lanes) -> Lanes:
    """The natural logarithm for 2⁻⁶⁴ < value ≤ 1, from the series of atanh near √½."""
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
    """The angle in [0, π/2] with this sine and cosine, from the series at an eighth of it."""
    tangent = sin / (1.0 + cos)
    for _ in range(2):
        tangent = tangent / (1.0 + sqrt(1.0 + tangent * tangent))
    square = tangent * tangent
    series = 1 / 21 - square * (1 / 23)
    for order in range(19, 0, -2):
        series = 1 / order - square * series
    return 8.0 * tangent * series
