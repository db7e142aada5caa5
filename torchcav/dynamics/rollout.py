"""Marches, collects observations, and stops at the first state that has blown up."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import torch

from torchcav.dynamics.adjoint import Adjoint, March
from torchcav.dynamics.recording import Recording
from torchcav.errors import BlowUpError, InputError
from torchcav.state import State
from torchcav.units import PICOSECOND

# A check waits for the device, so steps run unchecked in blocks. A block that ends badly is
# replayed, with the same noise, to find the step.
_BLOCK = 100
_FEW_STEPS = 4  # measuring their graph would cost as much as keeping it


def check_lengths(steps: int, stride: int, observed: bool) -> None:
    for name, value, least in (("steps", steps, 0), ("stride", stride, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if observed and steps < stride:
        raise InputError(f"nothing would be observed: steps = {steps} is below stride = {stride}")


def rollout(
    march: March,
    fault: Callable[[State], str | None],
    watch: Callable[[State], None],
    state: State,
    steps: int,
    observe: Callable[[State], Any] | None,
    stride: int,
    adjoint_for: Callable[[State], Adjoint | None],
) -> tuple[State, Any]:
    """The state after `steps` steps, and `observe` after every `stride`-th, stacked over time.

    Args:
        watch: sees the first state, and the last of each block of steps.
        adjoint_for: gives None if nothing in a step from that state needs a gradient.
    """
    if problem := fault(state):
        raise InputError(f"the state cannot be propagated: {problem}")
    watch(state)

    adjoint = adjoint_for(state) if steps > _FEW_STEPS else None
    if adjoint and steps <= adjoint.graph_steps:
        adjoint = None
    block = adjoint.segment_length(steps) if adjoint else _BLOCK
    seen = Recording(steps // stride)
    for first in range(0, steps, block):
        start, count = state, min(block, steps - first)
        observed = range(stride - first % stride, count + 1, stride) if observe is not None else ()
        marks = sorted({*observed, count})
        states = (adjoint.march if adjoint else march)(start, marks)
        for mark, state in zip(marks, states, strict=True):
            state = state if start.onset is None else state.replace(onset=start.onset)
            if observe is not None and mark in observed:
                seen.append(observe(state))
        if problem := fault(state):
            sound, good, problem = _replay(march, fault, start, count, problem)
            length = (state.time - start.time) / count
            raise BlowUpError(
                f"the dynamics blew up at step {round(sound.time / length) + 1} "
                f"({(sound.time + length) / PICOSECOND:.6g} ps): {problem}. "
                "A shorter time step usually helps; also check the coupling and the force field.",
                sound.replace(onset=start.onset),
                seen.first((first + good) // stride),
            )
        watch(state)
    return state, seen.first(steps // stride)


@torch.no_grad()
def _replay(
    march: March,
    fault: Callable[[State], str | None],
    state: State,
    count: int,
    final_problem: str,
) -> tuple[State, int, str]:
    """The last sound state of a block, the steps to it, and what is wrong with the next."""
    start = state
    for good in range(count):
        (following,) = march(state, (1,))
        if problem := fault(following):
            return state, good, problem
        state = following
    return start, 0, f"{final_problem}, at some time in the {count} steps from there"
