"""The refractive index of a liquid, from the polarizability of one box of it."""

import math
from collections.abc import Mapping

from torchcav.errors import InputError
from torchcav.learned.surface import Trained

_LARGEST_INDEX = 10


def index_of(polarizability: float, volume: float) -> float:
    """Returns n = √(1 + 4πχ/V), for a box's isotropic polarizability χ and volume, in bohr³."""
    square = 1 + 4 * math.pi * polarizability / volume
    if not 1 <= square < _LARGEST_INDEX**2:
        raise InputError(
            f"the learned polarizability gives the liquid the permittivity {square:.3g}, which "
            f"must be from 1 to below {_LARGEST_INDEX**2}. Check the density, and the unit of the "
            "labels from which it was learned."
        )
    return math.sqrt(square)


def reference_index(surface: Trained, atoms: Mapping[str, int], volume: float) -> float:
    """Estimates the index of a box from the surface's fixed polarizability of each element.

    Those are means over its training frames, so the estimate needs no positions.

    Args:
        atoms: the number of atoms of each element in the box.
        volume: that of the box, in bohr³.
    """
    surface.check_elements(atoms)
    elements, values = surface.description.architecture.elements, surface.network().polarizabilities
    total = sum(number * float(values[elements.index(name)]) for name, number in atoms.items())
    if not surface.description.has_local_field:  # by Clausius and Mossotti
        total /= 1 - 4 * math.pi * total / (3 * volume)
    return index_of(total, volume)
