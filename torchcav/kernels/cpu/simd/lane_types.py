"""The Numba types for one number per box, and their form in LLVM.

Lanes are WIDTH floats. Dual lanes carry a slope beside each value, so the code that computes a
force gives its derivative along one direction when it is compiled for them. An array
[row, WIDTH] of a complex type holds dual lanes: each row is WIDTH values, then WIDTH slopes.
"""

from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import lower_cast
from numba.core.typeconv import Conversion
from numba.extending import models, register_model

WIDTH = 16


def expect_contiguous(array: Any) -> None:
    """Kernels index raw memory, so any other layout must fail to compile."""
    if array.layout != "C":
        raise TypeError(f"a kernel needs a C-contiguous array, got {array}")


class LanesType(types.Type):
    def __init__(self, dtype: Any, dual: bool = False) -> None:
        self.dtype, self.dual = dtype, dual
        super().__init__(f"{'dual_' * dual}lanes({dtype})")

    @classmethod
    def of_rows(cls, rows: Any) -> "LanesType":
        expect_contiguous(rows)
        dual = isinstance(rows.dtype, types.Complex)
        return cls(rows.dtype.underlying_float if dual else rows.dtype, dual)

    @classmethod
    def common(cls, *given: Any) -> "LanesType | None":
        """For lanes of one precision and any scalars: dual if one of them is."""
        lanes = [kind for kind in given if not isinstance(kind, types.Number)]
        if all(isinstance(kind, cls) for kind in lanes) and len({k.dtype for k in lanes}) == 1:
            return cls(lanes[0].dtype, any(kind.dual for kind in lanes))
        return None

    def unify(self, _: Any, other: Any) -> "LanesType | None":
        return self.common(self, other) if isinstance(other, LanesType) else None

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return Conversion.safe if self.unify(context, other) == other else None


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        vector = ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), WIDTH)
        super().__init__(manager, lanes, ir.ArrayType(vector, 2) if lanes.dual else vector)


class Parts(NamedTuple):
    """LLVM vectors. A slope of None is zero, and costs no arithmetic."""

    value: Any
    slope: Any = None


def split(context: Any, builder: Any, value: Any, given: Any, dtype: Any) -> Parts:
    """Lanes in their own precision, or a scalar converted to `dtype` and copied to every lane."""
    if isinstance(given, LanesType):
        return (
            Parts(*(builder.extract_value(value, n) for n in (0, 1)))
            if given.dual
            else Parts(value)
        )
    blank = context.get_value_type(LanesType(dtype))(ir.Undefined)
    first = builder.insert_element(
        blank, context.cast(builder, value, given, dtype), cgutils.int32_t(0)
    )
    return Parts(builder.shuffle_vector(first, blank, ir.VectorType(cgutils.int32_t, WIDTH)(None)))


def slope_of(parts: Parts) -> Any:
    return parts.value.type(None) if parts.slope is None else parts.slope


def join(builder: Any, parts: Parts, lanes: LanesType) -> Any:
    if not lanes.dual:
        return parts.value
    return cgutils.pack_array(builder, [parts.value, slope_of(parts)])


@lower_cast(LanesType, LanesType)
def _to_dual(context: Any, builder: Any, given: LanesType, wanted: LanesType, value: Any) -> Any:
    return join(builder, split(context, builder, value, given, wanted.dtype), wanted)
