"""Operations on quads, which are the four groups of four neighbouring lanes in a vector."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from torchcav.kernels.cpu.simd.lane_types import WIDTH, Dual, LanesType
from torchcav.kernels.cpu.simd.lanes import Lanes, emitter, inline

QUAD = 4


def _rotation(places: int) -> Any:
    """Returns the operation that gives each lane the number from `places` further in its quad."""
    sources = [lane - lane % QUAD + (lane + places) % QUAD for lane in range(WIDTH)]
    order = ir.VectorType(cgutils.int32_t, WIDTH)(sources)

    def rule(builder: Any, dual: Dual) -> Dual:
        return Dual(*(x and builder.shuffle_vector(x, x, order) for x in dual))

    def rotated(_: Any, lanes: Any) -> Any:
        return lanes(lanes), emitter(rule, lanes.dtype)

    return intrinsic(rotated)


def _constant(of_lane: Callable[[int], int]) -> Any:
    """Returns the operation that gives these numbers, in the precision of an array."""

    def constant(_: Any, rows: Any) -> Any:
        lanes, numbers = LanesType(LanesType.of_rows(rows).dtype), map(of_lane, range(WIDTH))
        values = [float(number) for number in numbers]
        return lanes(rows), lambda context, *_: context.get_value_type(lanes)(values)

    return intrinsic(constant)


from_next, from_opposite, from_previous = map(_rotation, (1, 2, 3))
lane_numbers = _constant(lambda lane: lane)
second_halves = _constant(lambda lane: lane % QUAD // 2)  # 0, 0, 1, 1 in each quad


@inline
def quad_sum(lanes: Lanes) -> Lanes:
    """Returns the sum over each quad, with the same bits in all four of its lanes."""
    halves = lanes + from_opposite(lanes)
    return halves + from_next(halves)
