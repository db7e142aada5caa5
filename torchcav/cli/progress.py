"""Shows the progress of a long command, and says how to continue after an interruption."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from datetime import timedelta

import typer
from rich import progress as rich
from rich.console import Console

from torchcav.cli.output import say
from torchcav.runs.runner import Progress
from torchcav.runs.signals import Terminated
from torchcav.units import PICOSECOND


class Pace:
    """Estimates the time that a task still needs, and limits how often progress is printed."""

    def __init__(self, seconds_between_lines: float = 0.0) -> None:
        self._interval, self._next_line = seconds_between_lines, -math.inf
        self._first: tuple[float, float] | None = None
        self.seconds_per_step = 0.0

    def time_left(self, done: float, total: float) -> str:
        """Returns a text such as "0:01:30 left", from the speed since the first call, or ""."""
        self._first = start, done_at_start = self._first or (time.monotonic(), done)
        if done == done_at_start:
            return ""
        self.seconds_per_step = (time.monotonic() - start) / (done - done_at_start)
        return f"{timedelta(seconds=round((total - done) * self.seconds_per_step))} left"

    def say(self, line: str, is_last: bool) -> None:
        """Prints the line if it is the last, or if enough time has passed since the one before."""
        if is_last or time.monotonic() >= self._next_line:
            say(line)
            self._next_line = time.monotonic() + self._interval


@contextmanager
def run_display() -> Iterator[Callable[[Progress], None]]:
    """Yields a function that shows a run's progress: as a bar on a terminal, or else as lines."""
    columns = "{task.description}", rich.BarColumn(), rich.TaskProgressColumn()
    bar = rich.Progress(
        *columns, "{task.fields[speed]}", console=Console(stderr=True), refresh_per_second=2
    )
    task = bar.add_task("preparing", total=None, speed="")
    pace, on_terminal = Pace(seconds_between_lines=10), sys.stderr.isatty()

    def show(now: Progress) -> None:
        speed = ""
        if left := pace.time_left(now.done, now.total):
            ns_per_day = now.timestep / PICOSECOND / 1000 * 86400 / pace.seconds_per_step
            speed = f"{ns_per_day:.{0 if ns_per_day >= 100 else 2}f} ns/day, {left}"
        bar.update(task, description=now.stage, completed=now.done, total=now.total, speed=speed)
        if not on_terminal:
            line = f"{now.done / now.total:4.0%}  {now.stage}  {speed}"
            pace.say(line.rstrip(), now.done == now.total)

    with bar if on_terminal else nullcontext():
        yield show


@contextmanager
def resumable_from(point: str) -> Iterator[None]:
    """Turns Ctrl-C or SIGTERM into an exit that names the `point` from which --resume goes on."""
    try:
        yield
    except (KeyboardInterrupt, Terminated) as stop:
        say(f"interrupted: --resume goes on from the last {point}")
        raise typer.Exit(143 if isinstance(stop, Terminated) else 130) from None
