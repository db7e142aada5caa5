"""Sorts the molecules of an imported system into species, and makes a force-field file of them."""

import json
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcav.config.rounding import charge_rounding
from torchcav.config.species import MOST_ATOMS_IN_MOLECULE
from torchcav.errors import InputError
from torchcav.importing import nonbonded
from torchcav.importing.geometry import shape_of
from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import TABLES, Atom, Entry, Special, Term, TypedSystem
from torchcav.learned.structure import Structure
from torchcav.units import LENGTH, unit_size

_MOST_TYPES = 1000


class Converted(NamedTuple):
    """A force field that was converted from another program.

    Attributes:
        content: the tables of the force-field file.
        counts: the number of molecules of each species.
        order: for each atom in torchcav's order, its index in the order of the input.
        ions: the number of atoms in each species that has a net charge, or one in its dipole.
    """

    content: dict[str, Any]
    counts: dict[str, int]
    order: list[int]
    ions: dict[str, int]


class _Species(NamedTuple):
    """What all molecules of one species have in common. Atoms count from 0 within the molecule.

    Attributes:
        types: the atoms, followed by the virtual sites, which have the mass 0.
        sites: the atoms and the weights of each virtual site.
        terms: the table of each term, its atoms, and the number of its constants.
        special: the pairs that do not interact in full.
    """

    types: tuple[Atom, ...]
    sites: tuple[tuple[tuple[int, ...], tuple[float, ...]], ...]
    terms: tuple[tuple[str, tuple[int, ...], int], ...]
    special: tuple[tuple[tuple[int, int], Special], ...]

    @property
    def atoms(self) -> tuple[Atom, ...]:
        return self.types[: len(self.types) - len(self.sites)]

    def pairs(self) -> nonbonded.PairsWithin:
        owners = [*range(len(self.atoms)), *(atoms[0] for atoms, _ in self.sites)]
        bonds = [atoms for table, atoms, _ in self.terms if table == "bonds"]
        return nonbonded.PairsWithin(owners, bonds, dict(self.special))


def convert(system: TypedSystem) -> Converted:
    """Converts the force field, whose terms must all have an entry."""
    members, constants = _by_species(system)
    kinds = list(dict.fromkeys(kind for species in members for kind in species.types))
    if len(kinds) > _MOST_TYPES:
        raise InputError(
            f"{len(kinds)} atoms differ in type or charge; the limit is {_MOST_TYPES}. Give all "
            "molecules of one kind the same types and charges."
        )
    name_of = dict(zip(kinds, _unique([kind.element for kind in kinds]), strict=True))
    content: dict[str, Any] = {"format": 1, "description": system.description}
    content["cutoff"] = quantity(system.cutoff, system.length)
    content |= nonbonded.types_and_pairs(system, name_of)
    tables = {table: _Table(table, list(members), constants, name_of) for table in TABLES}
    usual = nonbonded.usual_factors([species.pairs() for species in members])

    bonds = [term.atoms for term in system.terms if term.table == "bonds"]
    cell = np.diag(np.array(system.start.cell))
    box = Structure([atom.element for atom in system.atoms], bonds, cell, [True] * 3)
    positions = box.whole(system.start.positions[0, 0, :1])[0].numpy()
    names = _unique([_formula(species.atoms) for species in members])
    content["species"] = {}
    for name, (species, molecules) in zip(names, members.items(), strict=True):
        own: Entry = {"atoms": [name_of[atom] for atom in species.atoms]}
        own |= {key: rows for key, table in tables.items() if (rows := table.rows[species])}
        for kind, (atoms, weights) in zip(
            species.types[len(species.atoms) :], species.sites, strict=True
        ):
            site = {"type": name_of[kind], "atoms": [n + 1 for n in atoms], "weights": [*weights]}
            own.setdefault("sites", []).append(site)
        if usual and (found := nonbonded.exceptions(system, species.pairs(), usual)):
            own["exceptions"] = found
        terms = [constants[number]._replace(atoms=atoms) for _, atoms, number in species.terms]
        shape = shape_of(terms, (positions[atoms] for atoms in molecules))
        shape = (shape / unit_size(system.length, LENGTH)).round(5).tolist()
        content["species"][name] = own | {"geometry": {"unit": system.length, "positions": shape}}
    content |= {key: table.entries for key, table in tables.items() if table.entries}
    content["pairs"] = content.pop("pairs")
    if usual:
        keys = "lennard_jones", "coulomb"
        content["within_molecules"] = {key: [getattr(x, key) for x in usual[:3]] for key in keys}
    order = [atom for molecules in members.values() for molecule in molecules for atom in molecule]
    ions = {name: len(x.atoms) for name, x in zip(names, members, strict=True) if _is_ion(x)}
    return Converted(
        content, dict(zip(names, map(len, members.values()), strict=True)), order, ions
    )


