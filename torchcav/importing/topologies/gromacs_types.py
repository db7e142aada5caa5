"""The force field of a GROMACS topology: its atom types, and the constants that types select.

The rules are those of the chapter "Topologies" in the reference manual of GROMACS.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from ase.data import chemical_symbols

from torchcav.errors import suggestion
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.topologies.gromacs_text import Row
from torchcav.importing.topologies.particles import PairEnergy

# The section that each table of types serves, and the number of atoms in one of its terms.
_TABLES = {
    "bondtypes": ("bonds", 2),
    "pairtypes": ("pairs", 2),
    "angletypes": ("angles", 3),
    "dihedraltypes": ("dihedrals", 4),
    "nonbond_params": ("nonbond_params", 2),
}
# These matter only to terms that are refused, or to the length of a constraint.
_UNUSED = {"cmaptypes", "constrainttypes", "implicit_genborn_params", "implicit_surface_params"}
SECTIONS = {"defaults", "atomtypes", *_TABLES, *_UNUSED}


class AtomType(NamedTuple):
    """A line of `[ atomtypes ]`. `sizes` are C6 and C12, or else sigma and epsilon."""

    bonded: str
    element: str
    mass: float
    charge: float
    is_shell: bool
    sizes: tuple[float, float]


class Types:
    """Collects the rows of the sections in `SECTIONS`. A later row replaces an earlier one."""

    def __init__(self) -> None:
        self.rule, self.generates_pairs, self.fudge_lj, self.fudge_coulomb = 0, False, 1.0, 1.0
        self._atoms: dict[str, AtomType] = {}
        self._tables: dict[tuple[str, int], dict[tuple[str, ...], list[Row]]] = defaultdict(dict)
        self._last: object = None

    def add(self, row: Row) -> None:
        if row.section == "defaults":
            self._defaults(row)
        elif not self.rule:
            row.place.fail(
                "[ defaults ] must come first. Give the whole topology, not an .itp file."
            )
        elif row.section == "atomtypes":
            self._atoms[row.words[0]] = _atom_type(row)
        elif row.section in _TABLES:
            self._constants(row, *_TABLES[row.section])

    def atom(self, name: str, row: Row) -> AtomType:
        if name not in self._atoms:
            hint = suggestion(name, self._atoms)[:200]
            row.place.fail(f"the type {name[:40]!r} is not in [ atomtypes ]. {hint}")
        return self._atoms[name]

    def matching(self, section: str, function: int, names: Sequence[str]) -> list[Row]:
        """Returns the constants for these types, each as a row of nothing else.

        Of the dihedral types that match, the first with the fewest wildcards counts.
        """
        table = self._tables[section, _family(section, function)]
        if found := table.get(_either_way(names)):
            return found

        def fits(key: Sequence[str]) -> bool:
            return all(x in ("X", name) for x, name in zip(key, names, strict=True))

        keys = [key for key in table if section == "dihedrals" and (fits(key) or fits(key[::-1]))]
        return table[min(keys, key=lambda key: key.count("X"))] if keys else []

    def energy(self, first: float, second: float) -> PairEnergy:
        """Returns the term of two constants, whose meaning depends on the combination rule."""
        if self.rule == 1:
            return PairEnergy(c12=second, c6=first)
        term = PairEnergy.of(second, first)
        return term._replace(c6=0.0) if first < 0 else term  # A negative sigma asks for this.

    def lennard_jones(self, first: str, second: str) -> PairEnergy:
        for row in self.matching("nonbond_params", 1, (first, second)):
            row.need(2)
            return self.energy(*row.numbers(0)[:2])
        (a, x), (b, y) = self._atoms[first].sizes, self._atoms[second].sizes
        mean = (abs(a) + abs(b)) / 2 if self.rule == 2 else math.sqrt(abs(a * b))
        return self.energy(math.copysign(mean, min(a, b)), math.sqrt(x * y))

    def _defaults(self, row: Row) -> None:
        function, rule = row.need(2)
        if self.rule:
            row.place.fail("a topology has only one line of [ defaults ]")
        self.rule = row.place.whole(rule, 1, 3)
        generates = [*row.words, "no"][2].casefold()
        if generates not in ("yes", "no", "y", "n"):
            row.place.fail(f"gen-pairs must be yes or no, got {generates[:40]!r}")
        self.generates_pairs, given = generates[0] == "y", row.numbers(3)
        self.fudge_lj, self.fudge_coulomb, power = [*given, *(1.0, 1.0, 12.0)[len(given) :]][:3]
        if row.place.whole(function, 1, 2) == 2 or power != 12:
            raise UntranslatableError(
                f"{row.place}: the repulsion is Buckingham's or another power than 12, but the "
                "pairs here are Lennard-Jones terms. Use a force field that has those."
            )

    def _constants(self, row: Row, section: str, size: int) -> None:
        if section == "dihedrals" and len(word := row.need(3)[2]) == 1 and word.isdigit():
            a, b = row.words[:2]  # These are the ends of a harmonic improper, and else the middle.
            names = [a, "X", "X", b] if word == "2" else ["X", a, b, "X"]
            row = row._replace(words=names + row.words[2:])
        *names, word = row.need(size + 1)
        function, key = row.place.whole(word), _either_way(names)
        if section == "nonbond_params" and function != 1:
            row.place.fail("the function of [ nonbond_params ] must be that of [ defaults ], 1")
        table = self._tables[section, _family(section, function)]
        constants = row._replace(words=row.words[size + 1 :])
        earlier = table.get(key, []) if (section, function) == ("dihedrals", 9) else []
        if not any(x.numbers(0) == constants.numbers(0) for x in earlier):
            if earlier and self._last != key:
                row.place.fail(f"these dihedral types already have constants: {earlier[0].place}")
            table[key] = [*earlier, constants]
        self._last = key


def _family(section: str, function: int) -> int:
    """The dihedral functions 1 and 9 share one table."""
    return 1 if (section, function) == ("dihedrals", 9) else function


def _either_way(names: Sequence[str]) -> tuple[str, ...]:
    return min(tuple(names), tuple(names)[::-1])


def _atom_type(row: Row) -> AtomType:
    """Reads a line of `[ atomtypes ]`, whose bonded type and atomic number may each be left out."""
    words = row.words
    letters = [n for n in (5, 4, 3) if n < len(words) and words[n].upper() in set("ASVDBN")]
    if not letters or len(words) < letters[0] + 3:
        row.place.fail("expected a name, a mass, a charge, a particle type and two constants")
    at, bonded, element = letters[0], words[0], ""
    for n, word in enumerate(words[1 : at - 2]):
        if n == 0 and (at == 5 or not word.lstrip("-").isdigit()):
            bonded = word
        elif (number := row.place.whole(word, -1, len(chemical_symbols) - 1)) > 0:
            element = chemical_symbols[number]
    mass, charge, first, second = (row.place.number(words[at + n]) for n in (-2, -1, 1, 2))
    if second < 0:
        row.place.fail("the second Lennard-Jones constant must not be negative")
    return AtomType(bonded, element, mass, charge, words[at].upper() == "S", (first, second))
