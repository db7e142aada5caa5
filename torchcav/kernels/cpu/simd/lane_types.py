"""The Numba type of SIMD vectors, and its representation in LLVM.

An array [row, WIDTH] of a complex type holds dual lanes: each row is WIDTH values, and then WIDTH
tangents. In a flat complex array, each value is directly followed by its tangent.

An array [row] of the type `row_type` holds plain lanes of any width. They have the operators, the
blocks and the functions that act on each lane by itself.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.extending import models, register_model

WIDTH = 16


def row_type(precision: Any, width: int) -> np.dtype:
    """Returns the NumPy type of one row of `width` lanes."""
    return np.dtype([("lanes", precision, (width,))])


def expect_contiguous(array: Any) -> None:
    """Refuses to compile for an array that is not C-contiguous, since kernels index raw memory."""
    if array.layout != "C":
        raise TypeError(f"a kernel needs a C-contiguous array, got {array}")


class LanesType(types.Type):
    """The Numba type of a vector of `width` numbers of type `dtype`, which may be dual numbers."""

    def __init__(self, dtype: Any, dual: bool = False, width: int = WIDTH) -> None:
        self.dtype, self.dual, self.width = dtype, dual, width
        super().__init__(f"{'dual_' * dual}lanes({dtype}, {width})")

    @classmethod
    def of_rows(cls, rows: Any) -> "LanesType":
        """Returns the type of one row of an array."""
        expect_contiguous(rows)
        if isinstance(rows.dtype, types.Record):
            lanes = rows.dtype.typeof("lanes")
            return cls(lanes.dtype, False, lanes.nitems)
        dual = isinstance(rows.dtype, types.Complex)
        return cls(rows.dtype.underlying_float if dual else rows.dtype, dual)

    @classmethod
    def common(cls, *given: Any) -> "LanesType | None":
        """Returns the type that results from mixing lanes of one precision and width, and scalars.

        It is dual if one of them is. For any other mixture, the result is None.
        """
        lanes = [kind for kind in given if not isinstance(kind, types.Number)]
        if not all(isinstance(kind, cls) for kind in lanes):
            return None
        alike = len({(kind.dtype, kind.width) for kind in lanes}) == 1
        return cls(lanes[0].dtype, any(k.dual for k in lanes), lanes[0].width) if alike else None

    def unify(self, _: Any, other: Any) -> "LanesType | None":
        return self.common(self, other) if isinstance(other, LanesType) else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if self.unify(context, other) == other else None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.width)
        super().__init__(manager, lanes, ir.ArrayType(vector, 2) if lanes.dual else vector)


class Dual(NamedTuple):
    """The two LLVM vectors of dual lanes. A tangent of None is zero, and costs no arithmetic."""

    value: Any
    tangent: Any = None


def split(
    context: Any, builder: Any, value: Any, given: Any, dtype: Any, width: int = WIDTH
) -> Dual:
    """Returns the value and the tangent of an LLVM value whose Numba type is `given`.

    Lanes keep their own precision. A scalar is converted to `dtype` and copied to `width` lanes.
    """
    if isinstance(given, LanesType) and given.dual:
        return Dual(builder.extract_value(value, 0), builder.extract_value(value, 1))
    if isinstance(given, LanesType):
        return Dual(value)
    blank = context.get_value_type(LanesType(dtype, False, width))(ir.Undefined)
    number = context.cast(builder, value, given, dtype)
    first = builder.insert_element(blank, number, cgutils.int32_t(0))
    return Dual(builder.shuffle_vector(first, blank, ir.VectorType(cgutils.int32_t, width)(None)))


def tangent_of(dual: Dual) -> Any:
    """Returns the tangent as an LLVM vector, which is filled with zeros if there is none."""
    return dual.value.type(None) if dual.tangent is None else dual.tangent


def join(builder: Any, dual: Dual, lanes: LanesType) -> Any:
    """Packs a value and its tangent into one LLVM value of type `lanes`. This undoes `split`."""
    if not lanes.dual:
        return dual.value
    return cgutils.pack_array(builder, [dual.value, tangent_of(dual)])


@lower_cast(LanesType, LanesType)
def _to_dual(context: Any, builder: Any, given: LanesType, wanted: LanesType, value: Any) -> Any:
    return join(builder, split(context, builder, value, given, wanted.dtype), wanted)
