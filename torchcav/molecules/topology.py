"""Which atoms a box holds and how they are joined. Atomic units; indices start at 0."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.parameters import doubles


@dataclass(frozen=True)
class Species:
    """One kind of molecule.

    Attributes:
        types: the atom type of each atom.
        geometry: [atom, 3], a shape from which packing starts.
        bonds: (atom, atom, bond type) for each bond.
        angles: (end, vertex, end, angle type) for each angle.
    """

    types: Sequence[int]
    geometry: Sequence[Sequence[float]]
    bonds: Sequence[tuple[int, ...]]
    angles: Sequence[tuple[int, ...]]


@dataclass(frozen=True)
class Topology:
    """The molecules of a box, in order. The atoms of a molecule are consecutive.

    Attributes:
        types: [atom].
        molecule: [atom], the molecule to which each atom belongs.
        geometry: [atom, 3], each atom's place relative to its molecule's centre.
        bonds: [bond, 3], two atoms and the bond type.
        angles: [angle, 4], three atoms and the angle type.
    """

    types: Tensor
    molecule: Tensor
    geometry: Tensor
    bonds: Tensor
    angles: Tensor

    @classmethod
    def of(cls, molecules: Sequence[Species]) -> "Topology":
        types: list[int] = []
        owners, shapes, bonds, angles = [], [], [], []
        for number, species in enumerate(molecules):
            first = len(types)
            types += species.types
            owners += [number] * len(species.types)
            shape = doubles(species.geometry)
            shapes.append(shape - shape.mean(0))
            bonds += [(first + i, first + j, kind) for i, j, kind in species.bonds]
            angles += [(first + i, first + j, first + k, kind) for i, j, k, kind in species.angles]
        return cls(
            torch.tensor(types),
            torch.tensor(owners),
            torch.cat(shapes),
            torch.tensor(bonds, dtype=torch.int64).reshape(-1, 3),
            torch.tensor(angles, dtype=torch.int64).reshape(-1, 4),
        )
