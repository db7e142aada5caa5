"""Which atoms a box holds and how they are joined. Atomic units; indices start at 0."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcav.parameters import doubles


class VirtualSite(NamedTuple):
    type: int
    atoms: Sequence[int]
    weights: Sequence[int]  # indices into the force field's weights


@dataclass(frozen=True)
class Species:
    """One kind of molecule.

    Attributes:
        types: the atom type of each atom.
        geometry: [atom, 3], a shape from which packing starts.
        bonds: (atom, atom, bond type) for each bond.
        angles: (end, vertex, end, angle type) for each angle.
        neutral: false for an ion.
    """

    types: Sequence[int]
    geometry: Sequence[Sequence[float]]
    bonds: Sequence[tuple[int, ...]]
    angles: Sequence[tuple[int, ...]]
    virtual_sites: Sequence[VirtualSite]
    neutral: bool


@dataclass(frozen=True)
class Topology:
    """The molecules of a box, in order. The atoms of a molecule are consecutive.

    Pair terms act between sites: a molecule's atoms, followed by its virtual sites.

    Attributes:
        types, site_types: [atom] and [site].
        molecule, site_molecule: [atom] and [site], the molecule to which each belongs.
        neutral: [molecule], false for an ion.
        geometry: [atom, 3], each atom's place relative to its molecule's centre.
        bonds: [bond, 3], two atoms and the bond type.
        angles: [angle, 4], three atoms and the angle type.
        site_terms: [term, 3], as `VirtualSites` takes them.
    """

    types: Tensor
    site_types: Tensor
    molecule: Tensor
    site_molecule: Tensor
    neutral: Tensor
    geometry: Tensor
    bonds: Tensor
    angles: Tensor
    site_terms: Tensor

    @classmethod
    def of(cls, molecules: Sequence[Species]) -> "Topology":
        atoms: list[tuple[int, int]] = []
        sites: list[tuple[int, int]] = []
        shapes, bonds, angles, terms = [], [], [], []
        for number, species in enumerate(molecules):
            first = len(atoms)
            atoms += [(kind, number) for kind in species.types]
            own = [VirtualSite(kind, [atom], [-1]) for atom, kind in enumerate(species.types)]
            for site in (*own, *species.virtual_sites):
                members = zip(site.atoms, site.weights, strict=True)
                terms += [(len(sites), first + atom, weight) for atom, weight in members]
                sites.append((site.type, number))
            shape = doubles(species.geometry)
            shapes.append(shape - shape.mean(0))
            bonds += [(first + i, first + j, kind) for i, j, kind in species.bonds]
            angles += [(first + i, first + j, first + k, kind) for i, j, k, kind in species.angles]
        types, molecule = torch.tensor(atoms).T.contiguous()
        site_types, site_molecule = torch.tensor(sites).T.contiguous()
        return cls(
            types,
            site_types,
            molecule,
            site_molecule,
            torch.tensor([species.neutral for species in molecules]),
            torch.cat(shapes),
            torch.tensor(bonds, dtype=torch.int64).reshape(-1, 3),
            torch.tensor(angles, dtype=torch.int64).reshape(-1, 4),
            torch.tensor(terms),
        )
