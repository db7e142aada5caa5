"""The connection to one client, which carries on a dialogue without ever blocking."""

import socket
import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from torchcav.external.ipi_protocol import Answer, ClientError, Dialogue, dialogue, word

_CHUNK = 2**18


@dataclass(eq=False)
class Job:
    """A box whose forces are wanted. The first three fields are the arguments of `dialogue`."""

    number: int
    cell: np.ndarray
    positions: np.ndarray
    answer: Answer | None = None


class Connection:
    """One client.

    Attributes:
        name: how messages refer to it.
        job: the box that it is working on, or None.
        begun: when it got that box, on the monotonic clock.
        seconds: how long its last box took.
        is_late: whether it has been silent for so long that its box was offered to the others.
        has_spoken: whether it has sent anything.
        passed: the test that it has passed, if any.
        boxes: the numbers of the boxes that it computed in the last call.
    """

    def __init__(self, stream: socket.socket, name: str) -> None:
        self.stream, self.name = stream, name
        self.job: Job | None = None
        self.begun = self.seconds = 0.0
        self.is_late = self.has_spoken = False
        self.passed: object = None
        self.boxes: list[int] = []
        self._dialogue: Dialogue | None = None
        self._unsent, self._received, self._wanted = bytearray(), bytearray(), 0
        self._is_tcp = stream.family in (socket.AF_INET, socket.AF_INET6)
        stream.setblocking(False)
        self._set_tcp_option("TCP_NODELAY")

    @property
    def has_unsent(self) -> bool:
        return bool(self._unsent)

    def begin(self, job: Job) -> None:
        """Starts to ask for the forces of a box. `advance` carries on."""
        self.job, self.begun = job, time.monotonic()
        self._dialogue = dialogue(job.number, job.cell, job.positions)
        message, self._wanted = next(self._dialogue)
        self._unsent += message

    def advance(self) -> Answer | None:
        """Reads and writes what it can without waiting. Returns the answer once it is complete.

        Raises:
            OSError: if the client has gone.
            ClientError: if it breaks the protocol.
        """
        with suppress(BlockingIOError):
            if not (data := self.stream.recv(_CHUNK)):
                raise ConnectionResetError
            self._received += data
            self.has_spoken = True
            # Clients that send a reply in pieces would wait 40 ms for each acknowledgement.
            self._set_tcp_option("TCP_QUICKACK")
        answer = None
        while self._dialogue and len(self._received) >= self._wanted:
            reply = bytes(self._received[: self._wanted])
            del self._received[: self._wanted]
            try:
                message, self._wanted = self._dialogue.send(reply)
                self._unsent += message
            except StopIteration as end:
                answer, self._dialogue = end.value, None
        if self._received and not self._dialogue:
            unasked = bytes(self._received[:12])
            raise ClientError(f"does not speak i-PI's protocol: it sent {unasked!r} unasked")
        with suppress(BlockingIOError):
            if self._unsent:
                del self._unsent[: self.stream.send(self._unsent)]
        if answer:
            self.job, self.is_late, self.seconds = None, False, time.monotonic() - self.begun
        return answer

    def close(self) -> None:
        """Tells the client to stop, if it can be told, and hangs up."""
        with suppress(OSError):
            if not self._unsent:
                self.stream.send(word("EXIT"))
        self.stream.close()

    def _set_tcp_option(self, name: str) -> None:
        if self._is_tcp and hasattr(socket, name):
            with suppress(OSError):  # The next read finds out that the client has gone.
                self.stream.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), 1)
