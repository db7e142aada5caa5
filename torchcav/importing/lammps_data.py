"""Reads a LAMMPS data file. All numbers stay in the units of the file."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

from torchcav.errors import InputError
from torchcav.formats.text import Place, numbered_lines
from torchcav.importing.lammps_script import Command

TERMS = {"bond": 2, "angle": 3, "dihedral": 4}
# For each atom style, the columns of the type and of the charge. The position comes after them.
ATOM_STYLES = {"full": (2, 3), "charge": (1, 2), "atomic": (1, None)}
ATOM_STYLES |= {"molecular": (2, None), "bond": (2, None), "angle": (2, None)}
# For each section, the equivalent command, and any keyword that it takes after the type.
COEFFICIENTS = {
    "masses": ("mass", []),
    "pair coeffs": ("pair_coeff", []),
    "pairij coeffs": ("pair_coeff", []),
    **{f"{term} coeffs": (f"{term}_coeff", []) for term in TERMS},
    "bondbond coeffs": ("angle_coeff", ["bb"]),
    "bondangle coeffs": ("angle_coeff", ["ba"]),
}
_MOST_ROWS, _MOST_TYPES = 2 * 10**7, 1000

Row = tuple[Place, list[str]]


class Term(NamedTuple):
    """One bond, angle or dihedral. Its atoms are counted from 0, in the order of their ids."""

    place: Place
    type: int
    atoms: tuple[int, ...]


@dataclass
class DataFile:
    """The content of a data file, with the atoms sorted by their ids.

    Attributes:
        cell: the three edge lengths.
        types: the number of types of "atom", "bond", "angle" and "dihedral".
        positions: `[atom, 3]`, with the image flags applied.
        velocities: `[atom, 3]`, or None.
        terms: the lists of "bond", "angle" and "dihedral".
        coefficients: the sections of masses and coefficients, as the equivalent commands.
    """

    place: Place
    cell: np.ndarray
    types: dict[str, int]
    ids: list[int]
    atom_types: list[int]
    charges: list[float]
    positions: np.ndarray
    velocities: np.ndarray | None = None
    terms: dict[str, list[Term]] = field(default_factory=dict)
    coefficients: list[Command] = field(default_factory=list)

    @cached_property
    def molecules(self) -> list[list[int]]:
        """The sorted atoms of each molecule, which is a connected component of the bonds."""
        graph = nx.Graph([term.atoms for term in self.terms["bond"]])
        graph.add_nodes_from(range(len(self.ids)))
        return sorted(map(sorted, nx.connected_components(graph)))


def read_data(path: Path, atom_style: str) -> DataFile:
    """Reads a data file whose section Atoms has the columns of `atom_style`."""
    top, (header, sections) = Place(path, 1), _sections(path)
    counts, cell = _header(header, top)

    def rows(name: str, count: int, columns: tuple[int, ...]) -> list[Row]:
        place, found = sections.pop(name, (top, []))
        if len(found) != count:
            place.fail(f"the header promises {count} {name}, but there are {len(found)}")
        for where, words in found:
            if len(words) not in columns:
                where.fail(f"expected {' or '.join(map(str, columns))} columns, got {len(words)}")
        return found

    type_column, charge_column = ATOM_STYLES[atom_style]
    x = (charge_column or type_column) + 1
    atoms = rows("atoms", counts["atoms"], (x + 3, x + 6))
    atoms.sort(key=lambda row: row[0].whole(row[1][0]))
    index = {place.whole(words[0]): n for n, (place, words) in enumerate(atoms)}
    if len(index) < len(atoms) or not atoms:
        top.fail("two atoms have the same id" if atoms else "there are no atoms")

    def atom(place: Place, word: str) -> int:
        number = place.whole(word)
        return index[number] if number in index else place.fail(f"there is no atom {number}")

    types = {name: counts[f"{name} types"] for name in ("atom", *TERMS)}
    images = [[p.whole(word, -(10**6), 10**6) for word in w[x + 3 :]] or [0] * 3 for p, w in atoms]
    data = DataFile(
        top,
        cell,
        types,
        list(index),
        [place.whole(words[type_column], 1, types["atom"]) for place, words in atoms],
        [place.number(words[charge_column]) if charge_column else 0.0 for place, words in atoms],
        np.array([[p.number(word) for word in w[x : x + 3]] for p, w in atoms]) + images * cell,
    )
    if "velocities" in sections:
        moving = rows("velocities", len(atoms), (4,))
        listed = {atom(p, w[0]): [*map(p.number, w[1:])] for p, w in moving}
        if len(listed) < len(atoms):
            top.fail("an atom has two velocities")
        data.velocities = np.array([listed[n] for n in range(len(atoms))])
    for name, size in TERMS.items():
        data.terms[name] = [
            Term(p, p.whole(w[1], 1, types[name]), tuple(atom(p, word) for word in w[2:]))
            for p, w in rows(f"{name}s", counts[f"{name}s"], (size + 2,))
        ]
    for name, (place, found) in sections.items():
        if name not in COEFFICIENTS:
            place.refuse(f"the section '{name.title()}'")
        command, marker = COEFFICIENTS[name]
        for where, (kind, *values) in found:
            twice = [kind] * (name == "pair coeffs")
            data.coefficients.append(Command(where, command, [kind, *twice, *marker, *values]))
    return data


def _sections(path: Path) -> tuple[list[Row], dict[str, tuple[Place, list[Row]]]]:
    """Splits a data file into the rows of its header and those of each section.

    The first line is a title. Any other line that starts with a letter opens a section.
    """
    header: list[Row] = []
    sections: dict[str, tuple[Place, list[Row]]] = {}
    current = header
    for place, line in numbered_lines(path)[1:]:
        words = line.partition("#")[0].split()
        if words and words[0][0].isalpha():
            name, current = " ".join(words).casefold(), []
            if name in sections:
                place.fail(f"there is a second section '{' '.join(words)}'")
            if not all(word.isalpha() for word in words):
                place.fail(f"expected numbers or the name of a section, got {line.strip()[:60]!r}")
            sections[name] = place, current
        elif words:
            current.append((place, words))
    return header, sections


def _header(rows: list[Row], top: Place) -> tuple[dict[str, int], np.ndarray]:
    """Returns the counts in the header by name, and the three edge lengths of the cell."""
    names = "atom", *TERMS
    counts = dict.fromkeys((*(f"{n}s" for n in names), *(f"{n} types" for n in names)), 0)
    cell = np.zeros(3)
    for place, words in rows:
        first = next((n for n, word in enumerate(words) if word[0].isalpha()), len(words))
        values, key = words[:first], " ".join(words[first:]).casefold()
        if key in counts and len(values) == 1:
            counts[key] = place.whole(values[0], 0, _MOST_TYPES if " " in key else _MOST_ROWS)
        elif key in ("xlo xhi", "ylo yhi", "zlo zhi") and len(values) == 2:
            cell["xyz".index(key[0])] = place.number(values[1]) - place.number(values[0])
        elif key in ("xy xz yz", "impropers", "crossterms", "ellipsoids"):
            if any(map(place.number, values)):
                place.refuse("a triclinic cell" if key == "xy xz yz" else f"a model with {key}")
        elif key != "improper types" and not key.startswith("extra "):
            place.fail(f"cannot read this line of the header: {' '.join(words)[:60]!r}")
    if not (cell > 0).all():
        raise InputError(f"{top.path}: the header must give xlo xhi, ylo yhi and zlo zhi, rising")
    return counts, cell
