"""Reads text in the common encodings, and replaces files atomically."""

import codecs
import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchcav.errors import InputError
from torchcav.formats.locks import expect_lease

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNSUPPORTED = errno.EOPNOTSUPP, errno.EINVAL, errno.ENOSYS, 524  # the last is Linux's ENOTSUPP


def read_bytes(path: Path) -> bytes:
    """Returns the content of a file, or raises an `InputError` that says why it cannot."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:  # a name with a null character
        raise InputError(f"cannot read {path!r}: {error}") from None


def read_text(path: Path) -> str:
    """Returns the text of a file, decoded as in `decode`."""
    return decode(read_bytes(path), path)


def decode(raw: bytes, path: Path) -> str:
    """Decodes UTF-8, or the encoding that a byte-order mark declares, to Unix line endings.

    `path` only names the file in error messages.
    """
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8. Save it as UTF-8.") from None
    if "\0" in text:
        raise InputError(f"{path} is binary, or UTF-16 with no byte-order mark. Save it as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def expect_absent(*paths: Path) -> None:
    """Raises an `InputError` if any of the paths exists."""
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists. Choose another name, or replace it with --overwrite.")


def sync(path: Path) -> None:
    """Returns once the file's data are on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_error(path: Path, error: Exception) -> OSError:
    """Turns a failed write into an `OSError` that names the file and the cause.

    A full disk is named first, because HDF5 buries that cause in a long message.
    """
    full = getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT) or "No space" in str(error)
    reason = getattr(error, "strerror", None) or str(error)
    result = OSError(
        f"cannot write {path}: {'the disk is full: ' * full}{reason[:200]}. What was stored before "
        "is intact."
    )
    result.errno = getattr(error, "errno", None)
    return result


def reserve(path: Path) -> None:
    """Allocates the holes of a sparse file, so that later writes cannot meet a full disk.

    It does nothing on a system that cannot allocate in advance.
    """
    if hasattr(os, "posix_fallocate"):
        with path.open("rb+") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields the path of a draft, which replaces `path` if the block raises no exception."""
    draft = path.with_name(path.name + ".draft")
    try:
        expect_lease(path.parent)  # Without the lease, the draft may be another writer's.
        try:
            yield draft
            sync(draft)
            expect_lease(path.parent)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


def write_picture(path: Path, figure: "Figure") -> None:
    """Saves a Matplotlib figure atomically, in the format that the suffix of `path` names."""
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].casefold())


def write_table(path: Path, names: Sequence[str], rows: np.ndarray, digits: int = 7) -> None:
    """Writes a CSV file atomically, with `names` as header and `digits` significant digits."""
    with replacing(path) as draft:
        header = ",".join(names)
        np.savetxt(draft, rows, f"%.{digits}g", ",", header=header, comments="", encoding="utf-8")


def write_whole(path: Path, content: bytes) -> None:
    """Writes bytes atomically: the file gets all of `content`, or stays as it was."""
    with replacing(path) as draft:
        draft.write_bytes(content)
