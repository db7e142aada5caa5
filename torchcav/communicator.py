"""Starts the process group of `torch.distributed`, and passes Python objects among its ranks."""

import atexit
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchcav.errors import InputError

Value = TypeVar("Value")
_LAUNCH_VARIABLES = "RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT"
_FAILURES = {
    "another rank has died or cannot be reached": (
        "connection (closed|reset|refused)|broken pipe|socket (unexpectedly )?closed|no route to "
        "host|network is unreachable|remote process exited"
    ),
    "another rank has not answered in time: it is stuck or cut off": "timed out (wait|after)",
    "two ranks use the same GPU, but each needs its own": "duplicate GPU",
}


def launched() -> bool:
    """Whether this process is one of several that `torchrun` or a similar launcher has started."""
    if dist.is_available() and dist.is_initialized():
        return dist.get_world_size() > 1
    return all(name in os.environ for name in _LAUNCH_VARIABLES) and os.environ["WORLD_SIZE"] != "1"


def join(device: torch.device | None = None) -> tuple[int, int]:
    """Returns this rank and the number of ranks. Starts the process group if there is none yet.

    Args:
        device: the device of the dynamics. A GPU gets NCCL, and gloo carries everything else.
    """
    if not launched():
        return 0, 1
    if not dist.is_initialized():
        nccl = device is not None and device.type == "cuda" and dist.is_nccl_available()
        with _batch_scheduling():
            dist.init_process_group("cpu:gloo,cuda:nccl" if nccl else "gloo")
        atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
    return dist.get_rank(), dist.get_world_size()


@contextmanager
def _batch_scheduling() -> Iterator[None]:
    """Gives Linux's batch policy to the threads that start within the block.

    Such a thread does not displace another when it wakes. With a rank on every core, gloo's threads
    would otherwise stall one all-reduce in three for milliseconds.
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
    """Turns the failure of another rank within the block into a `ConnectionError` that says so.

    gloo raises a plain `RuntimeError` for everything, so only its text tells such a failure from a
    mistake in the program. All other errors pass unchanged.
    """
    try:
        yield
    except RuntimeError as error:
        for meaning, signs in _FAILURES.items():
            if found := re.search(f".*({signs}).*", str(error), re.IGNORECASE):
                reason = re.sub(r"^\[.*?\] ", "", found[0])[:160]
                raise ConnectionError(f"{meaning} ({reason})") from error
        raise


@dataclass(frozen=True)
class Communicator:
    """The ranks that work together. Rank 0 is the root, which alone reads and writes files.

    All ranks must call each method together. A single rank does not need `torch.distributed`.
    """

    rank: int = 0
    ranks: int = 1

    @classmethod
    def of(cls, sharded: bool | None, device: torch.device | None = None) -> "Communicator":
        """Joins all ranks if `sharded` is true, or if it is None and there are several ranks."""
        return cls(*join(device)) if (launched() if sharded is None else sharded) else cls()

    @property
    def is_root(self) -> bool:
        """Whether this is rank 0."""
        return self.rank == 0

    def all_gather(self, value: Value) -> list[Value]:
        """Returns the value of every rank, to every rank."""
        values = [value] * self.ranks
        if self.ranks > 1:
            with explaining_failures():
                dist.all_gather_object(values, value)
        return values

    def gather(self, value: Value) -> list[Value]:
        """Returns the value of every rank to the root, and an empty list to the others."""
        values = [value] * self.ranks * self.is_root
        if self.ranks > 1:
            with explaining_failures():
                dist.gather_object(value, values or None)
        return values

    def scatter(self, function: Callable[[], Sequence[Value]]) -> Value:
        """Calls `function` on the root, and gives each rank its own item of the result.

        If the function raises an `InputError` or an `OSError`, all ranks raise it.
        """
        if self.ranks == 1:
            return function()[0]
        values: Any = None
        if self.is_root:
            try:
                values = list(function())
            except (InputError, OSError) as error:
                values = [error] * self.ranks
        own: list[Any] = [None]
        with explaining_failures():
            dist.scatter_object_list(own, values)
        if isinstance(own[0], Exception):
            raise own[0]
        return own[0]

    def on_root(self, function: Callable[[], Value]) -> Value:
        """Calls `function` on the root alone, and gives its result or its error to all ranks."""
        return self.scatter(lambda: [function()] * self.ranks)
