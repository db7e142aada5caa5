"""Takes dual lanes apart, and keeps code that only dual numbers need out of the other kernels."""

from collections.abc import Callable
from typing import Any

from numba.extending import intrinsic, overload

from torchcav.kernels.cpu.simd.lane_types import Dual, LanesType, tangent_of
from torchcav.kernels.cpu.simd.lanes import emitter, routine


@intrinsic
def value(_: Any, lanes: Any) -> Any:
    """Returns the values of plain or dual lanes, as plain lanes."""
    return LanesType(lanes.dtype)(lanes), emitter(lambda _, x: Dual(x.value), lanes.dtype)


@intrinsic
def tangent(_: Any, lanes: Any) -> Any:
    """Returns the tangents of dual lanes, as plain lanes."""
    return LanesType(lanes.dtype)(lanes), emitter(lambda _, x: Dual(tangent_of(x)), lanes.dtype)


def dual_routine(function: Callable[..., None]) -> Callable[..., None]:
    """Makes a `routine` that exists only where its first argument is an array of dual numbers.

    Anywhere else, a call does nothing and costs no time to compile.
    """
    compiled = routine(function)

    def name(*arguments: Any) -> None:
        raise TypeError(f"only compiled code can call {function.__name__}")

    def run(*arguments: Any) -> None:
        compiled(*arguments)

    def skip(*arguments: Any) -> None:
        pass

    def choose(*arguments: Any) -> Any:
        return run if LanesType.of_rows(arguments[0]).dual else skip

    overload(name, jit_options={"_nrt": False}, strict=False)(choose)
    return name
