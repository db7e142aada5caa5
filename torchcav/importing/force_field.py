"""A LAMMPS system as a force-field file."""

from collections import Counter, defaultdict
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from torchcav.config.species import MOST_ATOMS_IN_MOLECULE
from torchcav.importing.atoms import Atom, molecules_of, unique_names
from torchcav.importing.coefficients import Entry, bonded_entry, pair_values, tip4p_share
from torchcav.importing.geometry import shape_of
from torchcav.importing.lammps_data import TERMS, DataFile, Term
from torchcav.importing.lammps_system import LammpsSystem, Units
from torchcav.importing.toml_text import quantity
from torchcav.learned.structure import Structure
from torchcav.structures.start import Start
from torchcav.units import LENGTH, unit_size

_MOST_TYPES = 300


class Converted(NamedTuple):
    """The file's content, the molecules of each species, and LAMMPS's atoms in our order."""

    content: dict[str, Any]
    counts: dict[str, int]
    order: list[int]


class _Species(NamedTuple):
    """What molecules of one kind have in common. A term is its type, then atoms from 0."""

    atoms: tuple[Atom, ...]
    terms: tuple[tuple[str, int, tuple[int, ...]], ...]


def convert(
    system: LammpsSystem, data: DataFile, units: Units, atoms: list[Atom], start: Start
) -> Converted:
    """The molecules take their shapes from the `start`, which is in LAMMPS's order."""
    _check_coulomb(system, data)
    kinds = list(dict.fromkeys(atoms))
    if len(kinds) > _MOST_TYPES:
        data.place.fail(f"{len(kinds)} atoms differ in type or charge; the limit is {_MOST_TYPES}")
    name_of = dict(zip(kinds, unique_names([kind.element for kind in kinds]), strict=True))
    content: dict[str, Any] = {
        "format": 1,
        "description": f"Imported from the LAMMPS script {system.script.name}.",
        "cutoff": quantity(system.cutoff, units.length),
    }
    content["types"], pairs = _types_and_pairs(system, units, name_of)
    tables = {term: _table(system, units, term, data.terms[term], atoms, name_of) for term in TERMS}

    members = _by_species(data, atoms)
    bonds = [term.atoms for term in data.terms["bond"]]
    cell = np.diag(np.array(start.cell))
    box = Structure([atom.element for atom in atoms], bonds, cell, [True] * 3)
    positions = box.whole(start.positions[0, 0, :1])[0].numpy() / unit_size(units.length, LENGTH)
    names = unique_names([_formula(species) for species in members])
    content["species"] = {}
    for name, (species, molecules) in zip(names, members.items(), strict=True):
        shape = shape_of(system, species.terms, (positions[own] for own in molecules))
        own: Entry = {"atoms": [name_of[atom] for atom in species.atoms]}
        for term, kind, local in species.terms:
            label = [f"type {kind}"] * tables[term][1]
            own.setdefault(f"{term}s", []).append([*(atom + 1 for atom in local), *label])
        if sites := _sites(system, species, name_of, content["types"]):
            own["sites"] = sites
        geometry = {"unit": units.length, "positions": shape.round(5).tolist()}
        content["species"][name] = own | {"geometry": geometry}
    content |= {f"{term}s": entries for term, (entries, _) in tables.items() if entries}
    content["pairs"] = pairs
    if any(_interacts_within(system, species) for species in members):
        shares = system.special["lj"], system.special["coul"]
        content["within_molecules"] = dict(zip(("lennard_jones", "coulomb"), shares, strict=True))
    order = [atom for molecules in members.values() for molecule in molecules for atom in molecule]
    return Converted(content, dict(zip(names, map(len, members.values()), strict=True)), order)


def _check_coulomb(system: LammpsSystem, data: DataFile) -> None:
    if "pair" not in system.styles:
        data.place.fail(f"{system.script} has no pair_style")
    style, place = system.styles["pair"], system.style_places["pair"]
    if any(data.charges) and not style.endswith("long"):
        place.refuse(f"pair_style {style}, in which the charges do not interact,")
    if style.endswith("long") and not system.ewald:
        place.fail(f"pair_style {style} needs a kspace_style")


def _interacts_within(system: LammpsSystem, species: _Species) -> bool:
    bonds = [atoms for name, _, atoms in species.terms if name == "bond"]
    apart = nx.diameter(nx.Graph(bonds)) if bonds else 0
    return apart > 3 or any(system.special["lj"][:apart] + system.special["coul"][:apart])


def _formula(species: _Species) -> str:
    counts = Counter(atom.element for atom in species.atoms)
    order = sorted(counts, key=lambda e: ("C" in counts and e not in "CH", e))
    return "".join(e + str(counts[e]) * (counts[e] > 1) for e in order)


