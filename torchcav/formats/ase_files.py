"""Reads structures, and whatever values come with them, through ASE."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.extxyz import REV_PROPERTY_NAME_MAP, key_val_str_to_dict, parse_properties

from torchcav.errors import InputError
from torchcav.formats.atom_labels import elements_of_labels, isotope_mass
from torchcav.formats.files import decode, read_bytes
from torchcav.units import e_exponents

_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_GEOMETRY_KEYS = {key.casefold(): key for key in ("Lattice", "Properties", "pbc")}
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# In a comment line, a word runs on through quotes and brackets.
_WORD = r"""(?>\\.|"(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[[^\]]*\]|[^\s=])++"""
_ENTRY = re.compile(rf"({_WORD})(?:\s*=\s*({_WORD}))?")


class Record(NamedTuple):
    """A structure, its values by key, and where in which file it stands."""

    atoms: Atoms
    values: dict[str, Any]
    place: str


def read_records(
    path: Path,
    file_format: str | None = None,
    columns: str | None = None,
    keys: Collection[str] = (),
) -> list[Record]:
    """All frames of a file.

    Args:
        columns: the Properties of an XYZ file that names none.
        keys: those that the caller will use. A frame with two values for one of them is refused.
    """
    name, packed = path.name.casefold(), path.suffix.casefold()
    if packed in _DECOMPRESS:
        name = name.removesuffix(packed)
    if file_format in ("xyz", "extxyz") or (
        file_format is None and name.endswith((".xyz", ".extxyz"))
    ):
        content = read_bytes(path)
        try:
            content = _DECOMPRESS.get(packed, bytes)(content)
        except Exception as error:  # each method raises several kinds
            raise InputError(f"cannot decompress {path}: {error}") from None
        records = list(_xyz(decode(content, path), str(path), columns, keys))
    elif columns:
        raise InputError(f"{path}: columns applies only to XYZ files")
    else:
        records = _other(path, file_format, keys)
    if not records:
        raise InputError(f"{path} holds no structure")
    return records


def _values(atoms: Atoms, keys: Collection[str], place: str) -> dict[str, Any]:
    """From all places where ASE keeps them. It moves the keys that it knows into a calculator."""
    arrays = {k: v for k, v in atoms.arrays.items() if k not in ("numbers", "positions")}
    data, results = atoms.info.get("data"), getattr(atoms.calc, "results", {})
    values: dict[str, Any] = {}
    for table in (data if isinstance(data, dict) else {}, atoms.info, arrays, results):
        for key in values.keys() & table.keys() & set(keys):
            if not np.array_equal(values[key], table[key]):
                raise _given_twice(place, key)
        values |= table
    return values


def _given_twice(place: str, key: str) -> InputError:
    return InputError(f"{place}: '{key}' is given twice, with different values. Remove one.")


def _other(path: Path, file_format: str | None, keys: Collection[str]) -> list[Record]:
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
        if isinstance(error, KeyError) and re.fullmatch(r"'(D|T|[A-Z][a-z]?\d+|\d+)'", str(error)):
            raise InputError(
                f"{path}: for ASE's reader of this format, the label {error} is not an element. "
                "Write the symbols of the elements."
            ) from None
        raise InputError(
            f"ASE cannot read {path} ({type(error).__name__}: {error}). If its name does not "
            "show the format, state file_format."
        ) from None
    places = [f"{path}, frame {n + 1}" for n in range(len(found))]
    return [Record(a, _values(a, keys, at), at) for a, at in zip(found, places, strict=True)]


def _xyz(text: str, origin: str, columns: str | None, keys: Collection[str]) -> Iterator[Record]:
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
            yield Record(*_frame(lines[start:stop], start + 1, columns, keys), place)
        except InputError as error:
            raise InputError(f"{origin}, {error}") from None
        except Exception as error:  # ASE's parser raises many kinds
            raise InputError(
                f"{place}: this frame is not valid extended XYZ ({type(error).__name__}: {error})"
            ) from None
        start = stop


def _frame(
    lines: list[str], first: int, columns: str | None, keys: Collection[str]
) -> tuple[Atoms, dict[str, Any]]:
    # ASE gets the geometry's keys alone: it fails on a label that it knows in a form it does not.
    comment = re.sub(r"(?i)\b(lattice|properties|pbc)(?=\s*=)", _spelled, lines[1])
    comment = re.sub(r'Lattice\s*=\s*"[^"]*"', lambda x: e_exponents(x[0]), comment)
    _check_repeats(comment, {*keys, *_GEOMETRY_KEYS.values()}, f"line {first + 1}")
    header = key_val_str_to_dict(comment) if "=" in comment else {}
    geometry = {key: header.pop(key) for key in _GEOMETRY_KEYS.values() if key in header}
    if columns and geometry.get("Properties", columns) != columns:
        raise InputError(f"line {first + 1}: its Properties differ from the columns that are given")
    layout = geometry.setdefault("Properties", columns or _PLAIN_COLUMNS)
    names = [REV_PROPERTY_NAME_MAP.get(name, name) for name in layout.split(":")[::3]]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"line {first + 1}: the column '{twice[0]}' is given twice in {layout}")
    properties, _, _, converters = parse_properties(layout)
    if "positions" not in names:
        raise InputError(f"line {first + 1}: there is no column 'pos' in {layout}")
    if "numbers" not in names and "symbols" not in names:
        raise InputError(f"line {first + 1}: there is no column 'species' or 'Z' in {layout}")
    rows = [line.split() for line in lines[2:]]
    for number, row in enumerate(rows, first + 2):
        if len(row) != len(converters):
            raise InputError(
                f"line {number}: there are {len(row)} columns, but {layout} makes "
                f"{len(converters)}. If the file does not name its columns, state them, as in "
                f'columns = "{_PLAIN_COLUMNS}:born:R:9".'
            )
    named_by = names.index("numbers" if "numbers" in names else "symbols")
    column = sum(width for _, width in list(properties.values())[:named_by])
    labels = [row[column] for row in rows]
    if "numbers" in names:
        if wrong := [x for x in labels if not (x.isdecimal() and int(x) < len(chemical_symbols))]:
            raise InputError(f"line {first}: Z = {wrong[0]} is not an element")
    else:
        try:
            elements = elements_of_labels(labels)
        except InputError as error:
            raise InputError(f"line {first}: {error}") from None
        for row in rows:
            row[column] = elements[row[column]]
        geometry["Properties"] = re.sub(r"\b(species|symbols):I:", r"\1:S:", layout)
    body = e_exponents("\n".join((lines[0], "-", *map(" ".join, rows), "")))
    atoms = ase.io.read(io.StringIO(body), 0, "extxyz", properties_parser=lambda _: geometry)
    isotopes = {label: isotope_mass(label) for label in set(labels)}
    if any(isotopes.values()) and not atoms.has("masses"):
        atoms.set_masses([isotopes[label] for label in labels])  # None is the element's usual one
    atoms.info |= header
    return atoms, _values(atoms, keys, f"line {first + 1}")


def _check_repeats(comment: str, keys: Collection[str], place: str) -> None:
    """ASE would keep the last value of a key."""
    seen: dict[str, list[str]] = {}
    for name, value in _ENTRY.findall(comment):
        key, words = name.strip("\"'"), re.findall(r"""[^\s,"'{}\[\]]+""", value)
        if words and key in keys and seen.setdefault(key, words) != words:
            raise _given_twice(place, key)


def _spelled(word: re.Match[str]) -> str:
    return _GEOMETRY_KEYS[word[0].casefold()]
