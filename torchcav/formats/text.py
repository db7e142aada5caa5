"""Lines and numbers of other programs' input files, which know where they stand."""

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
    path: Path
    line: int

    def __str__(self) -> str:
        return f"{self.path}, line {self.line}"

    def fail(self, message: str) -> NoReturn:
        raise InputError(f"{self}: {message}")

    def refuse(self, what: str, advice: str = "") -> NoReturn:
        reason = "and leaving it out would change the physics."
        self.fail(f"{what} is not supported, {reason} {advice}".strip())

    def number(self, word: str) -> float:
        """Also with Fortran's D for the exponent."""
        text = word.strip().replace("−", "-")
        value = float(e_exponents(text)) if _NUMBER.fullmatch(text) else math.nan
        if not abs(value) < 1e30:
            comma = " Write a decimal point." if re.fullmatch(r"[-+]?\d+,\d+", text) else ""
            self.fail(f"expected a number, got {word[:40]!r}.{comma}")
        return value

    def whole(self, word: str, least: int = 1, most: int = 10**9) -> int:
        value = self.number(word)
        if value != round(value) or not least <= value <= most:
            self.fail(f"expected a whole number from {least} to {most}, got {word[:40]!r}")
        return round(value)

    def file(self, name: str, folder: Path) -> Path:
        """The ordinary file that this line names."""
        try:
            path = folder / Path(name).expanduser()
            if path.is_file():
                return path
        except (OSError, ValueError, RuntimeError):
            pass
        self.fail(f"there is no file {name[:200]!r} in {folder}")


def numbered_lines(path: Path) -> list[tuple[Place, str]]:
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path} is larger than the limit of 2 GiB")
    lines = read_text(path).split("\n")
    return [(Place(path, number), line) for number, line in enumerate(lines, 1)]
