"""Reads a GROMACS topology.

OpenMM has a reader too, but it passes over sections that it does not know, and it gives a 1-4 term
to pairs that `[ pairs ]` does not list. Either would change the forces without a word.
"""

import math
import re
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NoReturn

import networkx as nx

from torchcav.config.assembly import MOST_ATOMS
from torchcav.errors import InputError, suggestion
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.topologies.entries import Entries
from torchcav.importing.topologies.gromacs_text import Row, rows_of
from torchcav.importing.topologies.gromacs_types import SECTIONS, Types
from torchcav.importing.topologies.particles import PairEnergy, Particles, pair_of
from torchcav.importing.typed_system import Term

# For each section, the number of atoms in a term, and that of the constants of each function.
_FUNCTIONS = {
    "bonds": (2, {1: 2, 2: 2, 3: 3, 4: 3, 5: 0, 6: 2}),
    "pairs": (2, {1: 2, 2: 5}),
    "angles": (3, {1: 2, 2: 2, 5: 4}),
    "dihedrals": (4, {1: 3, 2: 2, 3: 6, 4: 3, 5: 4, 9: 3}),
    "constraints": (2, {1: 0, 2: 0}),
    "virtual_sites2": (3, {1: 1}),
    "virtual_sites3": (4, {1: 2}),
}
_USE_MEANS = "Use a model whose sites are weighted means of atoms, as in four-site water."
_ADD_A_TERM = "Remove it, and if it matters, add it from Python with force_field.add_term."
_REFUSED = {
    "cmap": f"is a correction map of two dihedrals, which has no counterpart here. {_ADD_A_TERM}",
    r"\w*polarization": "makes atoms polarizable, but charges are fixed here. Use a force field "
    "with no Drude particles.",
    r"\w+_restraints\w*": "holds atoms in place, which a liquid's spectrum has no use for. Remove "
    "it, or the #define that switches it on.",
    r"virtual_sites\w": f"builds a kind of virtual site that is not read. {_USE_MEANS}",
    "pairs_nb|intermolecular_interactions": f"has no counterpart here. {_ADD_A_TERM}",
}
_STIFFEN = (
    "Give it one in [ bonds ] or [ angles ], from a flexible model of the molecule. Lines under "
    "#ifdef FLEXIBLE are read."
)


def read_gromacs(path: Path, defines: Mapping[str, str]) -> Particles:
    """Reads the flexible form of a topology. What FLEXIBLE frees is listed as constrained."""
    flexible = _read(path, {"FLEXIBLE": "", **defines})
    rigid = _read(path, defines)
    if rigid.masses == flexible.masses:
        flexible.constraints |= rigid.constraints
    return flexible


def _read(path: Path, defines: Mapping[str, str]) -> Particles:
    types, entries = Types(), Entries()
    molecules: dict[str, list[Row]] = {}
    listed, current = [], None
    for row in rows_of(path, defines):
        if row.section in SECTIONS:
            types.add(row)
        elif row.section == "moleculetype":
            if row.words[0] in molecules:
                row.place.fail(f"the molecule type {row.words[0]} is defined twice")
            current = molecules[row.words[0]] = [row]
        elif row.section == "molecules":
            listed.append(row)
        elif listed or (current is None and row.section != "system"):
            _refuse_section(row._replace(section="intermolecular_interactions") if listed else row)
        elif row.section != "system" and current is not None:
            current.append(row)
    if not listed:
        raise InputError(
            f"{path} has no [ molecules ]. Give the .top file that includes any .itp files and "
            "counts the molecules."
        )

    def empty() -> Particles:
        return Particles(path, "GROMACS", entries, lennard_jones, _STIFFEN, usual_cutoff=1.0)

    lennard_jones = cache(types.lennard_jones)
    box, folded = empty(), {name.casefold(): rows for name, rows in molecules.items()}
    for row in listed:
        name, word = row.need(2)
        if not (rows := molecules.get(name) or folded.get(name.casefold())):
            row.place.fail(
                f"there is no molecule type {name[:40]!r}. {suggestion(name, molecules)}"
            )
        if count := row.place.whole(word, 0):
            one = _Molecule(types, empty(), rows).particles
            if len(box.masses) - len(box.sites) + count * len(one.atoms) > MOST_ATOMS:
                row.place.fail(f"a box can have {MOST_ATOMS} atoms. Import a smaller one.")
            box.notes += one.notes
            for _ in range(count):
                _append(box, one)
    return box


