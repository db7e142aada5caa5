"""Reads atomic structures through ASE, with the energies, forces and other values they hold."""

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

from torchcav.errors import InputError, errors_at
from torchcav.formats.atom_labels import elements_of_labels, isotope_mass
from torchcav.formats.files import decode, read_bytes
from torchcav.formats.text import Place
from torchcav.units import e_exponents

_PLAIN_COLUMNS = "species:S:1:pos:R:3"
_GEOMETRY_KEYS = {key.casefold(): key for key in ("Lattice", "Properties", "pbc")}
_GEOMETRY_KEY = re.compile(r"(?i)\b(lattice|properties|pbc)(?=\s*=)")
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.decompress,
    ".bz2": bz2.decompress,
    ".xz": lzma.decompress,
}
# A key or a value in a comment line. Spaces within quotes or brackets do not end it.
_WORD = r"""(?>\\.|"(?:\\.|[^"\\])*"|'[^']*'|\{[^}]*\}|\[[^\]]*\]|[^\s=])++"""
_ENTRY = re.compile(rf"({_WORD})(?:\s*=\s*({_WORD}))?")


class Record(NamedTuple):
    """One frame of a structure file.

    Attributes:
        atoms: the structure, with lengths in angstrom.
        values: all other data of the frame by key, in the units of the file.
        place: the file and the line or frame number, for error messages.
    """

    atoms: Atoms
    values: dict[str, Any]
    place: str


def read_records(
    path: Path,
    file_format: str | None = None,
    columns: str | None = None,
    keys: Collection[str] = (),
) -> list[Record]:
    """Reads all frames of a structure file. An XYZ file may be compressed.

    Args:
        path: the file.
        file_format: ASE's name for the format. By default the name of the file decides.
        columns: the `Properties` string for an XYZ file that does not name its columns.
        keys: the keys that the caller will use. A frame with two different values for one of them
            is refused.
    """
    suffix = path.suffix.casefold()
    name = (path.stem if suffix in _DECOMPRESS else path.name).casefold()
    named_xyz = file_format is None and name.endswith((".xyz", ".extxyz"))
    if named_xyz or file_format in ("xyz", "extxyz"):
        content = read_bytes(path)
        try:
            content = _DECOMPRESS.get(suffix, bytes)(content)
        except Exception as error:  # Each decompressor raises its own exceptions.
            raise InputError(f"cannot decompress {path}: {error}") from None
        records = list(_xyz(decode(content, path), path, columns, keys))
    elif columns:
        raise InputError(f"{path}: columns applies only to XYZ files")
    else:
        records = _read_with_ase(path, file_format, keys)
    if not records:
        raise InputError(f"{path} holds no structure")
    return records


def _values(atoms: Atoms, keys: Collection[str], place: str) -> dict[str, Any]:
    """Collects a frame's values from its info, its arrays and its calculator's results."""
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


def _read_with_ase(path: Path, file_format: str | None, keys: Collection[str]) -> list[Record]:
    """Reads a file of any format other than XYZ, including ASE's databases."""
    if not path.is_file():
        read_bytes(path)  # This raises an error that says why.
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


def _xyz(text: str, path: Path, columns: str | None, keys: Collection[str]) -> Iterator[Record]:
    """Yields the frames of an XYZ file.

    ASE does not split the file, since it would stop at a blank line and drop surplus columns.
    """
    lines, start = text.rstrip().split("\n"), 0
    while start < len(lines):
        if not lines[start].strip():
            start += 1
            continue
        place = Place(path, start + 1)
        if not re.fullmatch(r"\s*[0-9]{1,9}\s*", lines[start]):
            place.fail(f"expected a number of atoms, got {lines[start][:60]!r}")
        stop = start + 2 + int(lines[start])
        if stop > len(lines):
            place.fail(f"the file ends within this frame of {lines[start]} atoms")
        try:
            yield _frame(lines[start:stop], place, columns, keys)
        except InputError:
            raise
        except Exception as error:  # ASE's parser raises many kinds of exception.
            place.fail(f"this frame is not valid extended XYZ ({type(error).__name__}: {error})")
        start = stop


def _frame(lines: list[str], place: Place, columns: str | None, keys: Collection[str]) -> Record:
    """Parses the lines of one XYZ frame, which begins at `place`.

    ASE's reader gets only the keys of the geometry, since it fails if a key that it knows, such as
    the stress, has an unexpected form. The other keys are added afterwards.
    """
    second = Place(place.path, place.line + 1)
    comment = _GEOMETRY_KEY.sub(lambda key: _GEOMETRY_KEYS[key[0].casefold()], lines[1])
    comment = re.sub(r'Lattice\s*=\s*"[^"]*"', lambda x: e_exponents(x[0]), comment)
    _check_repeats(comment, {*keys, *_GEOMETRY_KEYS.values()}, str(second))
    header = key_val_str_to_dict(comment) if "=" in comment else {}
    geometry = {key: header.pop(key) for key in _GEOMETRY_KEYS.values() if key in header}
    if columns and geometry.get("Properties", columns) != columns:
        second.fail("its Properties differ from the columns that are given")
    layout = geometry.setdefault("Properties", columns or _PLAIN_COLUMNS)
    names = [REV_PROPERTY_NAME_MAP.get(name, name) for name in layout.split(":")[::3]]
    if twice := [name for name in names if names.count(name) > 1]:
        second.fail(f"the column '{twice[0]}' is given twice in {layout}")
    properties, _, _, converters = parse_properties(layout)
    if "positions" not in names:
        second.fail(f"there is no column 'pos' in {layout}")
    if "numbers" not in names and "symbols" not in names:
        second.fail(f"there is no column 'species' or 'Z' in {layout}")
    rows = [line.split() for line in lines[2:]]
    for number, row in enumerate(rows, place.line + 2):
        if len(row) != len(converters):
            Place(place.path, number).fail(
                f"there are {len(row)} columns, but {layout} makes "
                f"{len(converters)}. If the file does not name its columns, state them, as in "
                f'columns = "{_PLAIN_COLUMNS}:born:R:9".'
            )
    named_by = names.index("numbers" if "numbers" in names else "symbols")
    column = sum(width for _, width in list(properties.values())[:named_by])
    labels = [row[column] for row in rows]
    if "numbers" in names:
        if wrong := [x for x in labels if not (x.isdecimal() and int(x) < len(chemical_symbols))]:
            place.fail(f"Z = {wrong[0]} is not an element")
    else:
        with errors_at(str(place)):
            elements = elements_of_labels(labels)
        for row in rows:
            row[column] = elements[row[column]]
        geometry["Properties"] = re.sub(r"\b(species|symbols):I:", r"\1:S:", layout)
    body = e_exponents("\n".join((lines[0], "-", *map(" ".join, rows), "")))
    atoms = ase.io.read(io.StringIO(body), 0, "extxyz", properties_parser=lambda _: geometry)
    isotopes = {label: isotope_mass(label) for label in set(labels)}
    if any(isotopes.values()) and not atoms.has("masses"):
        atoms.set_masses([isotopes[label] for label in labels])  # None is the element's usual one
    atoms.info |= header
    return Record(atoms, _values(atoms, keys, str(second)), str(place))


def _check_repeats(comment: str, keys: Collection[str], place: str) -> None:
    """Refuses a comment line with two values for one key. ASE would silently keep the last."""
    seen: dict[str, list[str]] = {}
    for name, value in _ENTRY.findall(comment):
        key, words = name.strip("\"'"), re.findall(r"""[^\s,"'{}\[\]]+""", value)
        if words and key in keys and seen.setdefault(key, words) != words:
            raise _given_twice(place, key)
