"""The server of i-PI's socket protocol, which shares boxes among the clients that are connected."""

import logging
import os
import selectors
import socket
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from typing import Any, Self

import numpy as np

from torchcav.errors import BlowUpError, InputError
from torchcav.external.connection import Connection, Job
from torchcav.external.ipi_protocol import Answer, ClientError
from torchcav.external.listener import Listener, check_address
from torchcav.external.vetting import Vetting

_POLL = 0.25  # seconds of silence, after which the server looks at the clock and at its watcher
_SLOWER = 3  # A client is never late before this many times the time of its last box.


class SocketServer:
    """Listens for clients of i-PI's protocol, such as LAMMPS with `fix ipi`, that give the forces.

    Pass it to `load` or `run` as `calculator`. It listens from the moment that it is made, so a
    script can start its clients next, and keep them for several runs. A config's table `[socket]`
    does the same with no Python.

    Args:
        name: the name of a Unix socket. Its file is `/tmp/ipi_NAME`, as clients expect.
        port: a TCP port, in place of a name. With 0, the system chooses a free one.
        host: the address on which the port is opened. By default, only this machine can connect.
        timeout_seconds: how long a client may be silent before its box is offered to the others.

    Attributes:
        name: the name of the Unix socket, or None.
        port: the number of the TCP port, or None.

    Example:
        ```python
        with tc.SocketServer(port=0) as server:
            sim = tc.load("cavity0", calculator=server)
            print(f"fix 1 all ipi localhost {server.port}")  # the line for LAMMPS
        ```
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        port: int | None = None,
        host: str = "localhost",
        timeout_seconds: float = 60.0,
    ) -> None:
        check_address(name, port)
        if not (isinstance(timeout_seconds, int | float) and 0 < timeout_seconds < np.inf):
            raise InputError(f"timeout_seconds must be a number above 0, got {timeout_seconds!r}")
        self._pool = Pool(name, port, host, timeout_seconds)
        self.name, self.port = name, self._pool.listener.port
        self._table: dict[str, Any] = {"name": name} if name else {"port": self.port, "host": host}
        self._table["timeout_seconds"] = float(timeout_seconds)
        self._close = weakref.finalize(self, self._pool.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __deepcopy__(self, _: Any) -> Self:
        return self  # Copies of a simulation share the clients.

    def close(self) -> None:
        """Tells the clients to stop, and stops listening. A `with` block does so at its end."""
        self._close()


class Pool:
    """Serves all clients from one thread, and only while forces are wanted.

    A box goes to whichever client is free, and by preference to the one that had it last, whose
    neighbour lists and wave functions still fit. The box of a client that has gone is given to the
    next. So is that of a client that is late, but that client is kept, and the first answer counts.
    """

    def __init__(self, name: str | None, port: int | None, host: str, timeout: float) -> None:
        self._timeout, self._process = timeout, os.getpid()
        self._log: Callable[[str], None] = lambda _: None
        self._watcher: Callable[[bool], None] = lambda _: None
        self.listener = Listener(name, port, host, self._tell)
        self._selector = selectors.DefaultSelector()
        for each in self.listener.sockets:
            self._selector.register(each, selectors.EVENT_READ)
        self._clients: list[Connection] = []
        self._numbers, self._has_served, self._is_waiting = count(1), False, False
        # The state of one call of `compute`:
        self._jobs: list[Job] = []
        self._open: dict[int, None] = {}  # the boxes that wait for a client, in order
        self._unanswered = 0

    def close(self) -> None:
        if os.getpid() == self._process:  # A forked child must leave the clients alone.
            self._accept()  # Those who still wait to be let in are told to stop too.
            for client in self._clients:
                client.close()
            self._clients = []
            self._selector.close()
            self.listener.close()

    @contextmanager
    def watched(
        self, log: Callable[[str], None], watcher: Callable[[bool], None]
    ) -> Iterator[None]:
        """Within the block, `log` gets all news of the clients.

        The `watcher` is called whenever all clients are silent for a moment, and learns whether
        none is left at work. It may raise an exception to end the wait.
        """
        before, self._log, self._watcher = (self._log, self._watcher), log, watcher
        try:
            yield
        finally:
            self._log, self._watcher = before

    def compute(self, boxes: np.ndarray, vetting: Vetting) -> list[Answer]:
        """Returns the answer for each of the boxes `[box, atom, 3]`, however long that takes."""
        if not self.listener.sockets:
            raise InputError("the socket server has been closed")
        self._jobs = [Job(number, vetting.cell, box) for number, box in enumerate(boxes)]
        self._open, self._unanswered = dict.fromkeys(range(len(boxes))), len(boxes)
        usual = {client: client.boxes[::-1] for client in self._clients}
        for client in self._clients:
            client.boxes = []
        while self._unanswered:
            for client in [each for each in self._clients if each.job is None]:
                if job := self._next_job(client, usual.get(client, []), vetting):
                    client.begin(job)
                    self._advance(client, vetting)
            events = self._selector.select(_POLL)
            for key, _ in events:
                if key.data:
                    self._advance(key.data, vetting)
                else:
                    self._accept()
            self._reopen_late_boxes()
            if not events:
                self._wait()
        return [job.answer for job in self._jobs if job.answer]

    def _tell(self, text: str) -> None:
        logging.getLogger("torchcav").warning(text)
        self._log(text)

    def _accept(self) -> None:
        for listening in self.listener.sockets:
            with suppress(BlockingIOError, ConnectionError):
                while True:
                    self._admit(*listening.accept())

    def _admit(self, stream: socket.socket, address: Any) -> None:
        origin = f" from {address[0]}" if isinstance(address, tuple) else ""
        client = Connection(stream, f"client {next(self._numbers)}{origin}")
        self._clients.append(client)
        self._selector.register(stream, selectors.EVENT_READ, client)

    def _next_job(self, client: Connection, usual: list[int], vetting: Vetting) -> Job | None:
        if client.passed is not vetting:
            return Job(0, vetting.cell, vetting.positions)
        while usual:
            if (number := usual.pop()) in self._open:
                del self._open[number]
                return self._jobs[number]
        return self._jobs[self._open.popitem()[0]] if self._open else None

    def _is_wanted(self, job: Job | None) -> bool:
        """Whether this is a box of the present call, to which nobody has answered yet."""
        return job is not None and not job.answer and job in self._jobs[job.number : job.number + 1]

    def _advance(self, client: Connection, vetting: Vetting) -> None:
        """Carries on the dialogue with a client, and deals with its answer or its failure."""
        job, was_sending = client.job, self._selector.get_key(client.stream).events
        try:
            answer = client.advance()
            if answer and job and job.positions is vetting.positions:
                self._vet(client, answer, vetting)
        except OSError:
            return self._lose(client, vetting)
        except ClientError as error:
            return self._dismiss(client, str(error))
        events = selectors.EVENT_READ | selectors.EVENT_WRITE * client.has_unsent
        if events != was_sending:
            self._selector.modify(client.stream, events, client)
        if answer and job and self._is_wanted(job):
            if not answer.is_finite():
                raise BlowUpError(
                    f"{client.name} returned an energy or a force that is not finite, for box "
                    f"{job.number + 1} of the {len(self._jobs)} in the batch. Atoms may have come "
                    "too close; a shorter time step may help."
                )
            job.answer, self._unanswered = answer, self._unanswered - 1
            self._open.pop(job.number, None)
            client.boxes.append(job.number)
            if self._is_waiting:
                self._is_waiting = False
                self._tell(f"Going on with {client.name}.")

    def _vet(self, client: Connection, answer: Answer, vetting: Vetting) -> None:
        try:
            vetting.judge(client.name, answer)
        except InputError:
            self._remove(client)
            raise
        client.passed, self._has_served = vetting, True
        self._log(f"{client.name.capitalize()} has joined.")

    def _remove(self, client: Connection) -> None:
        self._selector.unregister(client.stream)
        self._clients.remove(client)
        client.close()
        if client.job and self._is_wanted(client.job):
            self._open[client.job.number] = None

    def _lose(self, client: Connection, vetting: Vetting) -> None:
        if client.has_spoken and client.passed is None:
            return self._dismiss(
                client,
                "ended on its first box. Its own output should say why. Check that it has the "
                f"{len(vetting.positions)} atoms of a box, in the same order",
            )
        self._remove(client)
        if client.has_spoken:
            left = sum(each.passed is vetting for each in self._clients)
            self._tell(f"{client.name.capitalize()} has gone. Clients left: {left}.")

    def _dismiss(self, client: Connection, reason: str) -> None:
        """Sends a useless client away. That is an error if no other has shown any promise."""
        self._remove(client)
        self._accept()
        text = f"{client.name} on {self.listener.place} {reason.removesuffix('.')}."
        if not (self._has_served or self._clients):
            raise InputError(text)
        self._tell(f"{text[0].upper()}{text[1:]} It is left out.")

    def _reopen_late_boxes(self) -> None:
        now = time.monotonic()
        for client in self._clients:
            allowed = max(self._timeout, _SLOWER * client.seconds)
            if client.job and not client.is_late and now - client.begun > allowed:
                client.is_late = True
                if self._is_wanted(client.job):
                    self._open[client.job.number] = None
                    self._tell(
                        f"{client.name.capitalize()} has not answered for {allowed:.3g} s, so its "
                        "box is offered to the others too."
                    )

    def _wait(self) -> None:
        is_stalled = all(client.is_late for client in self._clients)
        if is_stalled and not self._is_waiting:
            self._is_waiting = True
            self._tell(f"Waiting for a client on {self.listener.place}.")
        self._watcher(is_stalled)
