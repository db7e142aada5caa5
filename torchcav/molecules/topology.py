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
    """A massless site at a weighted mean of some atoms of its molecule."""

    type: int
    atoms: Sequence[int]
    weights: Sequence[int]  # indices into the force field's weights


@dataclass(frozen=True)
class Species:
    """One kind of molecule.

    Attributes:
        types: the atom type of each atom.
        geometry: the positions `[atom, 3]` from which packing starts.
        bonded: for each bonded form, its terms: the atoms, and then the number of the entry.
        virtual_sites: the molecule's massless sites, which are numbered after its atoms.
        pair_weights: `[site, site, 2]`, the shares of the Lennard-Jones and the Coulomb energy that
            count between the molecule's own sites.
        pair_kinds: `[site, site]`, the kind of Lennard-Jones pair where it is not that of the two
            sites' types, and −1 elsewhere.
        neutral: false for an ion.
    """

    types: Sequence[int]
    geometry: Sequence[Sequence[float]]
    bonded: Mapping[type[BondedTerm], Sequence[tuple[int, ...]]]
    virtual_sites: Sequence[VirtualSite]
    pair_weights: np.ndarray
    pair_kinds: np.ndarray
    neutral: bool


@dataclass(frozen=True)
class Topology:
    """The molecules of a box, in order. The atoms of a molecule are consecutive.

    Pair terms act between sites: a molecule's atoms, followed by its virtual sites.

    Attributes:
        types: the atom type of each atom, `[atom]`.
        site_types: the atom type of each site, `[site]`.
        molecule: the molecule that each atom belongs to, `[atom]`.
        site_molecule: the molecule that each site belongs to, `[site]`.
        neutral: `[molecule]`, false for an ion.
        geometry: each atom's position relative to its molecule's centre, `[atom, 3]`.
        bonded: for each bonded form, `[term, atoms + 1]`: the atoms, and the number of the entry.
        pair_weights: the shares of Lennard-Jones and of Coulomb for each pair of sites within a
            molecule, `[pair, 2]`.
        pair_kinds: `Species.pair_kinds` for the same pairs, `[pair]`.
        site_terms: which atoms place each site, `[term, 3]`, as `VirtualSites` takes them.
    """

    types: Tensor
    site_types: Tensor
    molecule: Tensor
    site_molecule: Tensor
    neutral: Tensor
    geometry: Tensor
    bonded: Mapping[type[BondedTerm], Tensor]
    pair_weights: Tensor
    pair_kinds: Tensor
    site_terms: Tensor

    @classmethod
    def of(cls, molecules: Sequence[Species]) -> "Topology":
        """Returns the topology of a box that holds these molecules, in this order."""
        atoms: list[tuple[int, int]] = []
        sites: list[tuple[int, int]] = []
        shapes, weights, kinds, terms = [], [], [], []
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
            within = np.triu_indices(len(species.pair_weights), 1)
            weights.append(species.pair_weights[within])
            kinds.append(species.pair_kinds[within])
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
            torch.from_numpy(np.concatenate(kinds)),
            torch.tensor(terms),
        )

    def between_molecules(self) -> "Topology":
        """Returns a copy without the bonded terms and the pair terms within molecules."""
        empty = {form: rows[:0] for form, rows in self.bonded.items()}
        return replace(self, pair_weights=0 * self.pair_weights, bonded=empty)

    def bonds(self) -> list[list[int]]:
        """Returns the two atoms of every bond, whatever its form."""
        tables = (rows for form, rows in self.bonded.items() if form.TABLE == "bonds")
        return [pair for rows in tables for pair in rows[:, :2].tolist()]


def _joined(molecules: Sequence[Species], form: type[BondedTerm]) -> Tensor:
    """Lists all molecules' terms of one form, with the atoms numbered through the whole box."""
    firsts = accumulate((len(species.types) for species in molecules), initial=0)
    rows = [
        (*(first + atom for atom in term[:-1]), term[-1])
        for species, first in zip(molecules, firsts, strict=False)
        for term in species.bonded[form]
    ]
    return torch.tensor(rows, dtype=torch.int64).reshape(-1, form.ATOMS + 1)
