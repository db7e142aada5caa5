"""The room that molecules take up, and their centres of mass."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.topology import Topology

_PACKING_FRACTION = 0.53  # Water, acetone, benzene and hexane lie between 0.5 and 0.6.
_LEAST_RADIUS = 1.9  # bohr, for atoms without Lennard-Jones terms
_GRID = 0.4  # bohr


def centres_of_mass(positions: Tensor, masses: Tensor, molecule: Tensor) -> Tensor:
    """Returns, for each atom, the centre of mass of its molecule, `[..., atom, 3]`.

    Args:
        positions: `[..., atom, 3]`, with whole molecules.
        masses: `[atom]`.
        molecule: the molecule of each atom, `[atom]`, in ascending order.
    """
    weighted = (positions * mass_shares(masses, molecule)[:, None]).movedim(-2, 0)
    return sums_by_molecule(weighted, molecule).movedim(0, -2)


def mass_shares(masses: Tensor, molecule: Tensor) -> Tensor:
    """Returns each atom's share in the mass of its molecule, `[atom]`."""
    return masses / sums_by_molecule(masses, molecule)


def sums_by_molecule(values: Tensor, molecule: Tensor) -> Tensor:
    """Returns, for each atom, the sum of `values` `[atom, ...]` over its molecule."""
    # On a GPU, `index_put` adds in a fixed order, and `index_add` does not.
    return torch.zeros_like(values).index_put((molecule,), values, accumulate=True)[molecule]


def likely_volume(topology: Topology, lennard_jones: LennardJones) -> float:
    """Estimates the volume of these molecules as a liquid, in bohr³, to about 20 %.

    Each atom is a sphere whose diameter is the distance at which its Lennard-Jones energy with a
    like atom is zero. In a liquid, the union of the spheres fills about half of the space.
    """
    repulsion, dispersion = (c.diagonal().cpu() for c in lennard_jones.coefficients())
    diameters = torch.where(dispersion > 0, repulsion / dispersion, 0) ** (
        1 / (lennard_jones.power - 6)
    )
    radii = (diameters / 2).clamp(min=_LEAST_RADIUS)[topology.types]
    spheres = torch.cat((topology.geometry, radii[:, None]), 1)
    molecules = spheres.split(topology.molecule.bincount().tolist())
    union = cache(_union_volume)
    return sum(union(tuple(map(tuple, each.tolist()))) for each in molecules) / _PACKING_FRACTION


def _union_volume(spheres: tuple[tuple[float, ...], ...]) -> float:
    """Returns the volume that spheres (x, y, z, radius) cover, by counting points of a grid."""
    covered = []
    for *centre, radius in spheres:
        reach = int(radius / _GRID) + 2
        points = np.indices([2 * reach + 1] * 3).reshape(3, -1).T - reach
        points += np.round(np.divide(centre, _GRID)).astype(int)
        covered.append(points[np.linalg.norm(points * _GRID - centre, axis=1) < radius])
    return len(np.unique(np.concatenate(covered), axis=0)) * _GRID**3
