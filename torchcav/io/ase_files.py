"""Reads structures, and whatever values come with them, through ASE."""

import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
from ase import Atoms
from ase.io.extxyz import key_val_str_to_dict, parse_properties

from torchcav.errors import InputError
from torchcav.io.files import decode, read_bytes
from torchcav.units import e_exponents

_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_GEOMETRY_KEYS = {key.casefold(): key for key in ("Lattice", "Properties", "pbc")}


class Record(NamedTuple):
    """A structure, its values by key, and where in which file it stands."""

    atoms: Atoms
    values: dict[str, Any]
    place: str


def read_records(
    path: Path, file_format: str | None = None, columns: str | None = None
) -> list[Record]:
    """`columns` are the Properties of an XYZ file that names none."""
    name = path.name.casefold()
    if file_format in ("xyz", "extxyz") or (
        file_format is None and name.removesuffix(".gz").endswith((".xyz", ".extxyz"))
    ):
        content = read_bytes(path)
        try:
            content = gzip.decompress(content) if name.endswith(".gz") else content
        except Exception as error:  # gzip and zlib raise three kinds
            raise InputError(f"cannot decompress {path}: {error}") from None
        records = list(_xyz(decode(content, path), str(path), columns))
    elif columns:
        raise InputError(f"{path}: columns applies only to XYZ files")
    else:
        records = _other(path, file_format)
    if not records:
        raise InputError(f"{path} holds no structure")
    return records


def _values(atoms: Atoms) -> dict[str, Any]:
    """ASE moves the keys that it knows into a calculator."""
    arrays = {k: v for k, v in atoms.arrays.items() if k not in ("numbers", "positions")}
    return atoms.info.get("data", {}) | atoms.info | arrays | getattr(atoms.calc, "results", {})


def _other(path: Path, file_format: str | None) -> list[Record]:
    if not path.is_file():
        read_bytes(path)  # names the cause
    database = file_format in ("db", "json") or path.suffix in (".db", ".json")
    try:
        if database:
            from ase.db import connect

            rows = connect(path.absolute(), file_format or "extract_from_name").select()
            found = [row.toatoms(add_additional_information=True) for row in rows]
            for atoms in found:
                atoms.info |= atoms.info.pop("key_value_pairs", {})
        else:
            found = ase.io.read(path.absolute(), ":", file_format, do_not_split_by_at_sign=True)
    except Exception as error:  # each of ASE's readers fails in its own way
        raise InputError(
            f"ASE cannot read {path} ({type(error).__name__}: {error}). If its name does not "
            "show the format, state file_format."
        ) from None
    return [Record(a, _values(a), f"{path}, frame {n}") for n, a in enumerate(found, 1)]


def _xyz(text: str, origin: str, columns: str | None) -> Iterator[Record]:
    """Frames are cut here, since ASE would stop at a blank line and drop surplus columns."""
    lines, start = text.rstrip().split("\n"), 0
    while start < len(lines):
        if not lines[start].strip():
            start += 1
            continue
        place = f"{origin}, line {start + 1}"
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", lines[start]):
            raise InputError(f"{place}: expected a number of atoms, got {lines[start][:60]!r}")
        stop = start + 2 + int(lines[start])
        if stop > len(lines):
            raise InputError(f"{place}: the file ends within this frame of {lines[start]} atoms")
        try:
            yield Record(*_frame(lines[start:stop], start + 1, columns), place)
        except InputError as error:
            raise InputError(f"{origin}, {error}") from None
        except Exception as error:  # ASE's parser raises many kinds
            raise InputError(
                f"{place}: this frame is not valid extended XYZ ({type(error).__name__}: {error})"
            ) from None
        start = stop


def _frame(lines: list[str], first: int, columns: str | None) -> tuple[Atoms, dict[str, Any]]:
    # ASE gets the geometry's keys alone: it fails on a label that it knows in a form it does not.
    comment = re.sub(r"(?i)\b(lattice|properties|pbc)(?=\s*=)", _spelled, lines[1])
    comment = re.sub(r'Lattice\s*=\s*"[^"]*"', lambda x: e_exponents(x[0]), comment)
    header = key_val_str_to_dict(comment) if "=" in comment else {}
    geometry = {key: header.pop(key) for key in _GEOMETRY_KEYS.values() if key in header}
    if columns and geometry.get("Properties", columns) != columns:
        raise InputError(f"line {first + 1}: its Properties differ from the columns that are given")
    layout = geometry.setdefault("Properties", columns or _PLAIN_COLUMNS)
    properties, _, _, converters = parse_properties(layout)
    if "pos" not in properties and "positions" not in properties:
        raise InputError(f"line {first + 1}: there is no column 'pos' in {layout}")
    for number, line in enumerate(lines[2:], first + 2):
        if len(line.split()) != len(converters):
            raise InputError(
                f"line {number}: there are {len(line.split())} columns, but {layout} makes "
                f"{len(converters)}. If the file does not name its columns, state them, as in "
                f'columns = "{_PLAIN_COLUMNS}:born:R:9".'
            )
    body = e_exponents("\n".join((lines[0], "-", *lines[2:], "")))
    atoms = ase.io.read(io.StringIO(body), 0, "extxyz", properties_parser=lambda _: geometry)
    return atoms, header | _values(atoms)


def _spelled(word: re.Match[str]) -> str:
    return _GEOMETRY_KEYS[word[0].casefold()]