def _is_ion(species: _Species) -> bool:
    charges = [(kind.charge, kind.dipole_charge or 0.0) for kind in species.types]
    return bool(np.abs(np.sum(charges, 0)).max() > 1e-6)


def _unique(stems: Sequence[str]) -> list[str]:
    """Makes names unique by numbering those that occur more than once, as in O_1 and O_2."""
    total, seen, names = Counter(stems), Counter[str](), []
    for stem in stems:
        seen[stem] += 1
        names.append(stem if total[stem] == 1 else f"{stem}_{seen[stem]}")
    return names


def _formula(atoms: Sequence[Atom]) -> str:
    """Returns the chemical formula of some atoms in Hill order."""
    counts = Counter(atom.element for atom in atoms)
    order = sorted(counts, key=lambda e: ("C" in counts and e not in "CH", e))
    return "".join(e + str(counts[e]) * (counts[e] > 1) for e in order)


def _is_reversible(term: Term) -> bool:
    """Returns whether a term may be listed backward, which impropers and cross terms may not."""
    values = (term.entry or {}).values()
    return term.table != "impropers" and not any(isinstance(value, dict) for value in values)


def _by_species(system: TypedSystem) -> tuple[dict[_Species, list[list[int]]], list[Term]]:
    """Groups the molecules by species. Each molecule is the list of its atoms.

    The second result has one term for each different set of constants.
    """
    molecules = system.molecules
    if (largest := max(map(len, molecules))) > MOST_ATOMS_IN_MOLECULE:
        raise InputError(
            f"a molecule has {largest} atoms; the limit is {MOST_ATOMS_IN_MOLECULE}, since "
            "torchcav is made for liquids. Use shorter chains, and no bonded solid."
        )
    home = {atom: (m, n) for m, own in enumerate(molecules) for n, atom in enumerate(own)}

    def local(atoms: Sequence[int], what: str) -> tuple[int, tuple[int, ...]]:
        owners, numbers = zip(*map(home.__getitem__, atoms), strict=True)
        if len(set(owners)) > 1 or len(set(numbers)) < len(numbers):
            raise InputError(
                f"the {what} of {system.shown(atoms)} must join different atoms of one molecule. "
                "Check its atoms, and that no bond is missing."
            )
        return owners[0], numbers

    sites, terms, special = ([[] for _ in molecules] for _ in range(3))  # type: ignore[var-annotated]
    constants: list[Term] = []
    by_content: dict[tuple[str, str], int] = {}
    by_identity: dict[tuple[str, int], int] = {}
    for term in system.terms:
        if (identity := (term.table, id(term.entry))) not in by_identity:
            content = term.table, json.dumps(term.entry, sort_keys=True)
            by_identity[identity] = by_content.setdefault(content, len(constants))
            constants += [term] * (by_identity[identity] == len(constants))
        owner, atoms = local(term.atoms, f"term in {term.table}")
        atoms = min(atoms, atoms[::-1]) if _is_reversible(term) else atoms
        terms[owner].append((term.table, atoms, by_identity[identity]))
    for site in system.sites:
        owner, atoms = local(site.atoms, "virtual site")
        kind = Atom(site.kind, "M", 0.0, site.charge, site.dipole_charge)
        sites[owner].append((kind, (atoms, tuple(site.weights))))
    for pair, found in system.special.items():
        owner, atoms = local(pair, "excluded or scaled pair")
        if found.own:
            usual = system.lennard_jones(*(system.atoms[atom].kind for atom in pair))
            needless = not found.lennard_jones or nonbonded.same(found.own, usual)
            found = found._replace(own=None) if needless else found
        if found != nonbonded.FULL:
            special[owner].append((atoms, found))

    members, rounding = defaultdict(list), 0.0
    for m, own in enumerate(molecules):
        types, excess = _neutral([*(system.atoms[n] for n in own), *(x for x, _ in sites[m])])
        ordered = sorted(terms[m], key=lambda term: (TABLES.index(term[0]), *term[1:]))
        places = tuple(place for _, place in sites[m])
        members[_Species(types, places, tuple(ordered), tuple(sorted(special[m])))].append(own)
        rounding = max(rounding, excess)
    if rounding:
        system.notes.append(
            f"rounding left a net charge of up to {rounding:.2g} e on a molecule. It was taken "
            "evenly off the charged atoms, so that the dipole does not depend on the origin."
        )
    return members, constants


