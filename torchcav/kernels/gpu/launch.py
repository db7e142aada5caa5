"""Joins tasks into kernels, launches them, and records them as graphs.

A launch costs microseconds, which is as long as most tasks take. So all the work of one stage goes
into one kernel, in which the index of a thread selects its task.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from torchcav.errors import InputError
from torchcav.kernels.gpu.runtime import capture_stream, quietly, torch_stream, warp_device

THREADS_PER_BLOCK = 128
_MOST_THREADS = 2**31 - 1


class Task(NamedTuple):
    """A Warp function of a struct and the index of a thread, and the class of that struct."""

    function: Any
    struct: Any

    def work(self, threads: int, **fields: Any) -> "Work":
        """Returns the work of this many threads. The fields are those that `filled` takes."""
        return Work(self, filled(self.struct, **fields), threads)


class Work(NamedTuple):
    """A task with its data, for a number of threads."""

    task: Task
    data: Any
    threads: int


# Besides work for the kernels, a stage may hold functions that call torch. They run last.
Stage = list[Work | Callable[[], Any]]


def task(function: Callable[[Any, int], None]) -> Task:
    """Makes a task of a function whose arguments are `data`, a Warp struct, and an index."""
    return Task(wp.func(function, inline=True), function.__annotations__["data"])


def filled(struct: Any, **fields: Any) -> Any:
    """Returns an instance of a Warp struct. Its arrays share the memory of the given tensors.

    An array that is left out, or is None, has no elements.
    """
    instance = struct()
    for name, value in fields.items():
        if isinstance(value, Tensor):
            kind = struct.vars[name].type
            warp_device(value.device)
            value = wp.from_torch(value, kind.dtype, requires_grad=False) if value.numel() else None
            if value is not None and value.ndim != kind.ndim:
                raise TypeError(f"{name} must have {kind.ndim} axes, got the shape {value.shape}")
        if value is not None:
            setattr(instance, name, value)
    return instance


def side_by_side(*sequences: Iterable[Stage]) -> list[Stage]:
    """Merges independent sequences of stages, so that they take as few launches as the longest."""
    return [[x for stage in row for x in stage] for row in zip_longest(*sequences, fillvalue=())]


@wp.func
def _unchanged(number: float) -> float:
    return number


@cache
def _either(one: Task, other: Task) -> Task:
    first, second = one.function, other.function

    @wp.struct
    class Either:
        first: one.struct
        second: other.struct
        split: int

    @task
    def either(data: Either, index: int) -> None:
        # Warp declares the functions that use `grad` last, so their callers must use it too.
        wp.grad(_unchanged)(0.0)
        if index < data.split:
            first(data.first, index)
        else:
            second(data.second, index - data.split)

    return either


def _joined(one: Work, other: Work) -> Work:
    both = {"first": one.data, "second": other.data, "split": one.threads}
    return _either(one.task, other.task).work(one.threads + other.threads, **both)


@cache
def kernel_of(job: Task) -> Any:
    """Returns the kernel that runs a task. Warp compiles it on first use, and keeps it on disk."""
    function = job.function

    @wp.kernel(module="unique", enable_backward=False, grid_stride=False)
    def stage(data: job.struct) -> None:
        function(data, wp.tid())

    return stage


class Launch:
    """One launch of a kernel that does all this work."""

    def __init__(self, pieces: Sequence[Work], device: torch.device) -> None:
        self.pieces, self.threads = pieces, sum(piece.threads for piece in pieces)
        if self.threads > _MOST_THREADS:
            raise InputError(
                f"this batch needs {self.threads:.3g} threads at once, and the GPU kernels can "
                f"number {_MOST_THREADS:.3g}. Use fewer replicas, or divide the boxes among ranks."
            )
        whole = reduce(_joined, pieces)
        options = {"block_dim": THREADS_PER_BLOCK, "record_cmd": True}
        with quietly():
            self.kernel = kernel_of(whole.task)
            place = warp_device(device)
            self.command = wp.launch(
                self.kernel, self.threads, [whole.data], device=place, **options
            )


Command = Launch | Callable[[], Any]


def commands_of(stages: Iterable[Stage], device: torch.device) -> list[Command]:
    """Prepares the launches of these stages. No kernel runs yet."""
    commands: list[Command] = []
    for stage in stages:
        pieces = [x for x in stage if isinstance(x, Work)]
        commands += [Launch(pieces, device)] if any(x.threads for x in pieces) else []
        commands += [x for x in stage if not isinstance(x, Work)]
    return commands


class Program:
    """Runs some commands in order, and never waits for the device.

    From its second run on, it replays them as one graph, unless one of them calls torch.
    """

    def __init__(self, commands: Sequence[Command], device: torch.device) -> None:
        self.commands, self._device = commands, device
        self._is_due, self._graph = False, None

    def run(self) -> None:
        if self._is_due:
            self._graph, self._is_due = self._captured(), False
        with torch_stream(self._device) as stream:
            if self._graph is not None:
                return wp.capture_launch(self._graph, stream)
            self._issue(stream)
        self._is_due = all(isinstance(command, Launch) for command in self.commands)

    def _issue(self, stream: Any) -> None:
        for command in self.commands:
            if isinstance(command, Launch):
                command.command.launch(stream)
            else:
                command()

    def _captured(self) -> Any:
        stream = capture_stream(self._device)
        with wp.ScopedCapture(warp_device(self._device), stream, False) as capture:
            self._issue(stream)
        return capture.graph
