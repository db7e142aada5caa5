"""Shows a run's progress, speed and time left: a bar on a terminal, plain lines in a log."""

import sys
import time
from datetime import timedelta
from typing import Any, Self

from rich import progress as rich
from rich.console import Console

from torchcav.runs.runner import Progress
from torchcav.units import PICOSECOND

_SECONDS_BETWEEN_LINES = 10


class ProgressDisplay:
    def __init__(self) -> None:
        self._bar = rich.Progress(
            rich.TextColumn("{task.description}"),
            rich.BarColumn(),
            rich.TaskProgressColumn(),
            rich.TextColumn("{task.fields[pace]}"),
            console=Console(stderr=True),
            refresh_per_second=2,
            disable=not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("preparing", total=None, pace="")
        self._start: tuple[float, int] | None = None
        self._printed = -float("inf")

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def __call__(self, now: Progress) -> None:
        clock = time.monotonic()
        self._start = self._start or (clock, now.done)
        seconds, steps = clock - self._start[0], now.done - self._start[1]
        pace = ""
        if steps:
            speed = steps * now.timestep / PICOSECOND / 1000 * 86400 / seconds
            left = timedelta(seconds=round((now.total - now.done) * seconds / steps))
            pace = f"{speed:.{0 if speed >= 100 else 2}f} ns/day, {left} left"
        self._bar.update(
            self._task, description=now.stage, completed=now.done, total=now.total, pace=pace
        )
        due = clock > self._printed + _SECONDS_BETWEEN_LINES or now.done == now.total
        if self._bar.disable and due:
            print(f"{now.done / now.total:4.0%}  {now.stage}  {pace}".rstrip(), file=sys.stderr)
            self._printed = clock
