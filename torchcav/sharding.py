"""Divides the boxes among the ranks of `torch.distributed`, and carries gradients across them.

A rank holds its own boxes, and a copy of the photons and of every parameter. Each copy gets the
whole gradient, so every rank ends a backward pass with the same, complete derivatives.
"""

import math
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcav.communicator import Communicator, explaining_failures
from torchcav.errors import InputError
from torchcav.parameters import Doubles, Slots, is_traced

_Map = Callable[[Tensor], Tensor]
_LONGEST_POLL = 0.01  # seconds of polling before a rank sleeps for a message
_MOST_DIRECT_RANKS = 4
_DIRECT_TAG = 23_201  # This tag keeps our messages apart from those of the user's program.


def share(count: int, rank: int, ranks: int) -> range:
    """Returns a rank's consecutive part of `count` items. Earlier ranks may get one item more."""
    size, larger = divmod(count, ranks)
    return range(rank * size + min(rank, larger), (rank + 1) * size + min(rank + 1, larger))


@dataclass(frozen=True)
class Shard:
    """The part of a system that this process holds. In its tensors, the boxes are on axis 2.

    Attributes:
        boxes: the number of boxes in the whole system.
        own: the range of the boxes that this process holds, counted from 0.
        first_replica: the number, in the whole run, of the first replica that this process holds.
        replicas: the number of replicas in the whole run, if the ranks divide them, or else None.
    """

    boxes: int
    own: range
    first_replica: int = 0
    replicas: int | None = None

    @classmethod
    def of(cls, boxes: int, rank: int = 0, ranks: int = 1) -> "Shard":
        """Returns the shard of one rank, when the boxes are divided as evenly as possible."""
        if boxes < ranks:
            raise InputError(f"{ranks} ranks cannot share {boxes} boxes: each needs at least one")
        return cls(boxes, share(boxes, rank, ranks))

    @property
    def split(self) -> bool:
        """Whether other ranks hold the other boxes."""
        return len(self.own) < self.boxes

    @property
    def origin(self) -> tuple[int, int]:
        """The numbers of this shard's first replica and box, which select the random noise."""
        return self.first_replica, self.own.start

    def all_gather(self, own: Tensor) -> Tensor:
        """Returns the values of all boxes, given those of this rank's. It is differentiable.

        It is one all-reduce, which adds only zeros to each value and so causes no rounding.
        """
        return _LinearMap.apply(self._gathered, self._own_part, own) if self.split else own

    def send(self, own: Doubles) -> Callable[[], Doubles]:
        """Begins an all-gather of split boxes, and returns a function that waits for it."""
        if dist.get_world_size() <= _MOST_DIRECT_RANKS:
            return _exchange(own, self.boxes)
        arrival = _all_reduce(self._padded(torch.from_numpy(own)))
        return lambda: arrival().numpy()

    def scatter(self, whole: Tensor) -> Tensor:
        """Returns the values of this rank's boxes, given those of all. It is differentiable."""
        return _LinearMap.apply(self._own_part, self._gathered, whole) if self.split else whole

    def least(self, number: int) -> int:
        """Returns the smallest of the numbers that the ranks pass."""
        return min(Communicator.of(self.split).all_gather(number))

    def summing(self, *modules: nn.Module) -> AbstractContextManager[None]:
        """Within the block, gradients of these modules' parameters are summed over all ranks."""
        if not (self.split and torch.is_grad_enabled()):
            return nullcontext()
        slots = Slots(nn.ModuleList(modules), buffers=True)
        return slots.filled([_broadcast(tensor) for tensor in slots.tensors])

    def _padded(self, own: Tensor) -> Tensor:
        """Returns the values of this rank's boxes, with zeros for the boxes of the other ranks."""
        whole = own.new_zeros(*own.shape[:2], self.boxes, *own.shape[3:])
        whole[:, :, self.own.start : self.own.stop] = own
        return whole

    def _gathered(self, own: Tensor) -> Tensor:
        return _all_reduce(self._padded(own))()

    def _own_part(self, whole: Tensor) -> Tensor:
        own = whole[:, :, self.own.start : self.own.stop]
        return own.clone(memory_format=torch.contiguous_format)


class _LinearMap(torch.autograd.Function):
    """A linear map across the ranks, whose backward pass is its transpose, to any order.

    The all-gather and the scatter are each other's transposes. So are the copy of a value that all
    ranks hold and the sum over the ranks.
    """

    @staticmethod
    def forward(ctx: Any, function: _Map, transpose: _Map, tensor: Tensor) -> Tensor:
        ctx.function, ctx.transpose = function, transpose
        return function(tensor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return None, None, _LinearMap.apply(ctx.transpose, ctx.function, gradient)


def _broadcast(tensor: Tensor) -> Tensor:
    """Returns the tensor in a form whose gradient is summed over the ranks, exactly once."""
    if not tensor.requires_grad or getattr(tensor.grad_fn, "transpose", None) is _summed:
        return tensor
    return _LinearMap.apply(torch.clone, _summed, tensor)


def _summed(tensor: Tensor) -> Tensor:
    return _all_reduce(tensor.clone(memory_format=torch.contiguous_format))()


def _all_reduce(tensor: Tensor) -> Callable[[], Tensor]:
    """Begins a sum over the ranks, and returns a function that waits for the result."""
    if is_traced():
        from torch.distributed._functional_collectives import all_reduce

        return lambda: all_reduce(tensor, "sum", dist.distributed_c10d._get_default_group())
    with explaining_failures():
        work: Any = dist.all_reduce(tensor, async_op=True)

    def wait() -> Tensor:
        _wait_for([work], work.is_completed if tensor.is_cpu else lambda: True)
        return tensor

    return wait


def _exchange(own: Doubles, boxes: int) -> Callable[[], Doubles]:
    """Sends this rank's boxes straight to all others. Returns a function that waits for theirs.

    For few ranks this beats gloo's all-reduce, each of whose rounds waits for a thread on a busy
    core. gloo reports a message's arrival only to a caller that sleeps for it. So the buffer starts
    as NaN, and the poll looks for values in it.
    """
    group: Any = dist.group.WORLD
    rank, ranks = group.rank(), group.size()
    whole = np.full((boxes, *own.swapaxes(0, 2).shape[1:]), np.nan)
    spans = (share(boxes, n, ranks) for n in range(ranks))
    parts = {n: whole[span.start : span.stop] for n, span in enumerate(spans)}
    (mine := parts.pop(rank))[:] = own.swapaxes(0, 2)
    with explaining_failures():
        works = [group.recv([torch.from_numpy(x)], n, _DIRECT_TAG) for n, x in parts.items()]
        works += [group.send([torch.from_numpy(mine)], n, _DIRECT_TAG) for n in parts]

    def wait() -> Doubles:
        _wait_for(works, lambda: not any(math.isnan(x.flat[-1]) for x in parts.values()))
        return np.ascontiguousarray(whole.swapaxes(0, 2))

    return wait


def _wait_for(works: list[Any], seems_done: Callable[[], bool]) -> None:
    """Waits for messages. It polls first, since a sleeping core may be slower to wake than they."""
    until = time.monotonic() + _LONGEST_POLL * hasattr(os, "sched_yield")
    with explaining_failures():
        while time.monotonic() < until and not seems_done():
            os.sched_yield()
        for work in works:
            work.wait()
