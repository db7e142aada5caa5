"""Repeats a step, collects observations, and stops at the first state that has blown up."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch

from torchcav.errors import BlowUpError, InputError
from torchcav.state import State
from torchcav.units import PICOSECOND

# A check waits for the device, so steps run unchecked in blocks. A block that ends badly is
# replayed, with the same noise, to find the step.
_BLOCK = 100


def rollout(
    step: Callable[[State], State],
    fault: Callable[[State], str | None],
    state: State,
    steps: int,
    observe: Callable[[State], Any] | None,
    stride: int,
) -> tuple[State, Any]:
    """The state after `steps` steps, and `observe` after every `stride`-th, stacked over time."""
    for name, value, least in (("steps", steps, 0), ("stride", stride, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if observe is not None and steps < stride:
        raise InputError(f"nothing would be observed: steps = {steps} is below stride = {stride}")
    if problem := fault(state):
        raise InputError(f"the state cannot be propagated: {problem}")

    seen = []
    for first in range(0, steps, _BLOCK):
        start, count = state, min(_BLOCK, steps - first)
        for done in range(first + 1, first + count + 1):
            state = step(state)
            if observe is not None and done % stride == 0:
                seen.append(observe(state))
        if problem := fault(state):
            sound, good, problem = _replay(step, fault, start, count, problem)
            length = (state.time - start.time) / count
            raise BlowUpError(
                f"the dynamics blew up at step {round(sound.time / length) + 1} "
                f"({(sound.time + length) / PICOSECOND:.6g} ps): {problem}. "
                "A shorter time step usually helps; also check the coupling and the force field.",
                sound,
                stack(seen[: (first + good) // stride]),
            )
    return state, stack(seen)


def _replay(
    step: Callable[[State], State],
    fault: Callable[[State], str | None],
    state: State,
    count: int,
    final_problem: str,
) -> tuple[State, int, str]:
    """The last sound state of a block, the steps to it, and what is wrong with the next."""
    start = state
    for good in range(count):
        following = step(state)
        if problem := fault(following):
            return state, good, problem
        state = following
    return start, 0, f"{final_problem}, at some time in the {count} steps from there"


def stack(seen: list[Any]) -> Any:
    """Stacks tensors or numbers along a new first axis, also inside tuples and dicts."""
    if not seen:
        return None
    first = seen[0]
    if isinstance(first, torch.Tensor):
        return torch.stack(seen)
    if isinstance(first, dict):
        return {key: stack([item[key] for item in seen]) for key in first}
    if isinstance(first, tuple | list):
        return tuple(stack(list(column)) for column in zip(*seen, strict=True))
    if isinstance(first, float | int):
        return torch.tensor(seen, dtype=torch.float64)
    raise InputError(
        "observe must return a tensor or a number, or a tuple or dict of them, "
        f"got {type(first).__name__}"
    )
