"""Finds the element, the mass and the charges of each atom of a box."""

import math
import re

import numpy as np
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from torchcav.formats.ipi_files import Beads
from torchcav.importing.ipi_masses import HYDROGENS, masses_by_label, masses_of
from torchcav.importing.lammps_system import LammpsSystem
from torchcav.importing.typed_system import Atom
from torchcav.structures.start import element_of
from torchcav.units import DALTON

_SAME_MASS = 0.015  # in u. Tables of masses differ by less, but CH2 and N differ by more.


def atoms_of(
    system: LammpsSystem, structure: Beads | None, under_ipi: bool, dipole: list[float] | None
) -> list[Atom]:
    """Returns the atoms of one box, in LAMMPS's order.

    Args:
        system: the LAMMPS system.
        structure: i-PI's structure, whose labels name the elements. Without it, the masses do.
        under_ipi: whether i-PI moves the atoms, so that its masses replace those of LAMMPS.
        dipole: the charges for the dipole, if they differ from those of the force field.
    """
    data, changed = system.data, set()
    atoms, stated = [], masses_of(structure) / DALTON if structure else None
    for n, kind in enumerate(data.atom_types):
        mass = system.mass(kind)
        label = structure.labels[n] if structure else _label_with(mass)
        element = "H" if label in HYDROGENS else element_of(label)
        in_ipi = mass if label == "X" else math.nan
        if structure and stated is not None:
            if element not in atomic_numbers and math.isnan(stated[n]):
                structure.place.fail(f"the label {label!r} names no element, and has no mass")
            in_ipi = float(stated[n])
            element = element if element in atomic_numbers else element_with(in_ipi)
        if math.isnan(in_ipi):
            in_ipi = HYDROGENS.get(label) or _unlisted_mass(label, element, mass)
        if under_ipi and abs(in_ipi / mass - 1) > 1e-7:
            changed.add(f"{in_ipi:.7g} u for {label}, where LAMMPS has {mass:.7g}")
            mass = float(f"{in_ipi:.8g}")
        atoms.append(Atom(kind, element, mass, data.charges[n], dipole[n] if dipole else None))
    if changed:
        guessed = "" if structure else ", taking each atom for the element of its mass"
        system.notes.append(f"i-PI's masses count{guessed}: {'; '.join(sorted(changed))}.")
    if unknown := sorted({atom.mass for atom in atoms if atom.element == "X"}):
        system.notes.append(
            f"no element has the mass {unknown[0]:g} u, so it is X. Only exports, calculators and "
            "learned surfaces need the element."
        )
    return atoms


def element_with(mass: float) -> str:
    """Returns the element that has this mass in u, or else "X"."""
    return element_of(_label_with(mass))


def _label_with(mass: float) -> str:
    """Returns the element or hydrogen isotope that has this mass in u, or else "X"."""
    masses = np.array([HYDROGENS["D"], HYDROGENS["T"], *atomic_masses[1:93]])
    nearest = int(np.abs(masses - mass).argmin())
    close = abs(masses[nearest] - mass) < _SAME_MASS * max(1, mass / 20)
    return ["D", "T", *chemical_symbols[1:]][nearest] if close else "X"


def _unlisted_mass(label: str, element: str, in_lammps: float) -> float:
    """Returns the mass in u for a label that i-PI's table lacks, such as N15 or O2."""
    natural = float(masses_by_label([element])[0] / DALTON)
    number = int(found[0][:4]) if (found := re.search(r"\d+$", label)) else 0
    if abs(number - natural) < 0.2 * natural:  # an isotope. Other numbers only tell atoms apart.
        return in_lammps if abs(in_lammps - number) < 0.1 else float(number)
    return in_lammps if math.isnan(natural) else natural
