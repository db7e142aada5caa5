"""Reads LAMMPS's data files and molecule templates. All numbers stay in the units of the file."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

from torchcav.errors import InputError
from torchcav.formats.text import Place, numbered_lines
from torchcav.importing.lammps_script import Command
from torchcav.units import NUMBER

TERMS = {"bond": 2, "angle": 3, "dihedral": 4, "improper": 4}
KINDS = "atom", *TERMS
# For each atom style, the columns of the type and of the charge. The position comes after them.
ATOM_STYLES = {"full": (2, 3), "charge": (1, 2), "atomic": (1, None)}
ATOM_STYLES |= {"molecular": (2, None), "bond": (2, None), "angle": (2, None)}
# For each section, the equivalent command, and any keyword that it takes after the type.
_COEFFICIENTS = {
    "masses": ("mass", []),
    "pair coeffs": ("pair_coeff", []),
    "pairij coeffs": ("pair_coeff", []),
    **{f"{term} coeffs": (f"{term}_coeff", []) for term in TERMS},
    "bondbond coeffs": ("angle_coeff", ["bb"]),
    "bondangle coeffs": ("angle_coeff", ["ba"]),
    "ureybradley coeffs": ("angle_coeff", ["ub"]),
    "middlebondtorsion coeffs": ("dihedral_coeff", ["mbt"]),
    "endbondtorsion coeffs": ("dihedral_coeff", ["ebt"]),
    "angletorsion coeffs": ("dihedral_coeff", ["at"]),
    "angleangletorsion coeffs": ("dihedral_coeff", ["aat"]),
    "bondbond13 coeffs": ("dihedral_coeff", ["bb13"]),
    "angleangle coeffs": ("improper_coeff", ["aa"]),
}
# The sections of a template that the supported atom styles do not use, or that the bonds imply.
_UNUSED = "masses", "diameters", "molecules", "fragments", "special bonds", "special bond counts"
_UNUSED_COUNTS = "crossterms", "ellipsoids", "lines", "triangles", "bodies", "fragments"
_MOST_ROWS, _MOST_TYPES = 2 * 10**7, 10**6

Row = tuple[Place, list[str]]
Labels = Mapping[str, Mapping[str, int]]


class Term(NamedTuple):
    """One bond, angle, dihedral or improper. Its atoms are indices into those of its `DataFile`."""

    place: Place
    type: int
    atoms: tuple[int, ...]


@dataclass
class DataFile:
    """The atoms of a data file or of a template, sorted by their ids, or those of a whole script.

    Attributes:
        cell: the three edge lengths, and `low` the corner at which they begin.
        types: the number of types of each of `KINDS`.
        labels: for each of `KINDS`, the number of the type that each label stands for.
        positions: `[atom, 3]`, with the image flags applied.
        velocities: `[atom, 3]`, which are zero unless the file has them.
        terms: the list of each of `TERMS`.
        coefficients: the sections of masses and coefficients, as the equivalent commands.
        tilted: the line that makes the cell triclinic, if there is one.
    """

    place: Place
    cell: np.ndarray = field(default_factory=lambda: np.zeros(3))
    low: np.ndarray = field(default_factory=lambda: np.zeros(3))
    types: dict[str, int] = field(default_factory=lambda: dict.fromkeys(KINDS, 0))
    labels: dict[str, dict[str, int]] = field(default_factory=lambda: {x: {} for x in KINDS})
    ids: list[int] = field(default_factory=list)
    molecule_ids: list[int] = field(default_factory=list)
    atom_types: list[int] = field(default_factory=list)
    charges: list[float] = field(default_factory=list)
    positions: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    velocities: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    terms: dict[str, list[Term]] = field(default_factory=lambda: {x: [] for x in TERMS})
    coefficients: list[Command] = field(default_factory=list)
    tilted: Place | None = None

    @property
    def graph(self) -> "nx.Graph[int]":
        """The atoms, joined by their bonds."""
        graph: nx.Graph[int] = nx.empty_graph(len(self.ids))
        graph.add_edges_from((term.atoms[0], term.atoms[1]) for term in self.terms["bond"])
        return graph

    @property
    def molecules(self) -> list[list[int]]:
        """The sorted atoms of each molecule, which is a connected component of the bonds."""
        return sorted(map(sorted, nx.connected_components(self.graph)))

    def type_of(self, place: Place, kind: str, word: str) -> int:
        """Parses the number or the label of a type of one of `KINDS`."""
        if word in self.labels[kind]:
            return self.labels[kind][word]
        if word[:1].isalpha():
            place.fail(f"no {kind} type has the label {word[:40]!r}")
        return place.whole(word, 1, self.types[kind])

    def types_of(self, place: Place, kind: str, word: str) -> range:
        """Parses a type or a range of types, such as "2", "CT", "*", "2*" or "1*3"."""
        if not re.fullmatch(r"\d*\*\d*", word):
            return range(first := self.type_of(place, kind, word), first + 1)
        low, high = (self.type_of(place, kind, x) if x else None for x in word.split("*"))
        return range(low or 1, (high or self.types[kind]) + 1)

    def whole_positions(self) -> np.ndarray:
        """Returns the positions with each molecule in one piece, even without image flags."""
        positions, graph = self.positions.copy(), self.graph
        for molecule in self.molecules:
            for parent, atom in nx.bfs_edges(graph, molecule[0]):
                images = ((positions[atom] - positions[parent]) / self.cell).round()
                positions[atom] -= images * self.cell
        return positions


class _Sections:
    """A file, split into the rows of its header and those of each section.

    The first line is a title. A line that starts with a letter and has no number opens a section.
    """

    def __init__(self, path: Path) -> None:
        self.top, self.header = Place(path, 1), list[Row]()
        self.left: dict[str, tuple[Place, list[Row]]] = {}
        current = self.header
        for place, line in numbered_lines(path)[1:]:
            words = line.partition("#")[0].split()
            if words and words[0][0].isalpha() and not any(re.fullmatch(NUMBER, x) for x in words):
                name, current = " ".join(words).casefold(), []
                if name in self.left:
                    place.fail(f"there is a second section '{' '.join(words)}'")
                self.left[name] = place, current
            elif words:
                current.append((place, words))

    def header_lines(self) -> list[tuple[Place, str, list[str]]]:
        """Returns each line of the header as its words, such as "xlo xhi", and its numbers."""
        found = []
        for place, words in self.header:
            first = next((n for n, word in enumerate(words) if word[0].isalpha()), len(words))
            found.append((place, " ".join(words[first:]).casefold(), words[:first]))
        return found

    def take(self, name: str, count: int | None, *columns: int) -> list[Row]:
        """Removes a section and returns its rows, which must be `count` if that is given."""
        place, found = self.left.pop(name, (self.top, []))
        if count is not None and len(found) != count:
            place.fail(f"the header promises {count} {name}, but there are {len(found)}")
        for where, words in found:
            if len(words) not in columns:
                hint = " Check atom_style." * (name == "atoms")
                where.fail(
                    f"expected {' or '.join(map(str, columns))} columns, got {len(words)}.{hint}"
                )
        return found

    def by_atom(self, name: str, ids: list[int], size: int) -> list[Row]:
        """Removes a section with `size` values for each atom, and returns them in their order."""
        rows = {p.whole(w[0]): (p, w[1:]) for p, w in self.take(name, len(ids), size + 1)}
        if missing := set(ids) - rows.keys():
            self.top.fail(f"the section {name.title()} lacks atom {min(missing)}")
        return [rows[number] for number in ids]

    def terms(
        self, ids: list[int], counts: Mapping[str, int], type_of: Callable[[Place, str, str], int]
    ) -> dict[str, list[Term]]:
        """Removes the sections of the bonded terms, and returns their content."""
        index = {number: n for n, number in enumerate(ids)}

        def atom(place: Place, word: str) -> int:
            number = place.whole(word)
            return index[number] if number in index else place.fail(f"there is no atom {number}")

        return {
            name: [
                Term(p, type_of(p, name, w[1]), tuple(atom(p, word) for word in w[2:]))
                for p, w in self.take(f"{name}s", counts.get(f"{name}s", 0), size + 2)
            ]
            for name, size in TERMS.items()
        }

    def expect_no_other(self) -> None:
        for name, (place, _) in self.left.items():
            place.refuse(
                f"the section '{name.title()[:40]}'",
                "Atoms are point masses here. Check its spelling, and remove it if no force or "
                "mass depends on it.",
            )


def _vectors(rows: list[Row]) -> np.ndarray:
    return np.array([[place.number(word) for word in words] for place, words in rows]).reshape(
        -1, 3
    )


def read_data(path: Path, atom_style: str, labels: Labels, skipped: list[str]) -> DataFile:
    """Reads a data file.

    Args:
        path: the file.
        atom_style: gives the columns of the section Atoms.
        labels: the type labels that the script has defined so far.
        skipped: the names of the sections that a fix reads.
    """
    file = _Sections(path)
    data, counts, tilts = DataFile(file.top), {}, np.zeros(3)
    for place, key, values in file.header_lines():
        if key in ("xlo xhi", "ylo yhi", "zlo zhi") and len(values) == 2:
            low, high = map(place.number, values)
            data.low["xyz".index(key[0])], data.cell["xyz".index(key[0])] = low, high - low
        elif key == "xy xz yz" and len(values) == 3:
            tilts = _vectors([(place, values)])[0]
            data.tilted = place if tilts.any() else None
        elif key.removesuffix(" types") in KINDS and len(values) == 1:
            data.types[key.split()[0]] = place.whole(values[0], 0, _MOST_TYPES)
        elif key.removesuffix("s") in KINDS and len(values) == 1:
            counts[key] = place.whole(values[0], 0, _MOST_ROWS)
        elif key not in _UNUSED_COUNTS and not key.startswith("extra "):
            place.fail(f"cannot read this line of the header: {' '.join([*values, key])[:60]!r}")
    if not (data.cell > 0).all():
        raise InputError(f"{path}: the header must give xlo xhi, ylo yhi and zlo zhi, rising")
    for kind in KINDS:
        rows = file.take(f"{kind} type labels", None, 2)
        own = {words[1]: place.whole(words[0], 1, data.types[kind]) for place, words in rows}
        data.labels[kind] = own or dict(labels.get(kind, {}))

    type_column, charge_column = ATOM_STYLES[atom_style]
    x = (charge_column or type_column) + 1
    atoms = file.take("atoms", counts.get("atoms", 0), x + 3, x + 6)
    atoms.sort(key=lambda row: row[0].whole(row[1][0]))
    data.ids = [place.whole(words[0]) for place, words in atoms]
    if len(set(data.ids)) < len(atoms):
        file.top.fail("two atoms have the same id")
    data.molecule_ids = [p.whole(w[1], -(10**9)) if type_column == 2 else 0 for p, w in atoms]
    data.atom_types = [data.type_of(p, "atom", w[type_column]) for p, w in atoms]
    data.charges = [p.number(w[charge_column]) if charge_column else 0.0 for p, w in atoms]
    images = [[p.whole(word, -(10**6), 10**6) for word in w[x + 3 :]] or [0] * 3 for p, w in atoms]
    edges = np.diag(data.cell)
    edges[[1, 2, 2], [0, 0, 1]] = tilts
    data.positions = _vectors([(p, w[x : x + 3]) for p, w in atoms])
    data.positions += np.reshape(images, (-1, 3)) @ edges
    data.velocities = np.zeros_like(data.positions)
    if "velocities" in file.left:
        data.velocities = _vectors(file.by_atom("velocities", data.ids, 3))
    data.terms = file.terms(data.ids, counts, data.type_of)
    for name in [name for name in file.left if name in _COEFFICIENTS]:
        command, marker = _COEFFICIENTS[name]
        for where, (kind, *values) in file.left.pop(name)[1]:
            twice = [kind] * (name == "pair coeffs")
            data.coefficients.append(Command(where, command, [kind, *twice, *marker, *values]))
    for name in skipped:
        file.left.pop(name.casefold(), None)
    file.expect_no_other()
    return data


def read_template(path: Path, type_of: Callable[[Place, str, str], int]) -> DataFile:
    """Reads the file of a `molecule` command. `type_of` parses a type of one of `KINDS`."""
    file, counts = _Sections(path), {}
    for place, key, values in file.header_lines():
        if key.removesuffix("s") in KINDS and len(values) == 1:
            counts[key] = place.whole(values[0], 0, 10**6)
        elif key not in ("mass", "com", "inertia", "fragments"):
            place.fail(f"cannot read this line of the header: {' '.join([*values, key])[:60]!r}")
    ids = list(range(1, counts.get("atoms", 0) + 1)) or file.top.fail("there are no atoms")
    data = DataFile(file.top, ids=ids, molecule_ids=[1] * len(ids), charges=[0.0] * len(ids))
    data.atom_types = [type_of(p, "atom", w[0]) for p, w in file.by_atom("types", ids, 1)]
    data.positions = _vectors(file.by_atom("coords", ids, 3))
    data.velocities = np.zeros_like(data.positions)
    if "charges" in file.left:
        data.charges = [p.number(w[0]) for p, w in file.by_atom("charges", ids, 1)]
    data.terms = file.terms(ids, counts, type_of)
    if "special bond counts" in file.left:
        graph = data.graph
        for atom, (place, words) in enumerate(file.by_atom("special bond counts", ids, 3)):
            apart = list(nx.single_source_shortest_path_length(graph, atom, 3).values())
            if [place.whole(word, 0) for word in words] != [apart.count(n) for n in (1, 2, 3)]:
                place.refuse(
                    "a list of special bonds that differs from what the bonds give",
                    "Correct it, or remove both Special sections, which LAMMPS then works out.",
                )
    file.left = {k: v for k, v in file.left.items() if k not in _UNUSED and "shake" not in k}
    file.expect_no_other()
    return data
