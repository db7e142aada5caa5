"""Reads the lines and numbers of input files, so that each error names its file and line."""

import gzip
import io
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple, NoReturn

from torchcav.errors import InputError
from torchcav.formats.files import decode, read_bytes
from torchcav.units import NUMBER, e_exponents

_NUMBER = re.compile(NUMBER, re.ASCII)
_LARGEST_FILE = 2**31
_GZIP = b"\x1f\x8b"  # the first bytes of such a file


class Place(NamedTuple):
    """A line of an input file, counted from 1. Its methods raise errors that name the line."""

    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    def fail(self, message: str) -> NoReturn:
        """Raises an `InputError` about this line."""
        raise InputError(f"{self}: {message}")

    def refuse(self, what: str, advice: str) -> NoReturn:
        """Raises an `InputError` which says that `what` is not supported, and what to do."""
        self.fail(f"{what} is not supported. {advice}")

    def number(self, word: str) -> float:
        """Parses a finite number. Its exponent may be written with Fortran's D, as in 1.5D-3."""
        text = word.strip().replace("−", "-")
        value = float(e_exponents(text)) if _NUMBER.fullmatch(text) else math.nan
        if not abs(value) < 1e30:
            comma = " Write a decimal point." if re.fullmatch(r"[-+]?\d+,\d+", text) else ""
            self.fail(f"expected a number, got {word[:40]!r}.{comma}")
        return value

    def whole(self, word: str, least: int = 1, most: int = 10**9) -> int:
        """Parses a whole number, which must lie between `least` and `most`, inclusive."""
        value = self.number(word)
        if value != round(value) or not least <= value <= most:
            self.fail(f"expected a whole number from {least} to {most}, got {word[:40]!r}")
        return round(value)

    def file(self, name: str, folder: Path) -> Path:
        """Returns the path of a regular file that this line names, relative to `folder`."""
        try:
            path = folder / Path(name).expanduser()
            if path.is_file():
                return path
        except (OSError, ValueError, RuntimeError):
            pass
        self.fail(f"there is no file {name[:200]!r} in {folder}")


def _unzipped(raw: bytes, path: Path) -> bytes:
    text = bytearray()
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while len(text) <= _LARGEST_FILE and (part := file.read(2**24)):
                text += part
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}") from None
    if len(text) > _LARGEST_FILE:
        raise InputError(f"{path} unpacks to more than the limit of 2 GiB")
    return bytes(text)


def numbered_lines(path: Path) -> list[tuple[Place, str]]:
    """Returns each line of a text file together with its place. It may be compressed by gzip."""
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of 2 GiB")
    raw = read_bytes(path)
    lines = decode(_unzipped(raw, path) if raw.startswith(_GZIP) else raw, path).split("\n")
    return [(Place(path, number), line) for number, line in enumerate(lines, 1)]
