"""Every periodic image of every pair of atoms that can lie inside the cutoff."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcav.molecules.pair_list import PairList
from torchcav.molecules.sites import VirtualSites
from torchcav.parameters import doubles
from torchcav.state import FARTHEST

LEAST_FOR_MESH = 2500  # sites in a box, from which on it gets neighbour lists and mesh Ewald


class Distances(NamedTuple):
    """Squared distances [..., pair, image] in bohr², and which of them interact.

    Where `inside` is false, `squared` holds a harmless stand-in.

    Attributes:
        listed: the two sites [..., pair] of a neighbour list; None for those of `PeriodicPairs`.
    """

    squared: Tensor
    inside: Tensor
    listed: tuple[Tensor, Tensor] | None = None


def image_shifts(cell: Sequence[float], cutoff: float) -> Tensor:
    """[image, 3]: what to add to the nearest image's |dx|, |dy|, |dz| to reach each image.

    Along an axis, images in order of distance are at |d| + 0, −L, +L, −2L, ..., and number m
    is at least mL/2 away. The first row is the nearest image.
    """
    shifts = []
    for orders in itertools.product(*(range(int(2 * cutoff / edge) + 1) for edge in cell)):
        along = list(zip(orders, cell, strict=True))
        if sum((m * edge / 2) ** 2 for m, edge in along) < cutoff**2:
            shifts.append([(-1) ** m * ((m + 1) // 2) * edge for m, edge in along])
    return doubles(shifts)


class PeriodicPairs(nn.Module):
    """Pair geometry in an orthorhombic cell, for any ratio of cutoff to cell.

    Two atoms of one molecule interact in full with each other's images. Where they stand, they are
    left out of `Distances`, and each term adds its share of them.

    Args:
        molecule: [site], the molecule of each atom and virtual site.
        weights: [internal pair, 2], those shares for Lennard-Jones and for Coulomb.
        sites: None where the sites are just the atoms.

    Attributes:
        first, second: [pair], the two sites. The `internal` pairs within molecules come first.
            If the box is `large`, they are the only ones, and each call lists the others.
        per_box: about how many distances a box has.
        own_images: squared distances [image] from any atom to its own images inside the cutoff.
        precision: the type in which pair terms are computed.
    """

    cell: Tensor
    shifts: Tensor
    first: Tensor
    second: Tensor
    own_images: Tensor
    molecule: Tensor
    weights: Tensor

    def __init__(
        self,
        molecule: Tensor,
        cell: Sequence[float],
        cutoff: float,
        precision: torch.dtype,
        weights: Tensor,
        sites: VirtualSites | None = None,
    ) -> None:
        super().__init__()
        self.sites, self.atoms = sites, sites.atoms if sites else len(molecule)
        self.cutoff, self.precision = cutoff, precision
        self.shortest_edge = min(cell)
        count, self.large = len(molecule), len(molecule) >= LEAST_FOR_MESH
        sites_up = torch.arange(count)
        ends = torch.searchsorted(molecule, molecule, right=True) if self.large else count
        partners = ends - sites_up - 1
        first = sites_up.repeat_interleave(partners)
        second = torch.arange(len(first)) + (ends - partners.cumsum(0))[first]
        external = molecule[first] != molecule[second]
        order = external.argsort(stable=True)
        self.internal = int((~external).sum())
        shifts = image_shifts(cell, cutoff)
        in_reach = count**2 * 2 * math.pi / 3 * cutoff**3 / math.prod(cell)
        self.per_box = int(in_reach) + 200 * count if self.large else len(first) * len(shifts)
        own = shifts[1:].square().sum(1)
        buffers = {
            "molecule": molecule,
            "weights": weights,
            "cell": doubles(cell),
            "shifts": shifts,
            "first": first[order],
            "second": second[order],
            "own_images": own[own < cutoff**2],
        }
        for name, value in buffers.items():
            self.register_buffer(name, value, persistent=False)

    def placed(self, positions: Tensor) -> Tensor:
        """The sites [..., site, 3]."""
        return self.sites(positions) if self.sites else positions

    def wrap(self, positions: Tensor) -> Tensor:
        """The sites, folded into the cell while still float64, then cast to `precision`."""
        positions = self.placed(positions)
        folded = positions - self.cell * (positions.detach() / self.cell).round()
        return folded.to(self.precision)

    def internal_arms(self, positions: Tensor) -> Tensor:
        """[..., internal pair, 3]: the vectors between the sites of whole molecules."""
        positions = self.placed(positions)
        first, second = self.first[: self.internal], self.second[: self.internal]
        return (positions[..., first, :] - positions[..., second, :]).to(self.precision)

    def forward(self, positions: Tensor) -> Distances:
        if self.large:
            return self._listed(self.placed(positions))
        cell, shifts = self.cell.to(self.precision), self.shifts.to(self.precision)
        wrapped = self.wrap(positions)
        arms = wrapped.index_select(-2, self.first) - wrapped.index_select(-2, self.second)
        arms = arms - cell * (arms.detach() / cell).round()
        sign = 1 - 2 * (arms < 0).to(self.precision)  # abs() would lose the curvature at zero
        x, y, z = ((arms * sign)[..., axis, None] + shifts[:, axis] for axis in range(3))
        squared = x.square() + y.square() + z.square()

        count = self.internal
        images = arms.detach()[..., :count, None, :] + sign[..., :count, None, :] * shifts
        gaps = images - self.internal_arms(positions.detach())[..., None, :]
        apart = nn.functional.pad(
            gaps.square().sum(-1), (0, 0, 0, len(self.first) - count), value=torch.inf
        )
        # False for a NaN, which so reaches the energy.
        outside = (squared >= self.cutoff**2) | (apart < self.shortest_edge**2 / 4)
        return Distances(torch.where(outside, self.cutoff**2, squared), ~outside)

    def _listed(self, sites: Tensor) -> Distances:
        boxes = sites.detach().reshape(-1, *sites.shape[-2:])
        found = PairList.apply(boxes, self.cell, self.cutoff * (1 + 1e-6))
        found = found.reshape(*sites.shape[:-2], *found.shape[1:])
        first, second, images = found[..., 0], found[..., 1], found[..., 2:]
        tail, head = (sites.gather(-2, x[..., None].expand_as(images)) for x in (first, second))
        squared = (head - tail + self.cell * images).to(self.precision).square().sum(-1)
        standing = (self.molecule[first] == self.molecule[second]) & ~images.any(-1)
        outside = standing | (first == second) | (squared >= self.cutoff**2)
        # A box that has blown up has no list. It gets a NaN, which reaches its forces too.
        sound = sites.detach().abs().amax((-2, -1)) < FARTHEST
        spoiled = sites.sum((-2, -1)) * torch.where(sound, 0.0, math.nan)
        squared = torch.where(outside, self.cutoff**2, squared) + spoiled.to(squared)[..., None]
        return Distances(squared[..., None], ~outside[..., None], (first, second))
