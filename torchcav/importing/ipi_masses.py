"""Finds the mass that i-PI gives to an atom from its label."""

import math
import re
from collections.abc import Sequence

import numpy as np
from ase.data import atomic_masses_legacy, chemical_symbols

from torchcav.formats.ipi_files import Beads
from torchcav.structures.start import element_of
from torchcav.units import DALTON

# In u. Up to version 3.3, i-PI has the atomic weights of the 1990s, as ASE's older table does.
_ELEMENTS = dict(zip(chemical_symbols, map(float, atomic_masses_legacy), strict=False))
_ELEMENTS |= {"C": 12.0107, "Ti": 47.867, "Fe": 55.845, "In": 114.818, "Sb": 121.76, "Ba": 137.327}
_ELEMENTS |= {"Ce": 140.166, "Tm": 168.93241, "W": 183.84, "Os": 190.23, "Ir": 192.217}
_ELEMENTS |= {"Pt": 195.078, "L": 1 / DALTON, "X": 1 / DALTON}
HYDROGENS = {"D": 2.0141, "T": 3.016049, "Z": 1.382943}  # Z lies between H and D
_NUMBERED = {"H2": 2.016, "C13": 13.00335, "C14": 14.003241, "O17": 16.9991315, "O18": 17.999161}
_NUMBERED |= {"Cl37": 36.96590259, "Br81": 80.9163}


def masses_by_label(labels: Sequence[str]) -> np.ndarray:
    """Returns the masses `[atom]` in atomic units, with NaN for a label that i-PI does not know.

    Some files number their atoms. So C13 is no isotope if there is also a C1, and H2 is no molecule
    if any label is unknown, such as O1.
    """
    table, present = _ELEMENTS | HYDROGENS | _NUMBERED, set(labels)
    for label in present - table.keys():
        table["H2"] = table["H"]
        if label == f"{(element := element_of(label))}1" and element in table:
            table |= {x: table[element] for x in present if re.fullmatch(rf"{element}\d+", x)}
    return DALTON * np.array([table.get(label, math.nan) for label in labels])


def masses_of(structure: Beads) -> np.ndarray:
    """Returns the masses `[atom]` in atomic units, as the structure states them or by label."""
    return masses_by_label(structure.labels) if structure.masses is None else structure.masses
