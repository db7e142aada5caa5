"""Finds the torsions that act across a straight angle, where their force has no bound."""

import math
from collections.abc import Iterable

import torch

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.molecules.bonded import BONDED_FORMS, Angles, CosineAngles
from torchcav.molecules.dihedrals import FourierTerm

_NEARLY_STRAIGHT = math.radians(170)  # Heat bends such an angle through 180°.


def straight_torsions(file: ForceFieldFile, species: Iterable[str]) -> list[str]:
    """Returns a warning for each of these species that has such a torsion."""
    found = []
    for name in species:
        molecule, straight = file.species[name], set()
        for bend in (Angles, CosineAngles):
            entries = list(file.entries(bend).values())
            for i, j, k, entry in file.bonded_terms(molecule, bend):
                if entries[entry].theta0 >= _NEARLY_STRAIGHT:
                    straight |= {(i, j, k), (k, j, i)}
        acting = []
        for form in BONDED_FORMS.values() if straight else ():
            rows = file.bonded_terms(molecule, form) if issubclass(form, FourierTerm) else []
            if rows := [row for row in rows if {row[:3], row[1:4]} & straight]:
                term = form(torch.tensor(rows), [x.values() for x in file.entries(form).values()])
                acting += (term.atoms[term.series()[:, 1:].flatten(1).any(1)] + 1).tolist()  # type: ignore[operator]
        if acting:
            found.append(
                f"species.{name} has a torsion across a nearly straight angle, on the atoms "
                f"{', '.join(map(str, acting))}. Its force grows without bound near 180 degrees, "
                "so the energy may not be conserved. Set its constants to zero, as is usual."
            )
    return found