def _neutral(types: list[Atom]) -> tuple[tuple[Atom, ...], float]:
    """Removes from a molecule a net charge that is so small that it comes from rounding.

    Such a charge would make the molecule an ion. The second result is its size, in e.
    """
    largest = 0.0
    for key in ("charge", "dipole_charge"):
        charges = [getattr(kind, key) or 0.0 for kind in types]
        if 1e-9 < abs(net := sum(charges)) <= charge_rounding(len(types)):
            largest, share = max(largest, abs(net)), net / np.count_nonzero(charges)
            changes: Any = ({key: round(float(q - share), 12)} if q else {} for q in charges)
            types = [kind._replace(**next(changes)) for kind in types]
    return tuple(types), largest


class _Table:
    """One bonded table of the file, such as "bonds", and the rows of each species in it.

    An entry is normally chosen by the types of its atoms. If those do not tell the constants apart,
    each entry gets a name instead.
    """

    def __init__(
        self, table: str, species: list[_Species], constants: list[Term], name_of: dict[Atom, str]
    ) -> None:
        terms = {x: [term[1:] for term in x.terms if term[0] == table] for x in species}
        uses: dict[tuple[str, ...], dict[tuple[int, tuple[str, ...]], None]] = defaultdict(dict)
        for one, listed in terms.items():
            for atoms, number in listed:
                types = tuple(name_of[one.types[atom]] for atom in atoms)
                either = min(types, types[::-1])
                uses[either][number, either if _is_reversible(constants[number]) else types] = None
        repeats = any(len({min(a, a[::-1]) for a, _ in x}) < len(x) for x in terms.values())
        self.rows: dict[_Species, list[list[int | str]]] = {
            one: [[atom + 1 for atom in atoms] for atoms, _ in listed]
            for one, listed in terms.items()
        }
        if not repeats and all(len(found) == 1 for found in uses.values()):
            chosen = (next(iter(found)) for found in uses.values())
            self.entries = [{"types": [*x]} | (constants[n].entry or {}) for n, x in chosen]
            return
        # A species cannot list one term twice, so a second use of it gets an entry of its own.
        keys: dict[_Species, list[tuple[int, int]]] = defaultdict(list)
        for one, listed in terms.items():
            seen: Counter[object] = Counter()
            for atoms, number in listed:
                seen[use := (min(atoms, atoms[::-1]), number)] += 1
                keys[one].append((number, seen[use]))
        used = sorted({key for own in keys.values() for key in own})
        stems = [constants[number].name or table.removesuffix("s") for number, _ in used]
        names = dict(zip(used, _unique(stems), strict=True))
        self.entries = [{"name": names[key]} | (constants[key[0]].entry or {}) for key in used]
        for one, own in keys.items():
            for row, key in zip(self.rows[one], own, strict=True):
                row.append(names[key])