def _by_species(data: DataFile, atoms: list[Atom]) -> dict[_Species, list[list[int]]]:
    molecules = molecules_of(data)
    if (largest := max(map(len, molecules))) > MOST_ATOMS_IN_MOLECULE:
        data.place.fail(f"a molecule has {largest} atoms; the limit is {MOST_ATOMS_IN_MOLECULE}")
    home = {atom: (m, n) for m, own in enumerate(molecules) for n, atom in enumerate(own)}
    terms: list[list[Any]] = [[] for _ in molecules]
    for name, listed in data.terms.items():
        for term in listed:
            owners, local = zip(*map(home.__getitem__, term.atoms), strict=True)
            if len(set(owners)) > 1 or len(set(local)) < len(local):
                term.place.fail(f"this {name} must join different atoms of one bonded molecule")
            terms[owners[0]].append((name, term.type, local))
    members = defaultdict(list)
    for own, found in zip(molecules, terms, strict=True):
        ordered = sorted(found, key=lambda term: (len(term[2]), term[2], term[1]))
        members[_Species(tuple(atoms[n] for n in own), tuple(ordered))].append(own)
    return members


def _types_and_pairs(
    system: LammpsSystem, units: Units, name_of: dict[Atom, str]
) -> tuple[dict[str, Entry], list[Entry]]:
    values = {
        (a, b): pair_values(system, a.lammps_type, b.lammps_type)
        for a, b in combinations_with_replacement(name_of, 2)
    }
    repelling = {
        atom for pair, (epsilon, sigma) in values.items() if epsilon * sigma for atom in pair
    }
    types = {}
    for atom, name in name_of.items():
        types[name] = {"element": atom.element, "mass": quantity(atom.mass, "u")}
        types[name]["charge"] = quantity(atom.charge, "e")
        if atom.dipole_charge is not None:
            types[name]["dipole_charge"] = quantity(atom.dipole_charge, "e")
        if atom not in repelling:
            types[name]["lennard_jones"] = False  # type: ignore[assignment]
    pairs = [
        {
            "types": [name_of[a], name_of[b]],
            "style": "9-6" if "class2" in system.styles["pair"] else "12-6",
            "epsilon": quantity(epsilon, units.energy),
            "sigma": quantity(sigma, units.length),
        }
        for (a, b), (epsilon, sigma) in values.items()
        if {a, b} <= repelling
    ]
    return types, pairs


def _table(
    system: LammpsSystem,
    units: Units,
    name: str,
    terms: list[Term],
    atoms: list[Atom],
    name_of: dict[Atom, str],
) -> tuple[list[Entry], bool]:
    """The entries, and whether they go by name, since the atoms' types do not tell them apart."""
    entries: dict[int, Entry] = {}
    uses: dict[tuple[str, ...], dict[tuple[int, tuple[str, ...]], None]] = defaultdict(dict)
    for term in terms:
        if term.type not in entries:
            entries[term.type] = bonded_entry(system, units, name, term.type, term.place)
        types = tuple(name_of[atoms[atom]] for atom in term.atoms)
        either = min(types, types[::-1])
        uses[either][term.type, types if "bond_bond" in entries[term.type] else either] = None
    if any(len(found) > 1 for found in uses.values()):
        return [{"name": f"type {kind}"} | entries[kind] for kind in sorted(entries)], True
    chosen = (next(iter(found)) for found in uses.values())
    return [{"types": list(types)} | entries[kind] for kind, types in chosen], False


def _sites(
    system: LammpsSystem, species: _Species, name_of: dict[Atom, str], types: dict[str, Entry]
) -> list[Entry]:
    """The site M of a TIP4P water. It moves the oxygen's charge in `types` to a type of its own."""
    if system.tip4p is None:
        return []
    place, (oxygen, hydrogen, _, _), _ = system.tip4p
    kinds = [atom.lammps_type for atom in species.atoms]
    if oxygen not in kinds:
        return []
    if kinds != [oxygen, hydrogen, hydrogen]:
        place.fail("each TIP4P oxygen must be followed by its two hydrogens, as one molecule")
    atom, share = species.atoms[0], round(tip4p_share(system), 12)
    name = "M" + name_of[atom].removeprefix(atom.element)
    types[name_of[atom]]["charge"] = "0 e"
    types[name] = {"charge": quantity(atom.charge, "e"), "lennard_jones": False}
    if atom.dipole_charge is not None:
        types[name]["dipole_charge"] = "0 e"
    return [{"type": name, "atoms": [1, 2, 3], "weights": [round(1 - 2 * share, 12), share, share]}]
