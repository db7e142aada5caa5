"""Tells the kernels how large the whole batch is, where a call sees only a part of it.

The fastest method for a box depends on how many boxes there are, and two methods round differently.
So all ranks of a run must choose from the same number.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Takes the number of boxes in a call, and returns the number from which to choose the method.
BatchSize = Callable[[int], int]

_rule: ContextVar[BatchSize] = ContextVar("torchcav_batch", default=int)


@contextmanager
def whole_batch(rule: BatchSize) -> Iterator[None]:
    """A kernel that is built within the block keeps this rule for all of its calls."""
    token = _rule.set(rule)
    try:
        yield
    finally:
        _rule.reset(token)


def batch_size() -> BatchSize:
    """Returns the rule of the innermost `whole_batch`. Outside any, a call is the whole batch."""
    return _rule.get()
