"""The file `run.log`, which says when a run began, resumed and ended, and lists its warnings."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import chain
from pathlib import Path

from torchcav.communicator import Communicator
from torchcav.errors import Notice

LOG_FILE = "run.log"
BACKEND_ENTRY = "backend: "
_ENTRY = re.compile(r"\d{4}-\d\d-\d\dT\S+ (.*)")


@dataclass(frozen=True)
class RunLog:
    """Writes `run.log` on the root rank, and passes on the notices of all ranks.

    Attributes:
        folder: the folder of the run.
        communicator: the ranks of the run.
        pending: this rank's notices that wait for the next `flush`.
    """

    folder: Path
    communicator: Communicator
    pending: list[Notice] = field(default_factory=list)
    _issued: set[Notice] = field(default_factory=set)

    def write(self, text: str) -> None:
        """Appends an entry on the root. A full disk is left for the next write to report."""
        if not self.communicator.is_root:
            return
        path = self.folder / LOG_FILE
        with suppress(OSError), path.open("a", encoding="utf-8", errors="backslashreplace") as file:
            print(datetime.now().astimezone().isoformat(timespec="seconds"), text, file=file)

    def flush(self) -> None:
        """Logs the pending notices and issues their warnings. All ranks must call it together.

        A notice is issued only once, even if several ranks have it. It is not logged again if the
        log holds it from before the run was resumed.
        """
        for notice in chain(*self.communicator.gather(self.pending)):
            if notice not in self._issued:
                self._issued.add(notice)
                entry = f"warning: {notice.text}" if notice.category else notice.text
                if not self._holds(entry):
                    self.write(entry)
                notice.warn()
        self.pending.clear()

    def _holds(self, entry: str) -> bool:
        with suppress(OSError):
            return entry in read_log(self.folder)
        return False


def read_log(folder: Path) -> list[str]:
    """Returns the entries of the folder's log, without their times."""
    entries: list[str] = []
    with (folder / LOG_FILE).open(encoding="utf-8", errors="replace") as file:
        for line in file:
            if entry := _ENTRY.match(line):
                entries.append(entry[1])
            elif entries:  # a message of several lines
                entries[-1] += "\n" + line.rstrip()
    return entries
