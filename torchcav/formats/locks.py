"""Ensures that only one process writes to a folder, on any file system.

The writer takes an `flock` on `.lock`, which the system releases when the process dies. Many
cluster file systems have no such locks, or honour them only within one machine. So the writer also
holds a lease: a file that names the process, and that it changes every second as a heartbeat. The
lease of the filelock package will not do, because it replaces a dead writer's file by an atomic
exchange of names, which such file systems need not offer.
"""

import logging
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

from torchcav.errors import InputError

LOCK_FILE, LEASE_FILE = ".lock", ".lease"
_BEAT = 1.0  # seconds between two heartbeats
_PATIENCE = 30.0  # seconds without a heartbeat, after which a writer counts as dead

_leases: dict[Path, bytes] = {}  # the signature of each lease of this process, by folder


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Creates the folder, and keeps other writers out of it until the block ends."""
    folder = folder.absolute()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            stack.enter_context(_locked(folder / LOCK_FILE))
            stack.enter_context(_leased(folder / LEASE_FILE))
        except OSError as error:
            raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
        yield


def expect_lease(folder: Path) -> None:
    """Raises an `OSError` if this process took a lease on the folder and has lost it.

    This stops a writer that was taken for dead, such as a suspended job, before it writes again.
    """
    signature = _leases.get(folder.absolute())
    if signature and not (_read(folder / LEASE_FILE) or b"").startswith(signature):
        raise OSError(f"another process has taken over the folder, or {LEASE_FILE} was deleted")


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Holds an `flock`, if the file system has them."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    refusal = InputError(
        f"another process is writing to {path.parent}. If you are sure that it has ended, as "
        f"when its machine has crashed, delete {path}."
    )
    with path.open("ab") as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise refusal from None
        except OSError:  # ENOSYS, ENOLCK, EOPNOTSUPP, or 524 on a Cray
            # Without flock, an older torchcav names its process in this file and takes no lease.
            pid, _, rest = (_read(path) or b"").decode(errors="replace").partition("\n")
            if rest.replace("?", "\n").startswith(f"{socket.gethostname()}\n") and _may_live(pid):
                raise refusal from None
        try:
            yield
        finally:
            with suppress(OSError):  # Closing is not enough while a forked child has the file.
                fcntl.flock(file.fileno(), fcntl.LOCK_UN)


@contextmanager
def _leased(path: Path) -> Iterator[None]:
    """Holds the lease file, and keeps up its heartbeat from a thread."""
    signature = f"{os.getpid()}\n{_machine()}\n{uuid.uuid4().hex}\n".encode()
    while True:
        try:
            with path.open("xb") as file:
                file.write(signature)
            break
        except FileExistsError:
            _remove_if_dead(path)
    _leases[path.parent], done = signature, threading.Event()
    heart = threading.Thread(target=_beat, args=(path, signature, done), daemon=True)
    try:
        heart.start()
        yield
    finally:
        done.set()
        del _leases[path.parent]
        heart.join()
        with suppress(OSError):
            if path.read_bytes().startswith(signature):
                path.unlink()


def _beat(path: Path, signature: bytes, done: threading.Event) -> None:
    """Appends a count to the lease at each heartbeat, until `done` is set.

    A time stamp would not do, since the clocks of two machines need not agree.
    """
    for number in count():
        if done.wait(_BEAT):
            return
        with suppress(OSError), path.open("rb+", buffering=0) as file:
            if file.read(len(signature)) == signature:
                file.write(b"%d\n" % number)


def _remove_if_dead(path: Path) -> None:
    """Deletes another writer's lease if it is dead, and refuses the folder at a heartbeat."""
    seen, begun, told = _read(path), time.monotonic(), False
    pid, machine, *_ = *(seen or b"").decode(errors="replace").split("\n"), ""
    writer = f"process {pid} on {machine.partition(' ')[0]}" if machine else "just begun"
    patience = _PATIENCE if seen else _BEAT  # An empty lease was never signed.
    while (machine != _machine() or _may_live(pid)) and time.monotonic() - begun < patience:
        if not told and time.monotonic() - begun > 3 * _BEAT:
            told = True
            logging.getLogger("torchcav").warning(
                f"The last writer of {path.parent} ({writer}) shows no sign of life. Its work is "
                f"taken over if that lasts for {_PATIENCE:.0f} s."
            )
        time.sleep(_BEAT / 5)
        if _read(path) != seen:
            break
    if (now := _read(path)) == seen:
        path.unlink(missing_ok=True)
    elif now is not None:
        raise InputError(f"another process is writing to {path.parent} ({writer})")


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None


def _machine() -> str:
    """Returns the host name and, on Linux, the PID namespace.

    Containers may share the name of their host, and yet not see each other's processes.
    """
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _may_live(pid: str) -> bool:
    """Returns False only if this machine certainly has no process with this id."""
    if os.name == "posix":
        try:
            os.kill(int(pid), 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, ValueError, OverflowError):
            return False
        except PermissionError:  # The process belongs to another user.
            pass
    return True
