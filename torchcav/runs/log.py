"""A run's log: when it was started, resumed and ended, and every warning that it gave."""

import warnings
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from torchcav.errors import AccuracyWarning

LOG_FILE = "run.log"


def log(folder: Path, text: str) -> None:
    """A full disk is left to be reported by the next write that matters."""
    with suppress(OSError), (folder / LOG_FILE).open("a", encoding="utf-8") as file:
        print(datetime.now().astimezone().isoformat(timespec="seconds"), text, file=file)


def warn(folder: Path, text: str) -> None:
    """Logs a warning and gives it to the caller of `torchcav.run`."""
    log(folder, f"warning: {text}")
    warnings.warn(text, AccuracyWarning, stacklevel=3)
