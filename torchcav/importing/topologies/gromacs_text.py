"""Preprocesses a GROMACS topology, and splits it into the rows of its sections."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchcav.formats.text import Place, numbered_lines

_DEEPEST = 20
_WORD = re.compile(r"\w+")


class Row(NamedTuple):
    """One line of data, and the name of its section in lower case."""

    section: str
    place: Place
    words: list[str]

    def need(self, count: int) -> list[str]:
        """Returns the first `count` words, which must exist."""
        if len(self.words) < count:
            self.place.fail(f"a line of [ {self.section} ] needs at least {count} values")
        return self.words[:count]

    def numbers(self, first: int) -> list[float]:
        """Returns the numbers from the word `first` on."""
        return [self.place.number(word) for word in self.words[first:]]


def rows_of(path: Path, defines: Mapping[str, str]) -> Iterator[Row]:
    """Yields the rows of a topology and of all files that it includes.

    As in GROMACS, any text before the first section is a comment.
    """
    section = ""
    for place, line in _preprocessed(path, dict(defines), 0):
        if line.startswith("["):
            if not (found := re.fullmatch(r"\[\s*([\w-]+)\s*\]", line)):
                place.fail("expected the name of a section, as in [ atoms ]")
            section = found[1].casefold().replace("-", "_").replace("dummies", "virtual_sites")
        elif section:
            yield Row(section, place, line.split())


def _statements(path: Path) -> Iterator[tuple[Place, str]]:
    """Yields each line without its comment, joined with those that a backslash continues it to."""
    begun: tuple[Place, str] | None = None
    for place, line in (*numbered_lines(path), (Place(path, 0), "")):
        place, line = (begun[0], f"{begun[1]} {line}") if begun else (place, line)
        begun = (place, line.rstrip()[:-1]) if line.rstrip().endswith("\\") else None
        if not begun and (text := line.partition(";")[0].strip()):
            yield place, text


def _preprocessed(path: Path, defines: dict[str, str], depth: int) -> Iterator[tuple[Place, str]]:
    conditions: list[tuple[Place, bool]] = []
    for place, line in _statements(path):
        active = all(holds for _, holds in conditions)
        if not line.startswith("#"):
            if active and (text := _WORD.sub(lambda x: defines.get(x[0], x[0]), line).strip()):
                yield place, text
            continue
        command, name, value = [*line[1:].split(None, 2), "", "", ""][:3]
        if command in ("ifdef", "ifndef", "define", "undef", "include") and not name:
            place.fail(f"#{command} needs a name")
        if command in ("ifdef", "ifndef"):
            conditions.append((place, (name in defines) == (command == "ifdef")))
        elif command in ("else", "endif"):
            if not conditions:
                place.fail(f"#{command} has no #ifdef before it")
            opened, held = conditions.pop()
            conditions += [(opened, not held)] * (command == "else")
        elif not active:
            continue
        elif command == "define":
            defines[name] = value
        elif command == "undef":
            defines.pop(name, None)
        elif command == "include":
            if depth > _DEEPEST:
                place.fail("the files include each other in a circle")
            included = _included(place, line.partition("include")[2].strip(' \t"<>'))
            yield from _preprocessed(included, defines, depth + 1)
        elif command == "error":
            place.fail(f"the topology stops with {line[:200]}")
        else:
            place.fail(f"GROMACS has no directive #{command[:40]}. A comment begins with ;")
    if conditions:
        conditions[-1][0].fail("this condition has no #endif")


def _included(place: Place, name: str) -> Path:
    """Finds a file beside the one that names it, or else among GROMACS's own force fields."""
    folders = [place.path.parent]
    folders += [Path(x) for x in os.environ.get("GMXLIB", "").split(os.pathsep) if x]
    folders += [Path(data, "top") for data in [os.environ.get("GMXDATA")] if data]
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d")))
    folders += [Path(program).resolve().parents[1] / "share/gromacs/top" for program in programs]
    for folder in folders:
        if os.path.isfile(folder / name):  # noqa: PTH113, since it takes any name without an error
            return folder / name
    place.fail(
        f"there is no file {name[:200]!r} in {' or '.join(map(str, folders))}. If it is one of "
        "GROMACS's force fields, set GMXLIB to the folder that holds them, or give the single file "
        "that gmx grompp -pp writes."
    )
