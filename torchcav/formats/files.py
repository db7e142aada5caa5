"""Reads files as people save them, and writes files whole or not at all."""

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
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError as error:  # a name with a null character
        raise InputError(f"cannot read {path!r}: {error}") from None


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def decode(raw: bytes, path: Path) -> str:
    """UTF-8, or whatever a byte-order mark declares. Any line endings."""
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
    if taken := [path for path in paths if path.exists()]:
        raise InputError(f"{taken[0]} exists. Choose another name, or replace it with --overwrite.")


def sync(path: Path) -> None:
    """Returns once the file's data are on the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def write_error(path: Path, error: Exception) -> OSError:
    """It says what the system refused. HDF5 buries that in its own message."""
    full = getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT) or "No space" in str(error)
    reason = getattr(error, "strerror", None) or str(error)
    result = OSError(
        f"cannot write {path}: {'the disk is full: ' * full}{reason[:200]}. What was stored before "
        "is intact."
    )
    result.errno = getattr(error, "errno", None)
    return result


def reserve(path: Path) -> None:
    """Fills the holes of a sparse file, where the system can, so that its disk cannot run out."""
    if hasattr(os, "posix_fallocate"):
        with path.open("rb+") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                if error.errno not in _UNSUPPORTED:
                    raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft, which replaces `path` if the block ends well."""
    draft = path.with_name(path.name + ".draft")
    try:
        expect_lease(path.parent)  # or else the draft may be another writer's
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
    with replacing(path) as draft:
        figure.savefig(draft, format=path.suffix[1:].casefold())


def write_table(path: Path, names: Sequence[str], rows: np.ndarray, digits: int = 7) -> None:
    """As CSV."""
    with replacing(path) as draft:
        header = ",".join(names)
        np.savetxt(draft, rows, f"%.{digits}g", ",", header=header, comments="", encoding="utf-8")


def write_whole(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)
