"""Turns the system of a LAMMPS script into a `TypedSystem`."""

import math
from collections import defaultdict
from itertools import combinations

from torchcav.importing.coefficients import Bonded, Types, bonded
from torchcav.importing.lammps_constraints import constraints_of
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_pairs import Pairs
from torchcav.importing.lammps_system import LammpsSystem, SpecialBonds
from torchcav.importing.nonbonded import EXCLUDED, FULL, Pair
from torchcav.importing.refusals import untranslatable
from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Atom, Site, Special, Term, TypedSystem
from torchcav.structures.start import Start
from torchcav.units import FEMTOSECOND, TIME, unit_size

_HOW_TO_STIFFEN = (
    "Take one from a flexible model of the molecule, and give it in the script with bond_coeff or "
    "angle_coeff, under a style such as harmonic."
)


def typed_system(
    system: LammpsSystem, atoms: list[Atom], start: Start, repacked: bool = False
) -> TypedSystem:
    """Translates the force field, or raises an `UntranslatableError`.

    Args:
        system: what the script sets up.
        atoms: its atoms, in LAMMPS's order.
        start: their start.
        repacked: whether the user asks for another box, with a density.
    """
    if system.obstacles:
        raise system.obstacles[0]
    data, units = system.data, system.units
    pairs = Pairs(system, as_liquid=repacked and len(data.molecules) == 1)
    types: dict[tuple[str, int], Bonded] = {}
    terms = []
    for name, listed in data.terms.items():
        for place, kind, own in listed:
            if (name, kind) not in types:
                types[name, kind] = bonded(system, name, kind, place)
            terms.append(Term(f"{name}s", own, types[name, kind].entry, f"type {kind}"))
            if spring := types[name, kind].urey_bradley:
                terms.append(Term("urey_bradley", own[::2], spring, f"type {kind}"))
        if listed and name not in system.styles and not system.holders:
            listed[0].place.fail(f"this needs a {name}_style. Give the style none if it has none.")
    if not pairs.has_coulomb:
        system.notes.append(
            "the pair style has no Coulomb term, so the charges only give the dipole."
        )
        atoms = [
            x._replace(
                charge=0.0, dipole_charge=x.charge if x.dipole_charge is None else x.dipole_charge
            )
            for x in atoms
        ]
    atoms, sites = _tip4p(system, pairs, atoms)
    step = (system.timestep or 0.0) * unit_size(units.time, TIME) / FEMTOSECOND
    own_run = not system.driven  # i-PI ignores the script's time step, barostat and constraints.
    typed = TypedSystem(
        [system.script],
        f"Imported from the LAMMPS script {system.script.name}.",
        units.length,
        units.energy,
        atoms,
        terms,
        pairs.constants,
        pairs.form.cutoff,
        _special(system, types, pairs),
        start,
        pair_style=pairs.form.style,
        switch=pairs.form.switch,
        sites=sites,
        constraints=constraints_of(system, types),
        how_to_stiffen=_HOW_TO_STIFFEN,
        ids=("lammps_id", data.ids),
        positions_are="doubtful" if system.placed else "shapes",
        has_cell=system.odd_cell is None,
        temperature=system.temperature,
        timestep=float(f"{step:.10g}") if own_run and step > 0 else None,
        minimized=system.minimized,
        notes=system.notes,
    )
    if own_run and system.pressure is not None:
        typed.pressure = quantity(system.pressure, units.pressure)
    return typed


def _pair(i: int, j: int) -> Pair:
    return min(i, j), max(i, j)


def _neighbours(data: DataFile, special: SpecialBonds) -> dict[Pair, int]:
    """Returns the pairs that LAMMPS counts as 1-2, 1-3 and 1-4, as 0, 1 and 2.

    It finds them by walks along the bonds. The keywords `angle` and `dihedral` then keep only those
    that the listed terms span, and a pair counts in the first list that still has it.
    """
    bonded_to = {atom: list(others) for atom, others in data.graph.adjacency()}
    lists: list[set[Pair]] = [set(), set(), set()]
    for centre, others in bonded_to.items():
        lists[0] |= {_pair(centre, atom) for atom in others}
        for i, j in combinations(others, 2):
            lists[1].add(_pair(i, j))
            lists[2] |= {_pair(a, k) for a, b in ((i, j), (j, i)) for k in bonded_to[b] if k != a}
    dihedrals = [term.atoms for term in data.terms["dihedral"]]
    if special.angle:
        spanned = {_pair(*term.atoms[::2]) for term in data.terms["angle"]}
        lists[1] &= spanned | {_pair(*x[n::2]) for x in dihedrals for n in (0, 1)}
    if special.dihedral:
        lists[2] &= {_pair(*atoms[::3]) for atoms in dihedrals}
    return {pair: level for level in (2, 1, 0) for pair in lists[level]}


