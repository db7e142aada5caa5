"""The element, mass and charges of each atom of a box, and the molecules that they form."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from torchcav.importing.coefficients import stored
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.io.ipi_files import Beads
from torchcav.structures.start import element_of
from torchcav.units import DALTON

_SAME_MASS = 0.015  # u: tables differ by less, and CH2 differs from N by more
_HYDROGENS = {"D": 2.0141, "T": 3.01605}
_ROUNDING = 2e-3  # e: a molecule with less charge than this is meant to be neutral


class Atom(NamedTuple):
    """Atoms that are equal in all of this share a type. The mass is in u."""

    lammps_type: int
    element: str
    mass: float
    charge: float
    dipole_charge: float | None


def molecules_of(data: DataFile) -> list[list[int]]:
    """The atoms of each, in order."""
    graph = nx.Graph([term.atoms for term in data.terms["bond"]])
    graph.add_nodes_from(range(len(data.ids)))
    return sorted(map(sorted, nx.connected_components(graph)))


def atoms_of(
    system: LammpsSystem,
    data: DataFile,
    structure: Beads | None,
    own_masses: bool,
    dipole_charges: Sequence[float] | None,
) -> list[Atom]:
    """With `own_masses`, the structure's labels or masses count, as they do in i-PI."""
    molecules, changed = molecules_of(data), set()
    charges = _neutral(data.charges, molecules, system.notes)
    dipole = None if dipole_charges is None else _neutral(dipole_charges, molecules, system.notes)
    atoms = []
    for n, kind in enumerate(data.atom_types):
        (mass,) = stored(system, data.place, "mass", kind)
        element = _element_with(mass)
        if structure:
            element = element_of(structure.labels[n])
            if element not in atomic_numbers:
                structure.place.fail(f"the label {structure.labels[n]!r} names no element")
            theirs = _mass_in_ipi(structure, n, mass)
            if abs(theirs - mass) > _SAME_MASS and own_masses:
                changed.add(f"{theirs:g} u for {structure.labels[n]}, where LAMMPS has {mass:g}")
                mass = theirs
        atoms.append(Atom(kind, element, mass, charges[n], dipole and dipole[n]))  # type: ignore[arg-type]
    if changed:
        system.notes.append(f"i-PI's masses count: {'; '.join(sorted(changed))}.")
    if unknown := sorted({atom.mass for atom in atoms if atom.element == "X"}):
        system.notes.append(
            f"no element has the mass {unknown[0]:g} u, so it is X. Only exports, calculators and "
            "learned surfaces need the element."
        )
    return atoms


def has_ions(data: DataFile, atoms: Sequence[Atom]) -> bool:
    """Whether a molecule has a net charge, in the force field or in the dipole."""
    charges = np.array([(atom.charge, atom.dipole_charge or 0.0) for atom in atoms])
    return any(np.abs(charges[own].sum(0)).max() > 1e-6 for own in molecules_of(data))


def _element_with(mass: float) -> str:
    masses = np.array([*_HYDROGENS.values(), *atomic_masses[1:93]])
    nearest = int(np.abs(masses - mass).argmin())
    close = abs(masses[nearest] - mass) < _SAME_MASS * max(1, mass / 20)
    return ["H", "H", *chemical_symbols[1:]][nearest] if close else "X"


def _mass_in_ipi(structure: Beads, atom: int, in_lammps: float) -> float:
    label = structure.labels[atom]
    if structure.masses is not None:
        return round(float(structure.masses[atom] / DALTON), 6)
    if isotope := re.search(r"\d+$", label):  # as in O18. Other numbers only tell atoms apart.
        number, natural = int(isotope[0][:4]), atomic_masses[atomic_numbers[element_of(label)]]
        if abs(number - natural) < 0.2 * natural:
            return in_lammps if abs(in_lammps - number) < 0.1 else float(number)
    return _HYDROGENS.get(label) or float(atomic_masses[atomic_numbers[element_of(label)]])


def _neutral(charges: Sequence[float], molecules: list[list[int]], notes: list[str]) -> list[float]:
    """Rounded charges would make an ion of a molecule, and so take it out of the dipole."""
    result, largest = list(charges), 0.0
    for atoms in molecules:
        if 1e-9 < abs(net := sum(charges[atom] for atom in atoms)) < _ROUNDING:
            largest = max(largest, abs(net))
            for atom in atoms:
                result[atom] = round(charges[atom] - net / len(atoms), 12)
    if largest:
        notes.append(f"a net charge of up to {largest:.1g} e was taken evenly off each molecule.")
    return result


def unique_names(stems: Sequence[str]) -> list[str]:
    """A stem that occurs once stays; others are numbered."""
    total, seen, names = Counter(stems), Counter[str](), []
    for stem in stems:
        seen[stem] += 1
        names.append(stem if total[stem] == 1 else f"{stem}_{seen[stem]}")
    return names
