"""Converts a LAMMPS system to the content of a force-field file."""

from collections import Counter, defaultdict
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from torchcav.config.species import MOST_ATOMS_IN_MOLECULE
from torchcav.importing.atoms import Atom, unique_names
from torchcav.importing.coefficients import Entry, bonded_entry, pair_values, tip4p_share
from torchcav.importing.geometry import shape_of
from torchcav.importing.lammps_data import TERMS, DataFile
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.toml_text import quantity
from torchcav.learned.structure import Structure
from torchcav.structures.start import Start
from torchcav.units import LENGTH, unit_size

_MOST_TYPES = 300


class Converted(NamedTuple):
    """A force field that was converted from LAMMPS.

    Attributes:
        content: the tables of the force-field file.
        counts: the number of molecules of each species.
        order: for each atom in torchcav's order, its index in LAMMPS's order.
    """

    content: dict[str, Any]
    counts: dict[str, int]
    order: list[int]


class _Species(NamedTuple):
    """What all molecules of one species have in common.

    Each term is its kind, its type number and its atoms, which count from 0 within the molecule.
    """

    atoms: tuple[Atom, ...]
    terms: tuple[tuple[str, int, tuple[int, ...]], ...]


def convert(system: LammpsSystem, atoms: list[Atom], start: Start) -> Converted:
    """Converts the force field. The molecules take their shapes from `start`.

    Both `atoms` and `start` are in LAMMPS's order.
    """
    data, units = system.data, system.units
    _check_coulomb(system)
    kinds = list(dict.fromkeys(atoms))
    if len(kinds) > _MOST_TYPES:
        data.place.fail(f"{len(kinds)} atoms differ in type or charge; the limit is {_MOST_TYPES}")
    name_of = dict(zip(kinds, unique_names([kind.element for kind in kinds]), strict=True))
    content: dict[str, Any] = {
        "format": 1,
        "description": f"Imported from the LAMMPS script {system.script.name}.",
        "cutoff": quantity(system.cutoff, units.length),
    }
    content["types"], pairs = _types_and_pairs(system, name_of)
    tables = {term: _table(system, term, [name_of[atom] for atom in atoms]) for term in TERMS}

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
        weights = {"lennard_jones": [*system.special_lj], "coulomb": [*system.special_coulomb]}
        content["within_molecules"] = weights
    order = [atom for molecules in members.values() for molecule in molecules for atom in molecule]
    return Converted(content, dict(zip(names, map(len, members.values()), strict=True)), order)


def _check_coulomb(system: LammpsSystem) -> None:
    """Checks that there is a pair style, and that any charges interact by an Ewald sum."""
    if "pair" not in system.styles:
        system.data.place.fail(f"{system.script} has no pair_style")
    style, place = system.styles["pair"], system.style_places["pair"]
    if any(system.data.charges) and not style.endswith("long"):
        place.refuse(f"pair_style {style}, in which the charges do not interact,")
    if style.endswith("long") and not system.ewald:
        place.fail(f"pair_style {style} needs a kspace_style")


def _interacts_within(system: LammpsSystem, species: _Species) -> bool:
    """Returns whether any two atoms of one molecule have a nonbonded interaction."""
    bonds = [atoms for name, _, atoms in species.terms if name == "bond"]
    apart = nx.diameter(nx.Graph(bonds)) if bonds else 0
    return apart > 3 or any(system.special_lj[:apart]) or any(system.special_coulomb[:apart])


def _formula(species: _Species) -> str:
    """Returns the chemical formula of a species in Hill order."""
    counts = Counter(atom.element for atom in species.atoms)
    order = sorted(counts, key=lambda e: ("C" in counts and e not in "CH", e))
    return "".join(e + str(counts[e]) * (counts[e] > 1) for e in order)


def _by_species(data: DataFile, atoms: list[Atom]) -> dict[_Species, list[list[int]]]:
    """Groups the molecules by species. Each molecule is the list of its atoms."""
    molecules = data.molecules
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


def _types_and_pairs(system: LammpsSystem, name_of: dict[Atom, str]) -> tuple[Entry, list[Entry]]:
    """Returns the table of atom types, and the Lennard-Jones entry of each pair of types."""
    values = {
        (a, b): pair_values(system, a.lammps_type, b.lammps_type)
        for a, b in combinations_with_replacement(name_of, 2)
    }
    repelling = {atom for pair, (eps, sigma) in values.items() if eps * sigma for atom in pair}
    types: dict[str, Entry] = {}
    for atom, name in name_of.items():
        types[name] = {"element": atom.element, "mass": quantity(atom.mass, "u")}
        types[name]["charge"] = quantity(atom.charge, "e")
        if atom.dipole_charge is not None:
            types[name]["dipole_charge"] = quantity(atom.dipole_charge, "e")
        if atom not in repelling:
            types[name]["lennard_jones"] = False
    pairs = [
        {
            "types": [name_of[a], name_of[b]],
            "style": "9-6" if "class2" in system.styles["pair"] else "12-6",
            "epsilon": quantity(epsilon, system.units.energy),
            "sigma": quantity(sigma, system.units.length),
        }
        for (a, b), (epsilon, sigma) in values.items()
        if {a, b} <= repelling
    ]
    return types, pairs


def _table(system: LammpsSystem, name: str, atom_types: list[str]) -> tuple[list[Entry], bool]:
    """Returns the entries for one kind of bonded term, and whether they need names.

    An entry is normally chosen by the types of its atoms, which `atom_types` gives for the whole
    box. If those do not tell LAMMPS's types of the term apart, each entry gets a name instead.
    """
    entries: dict[int, Entry] = {}
    uses: dict[tuple[str, ...], dict[tuple[int, tuple[str, ...]], None]] = defaultdict(dict)
    for term in system.data.terms[name]:
        if term.type not in entries:
            entries[term.type] = bonded_entry(system, name, term.type, term.place)
        types = tuple(atom_types[atom] for atom in term.atoms)
        either = min(types, types[::-1])
        uses[either][term.type, types if "bond_bond" in entries[term.type] else either] = None
    if any(len(found) > 1 for found in uses.values()):
        return [{"name": f"type {kind}"} | entries[kind] for kind in sorted(entries)], True
    chosen = (next(iter(found)) for found in uses.values())
    return [{"types": list(types)} | entries[kind] for kind, types in chosen], False


def _sites(
    system: LammpsSystem, species: _Species, name_of: dict[Atom, str], types: dict[str, Entry]
) -> list[Entry]:
    """Returns the virtual site M if the species is a TIP4P water, and else an empty list.

    It also changes `types`, where the charge of the oxygen moves to a new type for the site.
    """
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
