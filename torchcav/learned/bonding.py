"""Finds the bonds and molecules of an ASE structure from the distances between its atoms."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.learned.structure import Structure
from torchcav.molecules.neighbours import close_pairs
from torchcav.units import ANGSTROM

if TYPE_CHECKING:
    from ase import Atoms

# These limits are distances divided by the sum of the two covalent radii.
_LONGEST_BOND, _LONGEST_TO_HYDROGEN, _SHORTEST = 1.25, 1.5, 0.6
_NOBLE = (2, 10, 18, 36, 54, 86)
_THINNEST_CELL = 3.0  # bohr between two faces
_UNIT_HINT = "Check the unit of the positions."


def structure_of(atoms: "Atoms") -> tuple[Structure, Tensor]:
    """Returns the bonded `Structure` of ASE's atoms, and their positions `[atom, 3]` in bohr.

    Two heavy atoms are bonded if they are close compared with their covalent radii. A hydrogen has
    only one bond, to its nearest atom, so that bond may be longer without joining two molecules. A
    lattice of zeros means that the structure is not periodic.
    """
    from ase.data import covalent_radii

    positions, numbers = atoms.positions * ANGSTROM, atoms.numbers
    if not len(atoms):
        raise InputError("there are no atoms")
    if not (np.abs(np.vstack((positions, atoms.cell.array))) < 1e7).all():
        raise InputError("a position or a lattice vector is not finite, or is absurdly large")
    cell, periodic = _lattice(atoms)
    radii = covalent_radii[numbers] * ANGSTROM
    pairs = close_pairs(positions, cell, periodic, 2 * _LONGEST_TO_HYDROGEN * radii.max())
    i, j, images = pairs[:, 0], pairs[:, 1], pairs[:, 2:]
    lengths = np.linalg.norm(positions[j] - positions[i] + images @ cell, axis=1)
    stretch = lengths / (radii[i] + radii[j])
    if len(pairs) and stretch.min() < _SHORTEST:
        n = stretch.argmin()
        raise InputError(
            f"atoms {i[n] + 1} and {j[n] + 1} are only {lengths[n] / ANGSTROM:.2f} angstrom "
            f"apart. {_UNIT_HINT}"
        )
    nearest = np.full(len(atoms), _LONGEST_TO_HYDROGEN)
    np.minimum.at(nearest, i, stretch)
    heavy = (numbers[i] > 1) & (numbers[j] > 1) & (stretch < _LONGEST_BOND)
    bonded = heavy | ((numbers[i] == 1) & (stretch == nearest[i]))
    alone = np.setdiff1d(np.flatnonzero(~np.isin(numbers, _NOBLE)), pairs[bonded, :2])
    if len(atoms) > 1 and len(alone) > len(atoms) / 2:
        raise InputError(f"{len(alone)} of {len(atoms)} atoms are bonded to nothing. {_UNIT_HINT}")

    def joined() -> Structure:
        bonds = np.unique(np.sort(pairs[bonded, :2], axis=1), axis=0).tolist()
        return Structure(atoms.get_chemical_symbols(), bonds, cell, periodic)

    structure = joined()
    # A proton halfway between two molecules stays with the one that leaves both neutral.
    shared = np.flatnonzero((numbers[i] == 1) & (stretch < _LONGEST_TO_HYDROGEN) & ~bonded)
    for n in shared[stretch[shared].argsort()]:
        ends = structure.molecule[pairs[n, :2]].tolist()
        if ends[0] != ends[1] and set(ends) <= set(odd_molecules(structure)):
            bonded[i == i[n]], bonded[n] = False, True
            structure = joined()
    whole = structure.whole(torch.from_numpy(positions)[None])[0].numpy()
    if not np.allclose(np.linalg.norm(whole[j] - whole[i], axis=1)[bonded], lengths[bonded]):
        raise InputError(
            "a chain of bonds runs through the cell, but only separate molecules are supported. "
            "Check the cell and its unit."
        )
    return structure, torch.from_numpy(positions)


def odd_molecules(structure: Structure) -> list[int]:
    """Lists the molecules that have an odd number of electrons if neutral: radicals or ions."""
    from ase.data import atomic_numbers

    numbers = [atomic_numbers[symbol] for symbol in structure.symbols]
    return np.flatnonzero(np.bincount(structure.molecule.numpy(), numbers) % 2).tolist()


def _lattice(atoms: "Atoms") -> tuple[np.ndarray, list[bool]]:
    """Returns three independent lattice vectors in bohr, and which of them are periodic."""
    from ase.geometry import complete_cell

    periodic = atoms.pbc & atoms.cell.array.any(1)
    vectors = atoms.cell.array * ANGSTROM * periodic[:, None]
    if periodic.any() and np.linalg.svd(vectors[periodic], compute_uv=False).min() < 1e-3:
        raise InputError("the lattice vectors are not independent")
    cell = np.array(complete_cell(vectors))
    if (np.linalg.norm(np.linalg.inv(cell), axis=0)[periodic] > 1 / _THINNEST_CELL).any():
        raise InputError("the cell is too thin to hold a molecule. Check its unit.")
    return cell, periodic.tolist()
