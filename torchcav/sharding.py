"""Boxes shared out among the ranks of `torch.distributed`.

A rank holds its own boxes, and a copy of the photons and of every parameter. A copy carries the
whole gradient, so every rank ends a backward pass with the same, complete derivatives.
"""

import atexit
import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.parameters import Doubles, Slots, is_traced

_LAUNCH_VARIABLES = "RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"
_LONGEST_POLL = 0.01  # seconds
_MOST_DIRECT_RANKS = 4
_DIRECT_TAG = 23_201  # apart from any messages of the user's program
# gloo raises a plain RuntimeError for everything, so only the text tells these from a mistake.
_FAILURES = {
    "another rank has died or cannot be reached": (
        "connection (closed|reset|refused)|broken pipe|socket (unexpectedly )?closed|no route to "
        "host|network is unreachable|remote process exited"
    ),
    "another rank has not answered in time: it is stuck or cut off": "timed out (wait|after)",
    "two ranks use the same GPU, but each needs its own": "duplicate GPU",
}


def launched() -> bool:
    """Whether this process is one of several that `torchrun`, or the like, has started."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size() > 1
    return all(name in os.environ for name in _LAUNCH_VARIABLES) and os.environ["WORLD_SIZE"] != "1"


def join(device: torch.device | None = None) -> tuple[int, int]:
    """This rank and the number of ranks. Starts the process group unless the program has.

    Args:
        device: that of the dynamics. Only a GPU needs NCCL; gloo carries everything else.
    """
    if not launched():
        return 0, 1
    if not dist.is_initialized():
        nccl = device is not None and device.type == "cuda" and dist.is_nccl_available()
        with _courteous_threads():
            dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo")
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return dist.get_rank(), dist.get_world_size()


@contextmanager
def _courteous_threads() -> Iterator[None]:
    """On Linux, threads that start within the block do not displace another when they wake.

    With a rank on every core, gloo's threads otherwise stall one all-reduce in three for
    milliseconds.
    """
    if sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER:
        yield
        return
    with suppress(OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    try:
        yield
    finally:
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))


@contextmanager
def explaining_failures() -> Iterator[None]:
    """Around a collective call, to say when another rank has failed it. Other errors pass."""
    try:
        yield
    except RuntimeError as error:
        for meaning, signs in _FAILURES.items():
            if found := re.search(f".*({signs}).*", str(error), re.IGNORECASE):
                reason = re.sub(r"^\[.*?\] ", "", found[0])[:160]
                raise ConnectionError(f"{meaning} ({reason})") from error
        raise


def share(count: int, rank: int, ranks: int) -> range:
    """Consecutive parts of `count` things, unequal by at most one and with the larger first."""
    size, larger = divmod(count, ranks)
    return range(rank * size + min(rank, larger), (rank + 1) * size + min(rank + 1, larger))


@dataclass(frozen=True)
class Shard:
    """The part of a system that this process holds. Boxes are axis 2 of every tensor.

    Attributes:
        boxes: in the whole system.
        own: those held here.
        first_replica: the number, in the whole run, of the first replica held here.
        replicas: those of the whole run, where ranks share them.
    """

    boxes: int
    own: range
    first_replica: int = 0
    replicas: int | None = None

    @classmethod
    def of(cls, boxes: int, rank: int = 0, ranks: int = 1) -> "Shard":
        if boxes < ranks:
            raise InputError(f"{ranks} ranks cannot share {boxes} boxes: each needs at least one")
        return cls(boxes, share(boxes, rank, ranks))

    @property
    def split(self) -> bool:
        """Whether other ranks hold the other boxes."""
        return len(self.own) < self.boxes

    @property
    def origin(self) -> tuple[int, int]:
        """The first replica and the first box, which select the noise."""
        return self.first_replica, self.own.start

    def all_gather(self, own: Tensor) -> Tensor:
        """The values of all boxes, on every rank: one all-reduce, which adds only zeros."""
        return _AllGather.apply(self, own) if self.split else own

    def send(self, own: Doubles) -> Callable[[], Doubles]:
        """Begins `all_gather` for an array. The result waits for it to end."""
        if not self.split:
            return lambda: own
        if dist.get_world_size() <= _MOST_DIRECT_RANKS:
            return _exchange(own, self.boxes)
        arrival = _all_reduce(_padded(self, torch.from_numpy(own)))
        return lambda: arrival().numpy()

    def scatter(self, whole: Tensor) -> Tensor:
        """The inverse of `all_gather`."""
        return _Scatter.apply(self, whole) if self.split else whole

    def least(self, number: int) -> int:
        """Over the ranks."""
        if not self.split:
            return number
        numbers: list[Any] = [None] * dist.get_world_size()
        with explaining_failures():
            dist.all_gather_object(numbers, number)
        return min(numbers)

    def summing(self, *modules: nn.Module) -> AbstractContextManager[None]:
        """Within the block, gradients by these modules' parameters add up over all ranks' boxes."""
        if not (self.split and torch.is_grad_enabled()):
            return nullcontext()
        slots = Slots(nn.ModuleList(modules), buffers=True)
        return slots.filled([_copy_of(tensor) for tensor in slots.tensors])


def _copy_of(tensor: Tensor) -> Tensor:
    if not tensor.requires_grad or getattr(tensor.grad_fn, "sums_over_ranks", False):
        return tensor
    return _Copy.apply(tensor)


def _padded(shard: Shard, own: Tensor) -> Tensor:
    """With zeros for the boxes of the other ranks."""
    whole = own.new_zeros(*own.shape[:2], shard.boxes, *own.shape[3:])
    whole[:, :, shard.own.start : shard.own.stop] = own
    return whole


def _all_reduce(tensor: Tensor) -> Callable[[], Tensor]:
    """Begins the sum over ranks. The result waits for it."""
    if is_traced():
        from torch.distributed._functional_collectives import all_reduce

        return lambda: all_reduce(tensor, "sum", dist.distributed_c10d._get_default_group())
    with explaining_failures():
        work: Any = dist.all_reduce(tensor, async_op=True)

    def wait() -> Tensor:
        _finish([work], work.is_completed if tensor.is_cpu else lambda: True)
        return tensor

    return wait


def _exchange(own: Doubles, boxes: int) -> Callable[[], Doubles]:
    """Sends this rank's boxes straight to every other. The result waits for theirs.

    gloo's all-reduce takes several rounds, each of which waits for a thread on a busy core.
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
        # gloo tells of a message's arrival only to one who sleeps for it.
        _finish(works, lambda: not any(math.isnan(x.flat[-1]) for x in parts.values()))
        return np.ascontiguousarray(whole.swapaxes(0, 2))

    return wait


def _finish(works: list[Any], seems_done: Callable[[], bool]) -> None:
    """Polls at first: a core that goes to sleep may take longer to wake than the messages do."""
    until = time.monotonic() + _LONGEST_POLL * hasattr(os, "sched_yield")
    with explaining_failures():
        while time.monotonic() < until and not seems_done():
            os.sched_yield()
        for work in works:
            work.wait()


class _AllGather(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shard: Shard, own: Tensor) -> Tensor:
        ctx.shard = shard
        return _all_reduce(_padded(shard, own))()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return None, ctx.shard.scatter(gradient)


class _Scatter(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, shard: Shard, whole: Tensor) -> Tensor:
        ctx.shard = shard
        own = whole[:, :, shard.own.start : shard.own.stop]
        return own.clone(memory_format=torch.contiguous_format)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return None, ctx.shard.all_gather(gradient)


class _Copy(torch.autograd.Function):
    """A value that all ranks hold, for use on this rank's boxes."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        ctx.sums_over_ranks = True
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Sum.apply(gradient)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return _all_reduce(tensor.clone(memory_format=torch.contiguous_format))()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _Copy.apply(gradient)