def _special(system: LammpsSystem, types: Types, pairs: Pairs) -> dict[Pair, Special]:
    """Returns the pairs within molecules that do not interact in full."""
    data, special = system.data, system.special
    weights = [Special(*both) for both in zip(special.lj, special.coul, strict=True)]
    levels = _neighbours(data, special)
    if system.from_templates and levels != _neighbours(data, SpecialBonds()):
        data.place.fail(
            "whether special_bonds with angle yes or dihedral yes acts on molecule templates "
            "depends on the order of the commands. Save the system with write_data, and import it."
        )
    found = {pair: weights[level] for pair, level in levels.items()}
    molecules = data.molecules if system.exclusions else []
    for place, atoms in system.exclusions:
        rigid = set().union(*(held for fix, held in system.holders if "rigid" in fix.name))
        chosen = [[atom for atom in own if atom in atoms] for own in molecules]
        numbers = [{data.molecule_ids[atom] for atom in own} for own in chosen if own]
        if any(len(x) > 1 for x in numbers) or len(set().union(*numbers)) < len(numbers):
            advice = "Give each bonded molecule a molecule id of its own."
            raise untranslatable(
                place, "exclusion by molecule ids that differ from the bonds", advice
            )
        if pairs.has_coulomb and any(data.charges[atom] for atom in atoms - rigid):
            advice = "LAMMPS keeps their reciprocal part. Use special_bonds to exclude pairs."
            raise untranslatable(place, "exclusion of only a part of the Ewald sum", advice)
        found |= {(i, j): EXCLUDED for own in chosen for i, j in combinations(own, 2)}
    added: dict[Pair, float] = defaultdict(float)
    for _, kind, atoms_of_term in data.terms["dihedral"]:
        if weight := types["dihedral", kind].weight:
            added[_pair(*atoms_of_term[::3])] += weight
    for (i, j), weight in added.items():
        own, before = (
            pairs.one_four(data.atom_types[i], data.atom_types[j]),
            found.get((i, j), FULL),
        )
        if before.lennard_jones:
            raise untranslatable(
                system.styles["dihedral"].place,
                "1-4 pair that both special_bonds and the weight of a dihedral count",
                "Set one of the two to zero.",
            )
        found[i, j] = Special(round(weight, 12), round(before.coulomb + weight, 12), own)
    return found


def _tip4p(system: LammpsSystem, pairs: Pairs, atoms: list[Atom]) -> tuple[list[Atom], list[Site]]:
    """Moves the charge of each TIP4P oxygen to a virtual site M."""
    if pairs.tip4p is None:
        return atoms, []
    data, (place, words) = system.data, pairs.tip4p
    kinds = zip(("atom", "atom", "bond", "angle"), words, strict=False)
    oxygen, hydrogen, bond, angle = (data.type_of(place, kind, word) for kind, word in kinds)
    length, theta0 = (
        bonded(system, *x, place).rest or 0.0 for x in (("bond", bond), ("angle", angle))
    )
    distance, height = place.number(words[4]), length * math.cos(math.radians(theta0) / 2)
    if not 0 < distance < height:
        place.fail("the distance to M must lie between 0 and that to the middle of the hydrogens")
    share = round(distance / height / 2, 12)
    weights, atoms, sites = (round(1 - 2 * share, 12), share, share), list(atoms), []
    for own in data.molecules:
        if oxygen in (types := [data.atom_types[atom] for atom in own]):
            if types != [oxygen, hydrogen, hydrogen]:
                place.fail(
                    "each TIP4P oxygen must be followed by its two hydrogens, as one molecule"
                )
            atom, atoms[own[0]] = atoms[own[0]], atoms[own[0]]._replace(charge=0.0)
            in_dipole = None if atom.dipole_charge is None else 0.0
            sites.append(Site(tuple(own), weights, atom.charge, None, in_dipole))
    return atoms, sites
