"""Describes a LAMMPS system by its masses, molecules and charges, where LAMMPS keeps the forces."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from torchcav.errors import InputError
from torchcav.importing.coefficients import bonded
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Atom, Term, TypedSystem
from torchcav.learned.bonding import structure_of
from torchcav.structures.start import Start
from torchcav.units import ANGSTROM, FEMTOSECOND, TIME, unit_size

# All other elements count as free atoms or ions.
_COVALENT = frozenset("H B C N O F Si P S Cl Ge As Se Br Te I".split())  # noqa: SIM905
_WATER = {"O": -0.8472, "H": 0.4236}  # in e; what cavity-md-ipi takes if it is given no charges


def without_terms(
    system: LammpsSystem, atoms: list[Atom], start: Start, has_cavity: bool
) -> TypedSystem:
    """Returns the system with bonds that have no energy, and with the charges of its dipole.

    Args:
        system: what the script sets up.
        atoms: its atoms, in LAMMPS's order.
        start: their start.
        has_cavity: whether the script served cavity-md-ipi with a cavity.
    """
    data, units = system.data, system.units
    for fix, _ in system.holders:
        if fix.name.startswith("rigid"):
            fix.place.fail(
                "a rigid molecule cannot couple to light. Give it flexible bonds, and remove this "
                "fix."
            )
    step = (system.timestep or 0.0) * unit_size(units.time, TIME) / FEMTOSECOND
    is_listed = bool(data.terms["bond"])
    typed = TypedSystem(
        [system.script],
        f"The molecules of the LAMMPS script {system.script.name}, which computes their forces.",
        units.length,
        units.energy,
        atoms,
        _listed_terms(system, atoms) if is_listed else _found_bonds(system, atoms, start),
        lambda *_: (0.0, 0.0),
        1.0,
        {},
        start,
        ids=("lammps_id", data.ids),
        positions_are="doubtful" if system.placed else "shapes",
        temperature=system.temperature,
        timestep=None if system.driven or system.holders else float(f"{step:.10g}"),
        minimized=system.minimized,
        notes=system.notes,
        has_terms=False,
    )
    charges = _charges(system, typed, has_cavity)
    typed.atoms = [
        atom._replace(charge=charge, dipole_charge=None)
        for atom, charge in zip(atoms, charges, strict=True)
    ]
    return typed


def only_molecules(content: dict[str, Any]) -> dict[str, Any]:
    """Reduces the content of a force-field file to that of one with `terms = false`."""
    keys = "element", "mass", "charge"
    species = {
        name: {"atoms": own["atoms"], "bonds": [row[:2] for row in own.get("bonds", ())]}
        | {"geometry": own["geometry"]}
        for name, own in content["species"].items()
    }
    types = {name: {key: own[key] for key in keys} for name, own in content["types"].items()}
    head = {"format": content["format"], "description": content["description"], "terms": False}
    return head | {"types": types, "species": species}


def _listed_terms(system: LammpsSystem, atoms: list[Atom]) -> list[Term]:
    """Returns the data file's bonds and angles with their rest values, which give the shapes."""
    terms, entries = [], dict[tuple[str, int], Any]()
    for name, key, unit in (("bond", "r0", system.units.length), ("angle", "theta0", "deg")):
        for place, kind, own in system.data.terms[name]:
            if (name, kind) not in entries:
                try:
                    rest = bonded(system, name, kind, place).rest
                except UntranslatableError:
                    rest = None
                entries[name, kind] = {"style": "", key: quantity(rest, unit)} if rest else None
                if not rest and name == "bond":
                    numbers = [atomic_numbers[atoms[n].element] or 6 for n in own]
                    length = float(covalent_radii[numbers].sum())
                    entries[name, kind] = {"style": "", key: quantity(0.95 * length, "angstrom")}
            if entries[name, kind]:
                terms.append(Term(f"{name}s", own, entries[name, kind]))
    return terms


def _found_bonds(system: LammpsSystem, atoms: list[Atom], start: Start) -> list[Term]:
    """Finds the bonds from the distances in the start, for a potential that lists none."""
    place, known = system.data.place, [n for n, x in enumerate(atoms) if x.element in _COVALENT]
    if unknown := [atom.mass for atom in atoms if atom.element == "X"]:
        place.fail(
            f"there are no bonds, and no element has the mass {unknown[0]:g} u, so the molecules "
            "cannot be found. Give a --structure that names the elements."
        )
    if not known:
        return []
    positions, cell = start.positions[0, :, 0].numpy()[0], np.array(start.cell)
    symbols = [atoms[n].element for n in known]
    try:
        box = Atoms(symbols, positions[known] / ANGSTROM, cell=cell / ANGSTROM, pbc=True)
        bonds = structure_of(box)[0].bonds
    except InputError as error:
        place.fail(
            f"there are no bonds, and the distances show no liquid of molecules: {error} If these "
            "positions are placeholders, give a --structure."
        )
    system.notes.append(
        "the script has no bonds, so the molecules are found from the distances in the start. "
        "They serve the dipole and the packing, and a run warns if one of them breaks."
    )
    return [Term("bonds", (known[i], known[j]), None) for i, j in bonds]


def _charges(system: LammpsSystem, typed: TypedSystem, has_cavity: bool) -> Sequence[float]:
    """Returns the fixed charges that give the dipole, in e, and says in a note what they are."""
    atoms, notes = typed.atoms, system.notes
    limit = "The dipole has no charge flux and no induced part; a learned molecules.dipole has."
    if atoms[0].dipole_charge is not None:
        return [atom.dipole_charge or 0.0 for atom in atoms]
    notes[:] = [note for note in notes if not note.startswith("there is no charge_array")]
    if has_cavity and [atom.element for atom in atoms] == ["O", "H", "H"] * (len(atoms) // 3):
        notes.append(
            "there is no charge_array, so the dipole has the charges on which cavity-md-ipi falls "
            "back: -0.8472 e on O and 0.4236 e on H. A later version has -0.8192 and 0.4096 e, and "
            f"each prints its own. {limit}"
        )
        return [_WATER[atom.element] for atom in atoms]
    charges = np.array([atom.charge for atom in atoms]) * (not system.has_tip4p)
    if has_cavity and not charges.any():
        system.data.place.fail(
            "no charges give the dipole, so nothing would couple to the cavity. Give the socket of "
            "the i-PI input a charge_array."
        )
    if not charges.any():
        notes.append(
            "the input has no charges on its atoms that could give the dipole. Before you add a "
            "cavity or ask for a spectrum, fill in the charges in [types] of the force-field file, "
            "or give a learned molecules.dipole."
        )
        return charges.tolist()
    kinds = defaultdict(list)
    bonds = defaultdict(list)
    for term in typed.terms:
        bonds[min(term.atoms)].append(term.atoms)
    for own in typed.molecules:
        joined = sorted(tuple(map(own.index, term)) for atom in own for term in bonds[atom])
        kinds[tuple(atoms[n].kind for n in own), tuple(joined)].append(own)
    varying = [x for x in kinds.values() if np.ptp(charges[x], axis=0).max() > 1e-9]
    varying *= not system.data.terms["bond"]  # With listed bonds, they are meant to differ.
    for members in varying:
        mean = charges[members].mean(0)
        charges[members] = (mean - (mean.sum() - mean.sum().round()) / len(mean)).round(6)
    source = "charges, averaged over like molecules and made whole" if varying else "charges"
    notes.append(
        f"the dipole has the input's {source}. They stay fixed, even if LAMMPS equilibrates its "
        f"own, so check them in [types]. {limit}"
    )
    return charges.tolist()
