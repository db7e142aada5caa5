"""Opens the Unix socket or the TCP port on which clients of i-PI's protocol connect."""

import errno
import os
import socket
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from torchcav.errors import InputError

UNIX_PREFIX = "/tmp/ipi_"  # Clients put this before the name, whatever TMPDIR says.
_LONGEST_PATH = 103  # bytes, on macOS; Linux allows 107
_BACKLOG = 4096


def check_address(name: object, port: object) -> None:
    """Refuses anything but the name of a Unix socket or the number of a port."""
    if (name is None) == (port is None):
        raise InputError("give exactly one of name, for a Unix socket, and port")
    if port is not None and not (type(port) is int and 0 <= port < 2**16):
        raise InputError(f"port must be a whole number from 0 to 65535, got {port!r}")
    if name is None:
        return
    if not isinstance(name, str) or not name.isprintable() or name.split() != [name] or "/" in name:
        raise InputError(
            f"name must be one word with no slash, got {name!r}. Clients put {UNIX_PREFIX} before "
            "it, and so does torchcav."
        )
    if len(os.fsencode(UNIX_PREFIX + name)) > _LONGEST_PATH:
        raise InputError(f"name can have at most {_LONGEST_PATH - len(UNIX_PREFIX)} bytes")


class Listener:
    """Listens on the Unix socket of this `name`, or else on a `port` of the `host`.

    Attributes:
        sockets: the listening sockets. A host may have one for IPv4 and one for IPv6.
        port: the number of the port, which the system chooses if 0 was asked for.
        place: the address, for a message.
    """

    def __init__(
        self, name: str | None, port: int | None, host: str, tell: Callable[[str], None]
    ) -> None:
        self.sockets: list[socket.socket] = []
        self.port, self._file = port, None
        try:
            if name is None:
                self._on_port(host)
                self.place = f"port {self.port} of {host}"
            else:
                self._on_file(path := Path(UNIX_PREFIX + name), tell)
                self._file, self.place = (path, path.lstat().st_ino), str(path)
            for each in self.sockets:
                each.setblocking(False)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        """Stops listening, and removes the socket's file unless another has taken its place."""
        with suppress(OSError):
            if self._file and self._file[0].lstat().st_ino == self._file[1]:
                self._file[0].unlink()
        for each in self.sockets:
            each.close()
        self.sockets, self._file = [], None

    def _on_file(self, path: Path, tell: Callable[[str], None]) -> None:
        if not hasattr(socket, "AF_UNIX"):
            raise InputError("this system has no Unix sockets, so give socket.port")
        try:
            if os.path.lexists(path):
                _expect_stale(path)
                path.unlink()
                tell(f"Removed {path}, which a server that was killed had left behind.")
            self.sockets.append(socket.socket(socket.AF_UNIX))
            self.sockets[0].bind(str(path))
            self.sockets[0].listen(_BACKLOG)
        except OSError as error:
            raise InputError(
                f"cannot make the socket {path}: {error.strerror}. Choose another socket.name, "
                "and give the clients the same."
            ) from None

    def _on_port(self, host: str) -> None:
        """Listens on every address of the host, since a client tries only the first it finds."""
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError) as error:
            raise InputError(f"socket.host: {host!r} is unknown ({error})") from None
        asked, problem = self.port, None
        for family, address in sorted({(entry[0], entry[4][0]) for entry in found}):
            try:
                where = address, self.port or 0
                self.sockets.append(socket.create_server(where, family=family, backlog=_BACKLOG))
                self.port = self.sockets[0].getsockname()[1]
            except OSError as error:
                if error.errno == errno.EADDRINUSE and asked:
                    raise InputError(
                        f"port {asked} of {host} is taken by another program. Choose another "
                        "socket.port, and give the clients the same."
                    ) from None
                problem = error  # IPv6 is often switched off.
        if not self.sockets:
            raise InputError(f"cannot listen on port {asked} of {host}: {problem}")


def _expect_stale(path: Path) -> None:
    """Refuses a file that is no socket, or that a server still holds.

    A datagram socket cannot join a stream server, and its error tells whether there is one. So a
    server that is running notices nothing.
    """
    other = "Choose another socket.name, and give the clients the same."
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise InputError(f"{path} exists, and is no socket. {other}")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        code = probe.connect_ex(str(path))
    if code in (errno.EACCES, errno.EPERM):
        raise InputError(f"{path} belongs to another user. {other}")
    if code != errno.ECONNREFUSED:
        raise InputError(f"another server is listening on {path}. {other}")
