"""A run's log: when it was started, resumed and ended, and every warning that it gave."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from torchcav.errors import AccuracyWarning

LOG_FILE = "run.log"
_ENTRY = re.compile(r"\d{4}-\d\d-\d\dT\S+ (.*)")


def log(folder: Path, text: str) -> None:
    """A full disk is left to be reported by the next write that matters."""
    path = folder / LOG_FILE
    with suppress(OSError), path.open("a", encoding="utf-8", errors="backslashreplace") as file:
        print(datetime.now().astimezone().isoformat(timespec="seconds"), text, file=file)


def read_log(folder: Path) -> list[str]:
    """The entries, without their times."""
    entries: list[str] = []
    with (folder / LOG_FILE).open(encoding="utf-8", errors="replace") as file:
        for line in file:
            if entry := _ENTRY.match(line):
                entries.append(entry[1])
            elif entries:  # a message of several lines
                entries[-1] += "\n" + line.rstrip()
    return entries


def warn(folder: Path, text: str) -> None:
    """Logs a warning and gives it to the caller of `torchcav.run`."""
    log(folder, f"warning: {text}")
    warnings.warn(text, AccuracyWarning, stacklevel=3)
