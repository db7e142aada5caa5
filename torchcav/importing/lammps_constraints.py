"""Finds the bonds and angles that LAMMPS's SHAKE, RATTLE and rigid bodies hold."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import networkx as nx

from torchcav.importing.coefficients import Types
from torchcav.importing.constraints import has_energy
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_script import Command
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.typed_system import Constraint

_SAME_MASS = 0.1  # in u, as LAMMPS compares those that fix shake lists
_LEAST_MASS = 0.2  # in u. A lighter atom of a rigid model stands for a massless site.


def constraints_of(system: LammpsSystem, types: Types) -> list[Constraint]:
    """Returns what the fixes hold. `types` has the coefficients of the terms that are used."""
    found, data = [], system.data
    for fix, atoms in system.holders:
        if fix.name in ("shake", "rattle"):
            held = list(_shaken(system, fix, atoms))
        else:
            held = list(_rigid(data, fix, atoms, types))
        for kind in {data.atom_types[atom] for term in held for atom in term}:
            if system.mass(kind) < _LEAST_MASS:
                fix.place.fail(
                    f"atom type {kind} has almost no mass, so it can only be a site of a rigid "
                    "molecule, and molecules here are flexible. For TIP4P, leave the site out and "
                    "use lj/cut/tip4p/long. Otherwise write it as a virtual site in a force-field "
                    "file."
                )
        found += [Constraint(term, f"fix {fix.name}") for term in held]
    return found


def _shaken(system: LammpsSystem, fix: Command, atoms: set[int]) -> Iterator[tuple[int, ...]]:
    """Yields the bonds that fix shake chooses by b, t and m, and the angles that it does by a."""
    data, place, key = system.data, fix.place, ""
    chosen: dict[str, set[float]] = defaultdict(set)
    for word in fix.words[3:]:
        if word in ("mol", "kbond", "store"):
            break
        if word in ("b", "a", "t", "m"):
            key = word
        elif key == "m":
            mass = place.number(word)
            chosen["t"] |= {n for n, x in system.masses.items() if abs(x - mass) <= _SAME_MASS}
        elif key:
            chosen[key].add(data.type_of(place, {"b": "bond", "a": "angle"}.get(key, "atom"), word))
        else:
            place.fail(f"fix {fix.name} takes b, a, t or m here, got {word[:40]!r}")
    partners = defaultdict(set)
    for _, kind, (i, j) in data.terms["bond"]:
        by_atom = chosen["t"] & {data.atom_types[i], data.atom_types[j]}
        if {i, j} <= atoms and (kind in chosen["b"] or by_atom):
            partners[i].add(j)
            partners[j].add(i)
            yield i, j
    for _, kind, (i, centre, j) in data.terms["angle"]:
        if kind in chosen["a"] and partners[centre] == {i, j}:
            yield i, centre, j


def _rigid(
    data: DataFile, fix: Command, atoms: set[int], types: Types
) -> Iterator[tuple[int, ...]]:
    """Yields every bond and angle in the bodies of fix rigid, which must be single molecules."""
    if (style := "".join(fix.words[:1])) not in ("molecule", "single"):
        fix.place.refuse(
            f"fix {fix.name} with bodies of style {style[:20]}",
            "Rigid bodies become flexible molecules here, so use the style molecule.",
        )
    bodies, graph = defaultdict(list), data.graph
    for atom in sorted(atoms):
        bodies[data.molecule_ids[atom] if style == "molecule" else 0].append(atom)
    acting = {key for key, found in types.items() if has_energy(found.entry)}
    twisted = {
        frozenset(pair)
        for name in ("dihedral", "improper")
        for term in data.terms[name]
        if (name, term.type) in acting
        for pair in (combinations(term.atoms, 2) if name == "improper" else [term.atoms[1:3]])
    }
    lines = {x.atoms[1] for x in data.terms["angle"] if (types["angle", x.type].rest or 0) >= 180}
    for members in bodies.values():
        body = nx.Graph(graph.subgraph(members))
        if loose := set(members) - nx.node_connected_component(body, members[0]):
            fix.place.fail(
                f"a rigid body cannot couple to light, so it must become flexible, but no bond "
                f"joins atom {data.ids[min(loose)]} to atom {data.ids[members[0]]} of its body. "
                "Add the bonds and angles of a flexible model, with their coefficients."
            )
        for i, j in body.edges:
            inner = min(body.degree[i], body.degree[j]) > 1 and not set(body[i]) & set(body[j])
            if inner and not {i, j} & lines and frozenset((i, j)) not in twisted:
                fix.place.fail(
                    f"a rigid body cannot couple to light, so it must become flexible, but no "
                    f"dihedral holds it about the bond of atoms {data.ids[i]} and {data.ids[j]}. "
                    "Add the dihedrals of a flexible model, with their coefficients."
                )
            yield i, j
        for centre in members:
            ends = combinations(body[centre], 2)
            yield from ((i, centre, j) for i, j in ends if not body.has_edge(i, j))
