"""Lets a run finish its block and write a checkpoint before Ctrl-C or SIGTERM ends it."""

import signal
import threading
from typing import Any, Self

_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Terminated(SystemExit):
    """What SIGTERM becomes once the checkpoint is written."""


class Interruption:
    """Within its `with` block, the first signal is only noted. A second Ctrl-C acts at once.

    A handler that the program has set itself is left alone.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._taken: list[signal.Signals] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._taken = [n for n, default in _DEFAULTS.items() if signal.getsignal(n) == default]
        for number in self._taken:
            signal.signal(number, self._note)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        for number in self._taken:
            signal.signal(number, _DEFAULTS[number])
        if self.received and kind is None:
            raise KeyboardInterrupt if self.received == signal.SIGINT else Terminated(143)

    def _note(self, number: int, _: Any) -> None:
        if self.received and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number
