"""Cuts the tables of a small box down to one quarter, so that four boxes fill all SIMD lanes."""

from typing import Any

import numpy as np

from torchcav.kernels.cpu.simd.quads import QUAD
from torchcav.kernels.cpu.tables import BondedTable, SiteTable, Tables

_LEAST_SITES = 54  # In a smaller box, a quarter would spend too much on its few pairs.


def quartered(tables: Tables, atoms: int) -> Tables | None:
    """Returns the tables of the first quarter of a box, or None if its quarters are not alike.

    They are alike in a pure liquid whose number of molecules is a multiple of four.
    """
    bonded, (terms, weights), pairs, waves, _ = tables
    (own, rest), (own_atoms, rest_atoms) = divmod(len(pairs.types), QUAD), divmod(atoms, QUAD)
    if rest or rest_atoms or len(pairs.types) < _LEAST_SITES:
        return None
    # Each array is paired with the amount by which its entries rise from one quarter to the next.
    arrays: list[Any] = [(x, 0 if n % 2 else own_atoms) for n, x in enumerate(bonded)]
    arrays += [(terms, np.array([own, own_atoms])), (weights, 0), (pairs.molecule_end, own)]
    arrays += [(pairs.weights, 0), (waves.charged, own), (waves.charges, 0), (pairs.types, 0)]
    first = []
    for array, rise in arrays:
        length = len(array) // QUAD
        if len(array) % QUAD or (array[length:] != array[: len(array) - length] + rise).any():
            return None
        first.append(array[:length])
    *of_bonded, terms, weights, molecule_end, shares, charged, charges, _ = first
    partners: Any = {"types": pairs.types[: 3 * own], "charges": pairs.charges[: 3 * own]}
    return Tables(
        BondedTable(*of_bonded),
        SiteTable(terms, weights),
        pairs._replace(molecule_end=molecule_end, weights=shares, **partners),
        waves._replace(charged=charged, charges=charges),
        tables.constant,
    )
