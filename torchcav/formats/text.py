"""Reads the lines and numbers of input files, so that each error names its file and line."""

import math
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from torchcav.errors import InputError
from torchcav.formats.files import read_text
from torchcav.units import NUMBER, e_exponents

_NUMBER = re.compile(NUMBER, re.ASCII)
_LARGEST_FILE = 2**31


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


def numbered_lines(path: Path) -> list[tuple[Place, str]]:
    """Returns each line of a text file together with its place."""
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of 2 GiB")
    lines = read_text(path).split("\n")
    return [(Place(path, number), line) for number, line in enumerate(lines, 1)]