def _append(box: Particles, one: Particles) -> None:
    """Adds a copy of one molecule to the box."""
    first = len(box.masses)

    def moved(group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(first + n for n in group)

    for name in ("masses", "charges", "kinds", "labels"):
        getattr(box, name).extend(getattr(one, name))
    box.terms += [term._replace(atoms=moved(term.atoms)) for term in one.terms]
    box.exceptions |= {(first + i, first + j): x for (i, j), x in one.exceptions.items()}
    box.constraints |= {(first + i, first + j): x for (i, j), x in one.constraints.items()}
    box.sites |= {first + n: (moved(group), weights) for n, (group, weights) in one.sites.items()}


def _refuse_section(row: Row) -> NoReturn:
    for pattern, reason in _REFUSED.items():
        if re.fullmatch(pattern, row.section):
            raise UntranslatableError(f"{row.place}: [ {row.section} ] {reason}")
    known = [*SECTIONS, *_FUNCTIONS, "moleculetype", "atoms", "exclusions", "settles", "molecules"]
    if row.section in known:
        row.place.fail(f"[ {row.section} ] needs a [ moleculetype ] before it")
    row.place.fail(f"[ {row.section} ] is not a section. {suggestion(row.section, known)}")


class _Molecule:
    """Fills `particles` from the rows of one molecule type, of which the first is its heading."""

    def __init__(self, types: Types, particles: Particles, rows: list[Row]) -> None:
        self.types, self.particles, self.name = types, particles, rows[0].words[0]
        self._bonded: list[str] = []
        self._links = nx.Graph()
        reach = rows[0].place.whole(rows[0].need(2)[1], 0)
        for row in rows[1:]:
            if row.section == "atoms":
                self._atom(row)
            elif row.section == "exclusions":
                first, *others = self._atoms(row, len(row.words))
                particles.exceptions |= {pair_of(first, n): PairEnergy() for n in others}
            elif row.section == "settles":
                self._settle(row)
            elif row.section not in _FUNCTIONS:
                _refuse_section(row)
            elif row.section != "pairs":
                self._term(row)
        for i, near in nx.all_pairs_shortest_path_length(self._links, reach):
            particles.exceptions |= {(i, j): PairEnergy() for j in near if i < j}
        for row in rows:  # A pair adds to whatever the exclusions have left.
            if row.section == "pairs":
                self._pair(row)

    def _atom(self, row: Row) -> None:
        number, name, _, _, label = row.need(5)
        own, kind = self.particles, self.types.atom(name, row)
        if row.place.whole(number) != len(own.masses) + 1:
            row.place.fail(f"atoms are numbered in order, so this must be {len(own.masses) + 1}")
        if kind.is_shell:
            _refuse_section(row._replace(section="polarization"))
        given = [row.place.number(word) for word in row.words[6:8]]
        charge, mass = [*given, *(kind.charge, kind.mass)[len(given) :]]
        if len(row.words) > 8:
            own.notes.append(f"{self.name} has a state B, for free energies. State A is imported.")
        own.masses.append(mass)
        own.charges.append(charge)
        own.kinds.append(name)
        own.labels.append(kind.element or label.lstrip("0123456789")[:1].upper())
        self._bonded.append(kind.bonded)

    def _atoms(self, row: Row, count: int) -> tuple[int, ...]:
        most = len(self.particles.masses)
        atoms = tuple(row.place.whole(word, 1, most) - 1 for word in row.need(count))
        if len(set(atoms)) < count and row.section != "exclusions":
            row.place.fail("the atoms of a term must differ")
        return atoms if len(set(atoms)) == count else tuple(dict.fromkeys(atoms))

    def _parsed(self, row: Row) -> tuple[tuple[int, ...], int, list[list[float]]]:
        """Returns the atoms, the function, and each set of constants from the row or its types."""
        size, counts = _FUNCTIONS[row.section]
        atoms, function = self._atoms(row, size), row.place.whole([*row.words, "1"][size])
        if function not in counts:
            advice = _USE_MEANS if row.section.startswith("virtual") else _ADD_A_TERM
            raise UntranslatableError(
                f"{row.place}: function {function} of [ {row.section} ] has no counterpart here, "
                f"unlike {', '.join(map(str, counts))}. {advice}"
            )
        if not (count := counts[function]):
            return atoms, function, [[]]
        rows = [row._replace(words=row.words[size + 1 :])]
        if not rows[0].words:
            names = self.particles.kinds if row.section == "pairs" else self._bonded
            rows = self.types.matching(row.section, function, [str(names[n]) for n in atoms])
            generated = row.section == "pairs" and function == 1 and self.types.generates_pairs
            if not rows and not generated:
                shown = " ".join(str(names[n]) for n in atoms)
                row.place.fail(f"this line has no constants, and neither have the types {shown}")
        for each in rows:
            if len(each.words) < count:
                each.place.fail(f"function {function} of [ {row.section} ] needs {count} constants")
        return atoms, function, [each.numbers(0)[:count] for each in rows]

    def _term(self, row: Row) -> None:
        atoms, function, sets = self._parsed(row)
        own, values = self.particles, sets[0]
        if (row.section, function) == ("constraints", 1) or (
            row.section == "bonds" and function != 6
        ):
            self._links.add_edge(*atoms)
        if row.section == "constraints":
            own.constraints[pair_of(*atoms)] = "[ constraints ]"
        elif row.section.startswith("virtual"):
            own.sites[atoms[0]] = atoms[1:], (round(1 - sum(values), 12), *values)
        elif row.section == "dihedrals" and function in (1, 4, 9):
            terms = [(k, row.place.whole(str(n), -12, 12), math.radians(x)) for x, k, n in sets]
            own.terms.append(Term("dihedrals", atoms, own.entries.periodic(terms)))
        else:
            own.terms += _terms(own.entries, row.section, function, atoms, values)

    def _settle(self, row: Row) -> None:
        (oxygen,) = self._atoms(row, 1)
        if oxygen + 2 >= len(self.particles.masses):
            row.place.fail("two hydrogens must follow the oxygen of [ settles ]")
        for i, j in ((0, 1), (0, 2), (1, 2)):
            self.particles.constraints[oxygen + i, oxygen + j] = "SETTLE"

    def _pair(self, row: Row) -> None:
        (i, j), function, sets = self._parsed(row)
        full, types = self.particles.in_full(i, j), self.types
        charges = types.fudge_coulomb * full.charges
        if not sets:
            term = PairEnergy(types.fudge_lj * full.c12, types.fudge_lj * full.c6)
        else:
            term = types.energy(*sets[0][-2:])
            charges = math.prod(sets[0][:3]) if function == 2 else charges
        self.particles.add_to_pair(i, j, term._replace(charges=charges))


def _terms(
    entries: Entries, section: str, function: int, atoms: tuple[int, ...], values: list[float]
) -> Iterator[Term]:
    """Yields the terms of one line. Most of GROMACS's constants come with a factor ½."""
    line: list[Any] = [section, function, *values]
    match line:
        case "bonds", 1, r0, k:
            yield Term("bonds", atoms, entries.bond(r0, k / 2))
        case "bonds", 2, r0, k:
            yield Term("bonds", atoms, entries.gromos_bond(r0, k / 4))
        case "bonds", 3, r0, depth, beta:
            yield Term("bonds", atoms, entries.morse_bond(r0, depth, beta))
        case "bonds", 4, r0, k, cubic:
            yield Term("bonds", atoms, entries.bond(r0, k, k * cubic))
        case "bonds", 5:
            yield Term("bonds", atoms, None)
        case "bonds", 6, r0, k:
            yield Term("urey_bradley", atoms, entries.urey_bradley(entries.bond(r0, k / 2)))
        case "angles", 1 | 5, theta0, k, *spring:
            yield Term("angles", atoms, entries.angle(math.radians(theta0), k / 2))
            yield from _terms(entries, "bonds", 6, atoms[::2], spring) if spring else ()
        case "angles", 2, theta0, k:
            yield Term("angles", atoms, entries.gromos_angle(math.radians(theta0), k / 2))
        case "dihedrals", 2, chi0, k:
            yield Term("impropers", atoms, entries.improper(math.radians(chi0), k / 2))
        case "dihedrals", 3, *_:
            yield Term("dihedrals", atoms, entries.ryckaert_bellemans(values))
        case "dihedrals", 5, *_:  # the Fourier series of OPLS
            terms = [(k / 2, n, math.pi * (n % 2 == 0)) for n, k in enumerate(values, 1)]
            yield Term("dihedrals", atoms, entries.periodic(terms))
        case _:
            raise AssertionError(f"function {function} of {section} is listed, but has no term")
