"""Lets a run finish its block and write a checkpoint before Ctrl-C or SIGTERM ends it."""

import signal
import threading
from typing import Any, Self

_DEFAULTS: dict[signal.Signals, Any] = {
    signal.SIGINT: signal.default_int_handler,
    signal.SIGTERM: signal.SIG_DFL,
}


class Terminated(SystemExit):
    """The exception that SIGTERM raises once the checkpoint is written."""


class Interruption:
    """Defers Ctrl-C and SIGTERM to the end of its `with` block. A second Ctrl-C acts at once.

    A signal for which the program has set its own handler is left alone.

    Attributes:
        received: the number of the first signal that has arrived, or None.
    """

    def __init__(self) -> None:
        self.received: int | None = None
        self._handled: list[signal.Signals] = []

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handled = [
                n for n, default in _DEFAULTS.items() if signal.getsignal(n) == default
            ]
        for number in self._handled:
            signal.signal(number, self._record)
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        for number in self._handled:
            signal.signal(number, _DEFAULTS[number])
        if self.received and kind is None:
            raise KeyboardInterrupt if self.received == signal.SIGINT else Terminated(143)

    def _record(self, number: int, _: Any) -> None:
        if self.received and number == signal.SIGINT:
            raise KeyboardInterrupt
        self.received = self.received or number
