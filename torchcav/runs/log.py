"""A run's log: when it was started, resumed and ended, and every warning that it gave."""

import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from torchcav.errors import Notice

LOG_FILE = "run.log"
BACKEND_ENTRY = "backend: "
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


def notify(folder: Path, notice: Notice) -> None:
    """Writes a notice into the log and, if it is a warning, gives it to the caller too."""
    log(folder, f"warning: {notice.text}" if notice.category else notice.text)
    notice.warn()
