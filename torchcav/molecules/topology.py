"""Which atoms a box holds and how they are joined. Atomic units; indices start at 0."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcav.molecules.bonded import BondedTerm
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
        bonded: for each bonded form, its terms: the atoms, and then the number of the entry.
        pair_weights: [site, site, 2], the shares of the Lennard-Jones and the Coulomb energy that
            count between its own sites.
        neutral: false for an ion.
    """

    types: Sequence[int]
    geometry: Sequence[Sequence[float]]
    bonded: Mapping[type[BondedTerm], Sequence[tuple[int, ...]]]
    virtual_sites: Sequence[VirtualSite]
    pair_weights: np.ndarray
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
        bonded: for each bonded form, [term, atoms + 1]: the atoms, and the number of the entry.
        pair_weights: [pair, 2], for each pair of sites within a molecule, in order.
        site_terms: [term, 3], as `VirtualSites` takes them.
    """

    types: Tensor
    site_types: Tensor
    molecule: Tensor
    site_molecule: Tensor
    neutral: Tensor
    geometry: Tensor
    bonded: Mapping[type[BondedTerm], Tensor]
    pair_weights: Tensor
    site_terms: Tensor

    @classmethod
    def of(cls, molecules: Sequence[Species]) -> "Topology":
        atoms: list[tuple[int, int]] = []
        sites: list[tuple[int, int]] = []
        shapes, weights, terms = [], [], []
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
            weights.append(species.pair_weights[np.triu_indices(len(species.pair_weights), 1)])
        types, molecule = torch.tensor(atoms).T.contiguous()
        site_types, site_molecule = torch.tensor(sites).T.contiguous()
        return cls(
            types,
            site_types,
            molecule,
            site_molecule,
            torch.tensor([species.neutral for species in molecules]),
            torch.cat(shapes),
            {form: _joined(molecules, form) for form in molecules[0].bonded},
            torch.from_numpy(np.concatenate(weights)),
            torch.tensor(terms),
        )

    def between_molecules(self) -> "Topology":
        """With no term that acts within a molecule."""
        empty = {form: rows[:0] for form, rows in self.bonded.items()}
        return replace(self, pair_weights=0 * self.pair_weights, bonded=empty)

    def bonds(self) -> list[list[int]]:
        """Returns the two atoms of every bond, whatever its form."""
        tables = (rows for form, rows in self.bonded.items() if form.TABLE == "bonds")
        return [pair for rows in tables for pair in rows[:, :2].tolist()]


def _joined(molecules: Sequence[Species], form: type[BondedTerm]) -> Tensor:
    firsts = accumulate((len(species.types) for species in molecules), initial=0)
    rows = [
        (*(first + atom for atom in term[:-1]), term[-1])
        for species, first in zip(molecules, firsts, strict=False)
        for term in species.bonded[form]
    ]
    return torch.tensor(rows, dtype=torch.int64).reshape(-1, form.ATOMS + 1)
