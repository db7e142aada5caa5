"""The distances between the sites of a periodic box, for every image inside the cutoff.

A site is an atom or a virtual site.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcav.molecules.neighbours import PairList
from torchcav.molecules.sites import VirtualSites
from torchcav.parameters import doubles
from torchcav.state import FARTHEST

LEAST_FOR_MESH = 2500  # A box with this many sites gets a neighbour list and mesh Ewald.


class Distances(NamedTuple):
    """The squared distances between pairs of sites, and which of them interact.

    Attributes:
        squared: `[..., pair, image]`, in bohr². Where `inside` is false, it holds the squared
            cutoff, which is safe to compute with.
        inside: `[..., pair, image]`, true for the images that interact.
        listed: the two sites of each pair, each `[..., pair]`, if they come from a neighbour list.
            It is None if the pairs are `first` and `second` of `PeriodicPairs`.
    """

    squared: Tensor
    inside: Tensor
    listed: tuple[Tensor, Tensor] | None = None


def image_shifts(cell: Sequence[float], cutoff: float) -> Tensor:
    """Returns the shifts `[image, 3]` to all periodic images that can lie inside the cutoff.

    A shift is added to the nearest image's |dx|, |dy| and |dz|. Along an axis of length L, the
    images in order of distance have the shifts 0, −L, +L, −2L, ..., and number m is at least mL/2
    away. The first row is the nearest image.
    """
    shifts = []
    for orders in itertools.product(*(range(int(2 * cutoff / edge) + 1) for edge in cell)):
        along = list(zip(orders, cell, strict=True))
        if sum((m * edge / 2) ** 2 for m, edge in along) < cutoff**2:
            shifts.append([(-1) ** m * ((m + 1) // 2) * edge for m, edge in along])
    return doubles(shifts)


class PeriodicPairs(nn.Module):
    """Maps positions `[..., atom, 3]` to the `Distances` in an orthorhombic cell of any size.

    A pair within one molecule is left out of `Distances`, and each pair term adds its own share of
    it. The periodic images of such a pair are included, since they interact in full.

    Args:
        molecule: the molecule that each site belongs to, `[site]`.
        cell: the three edge lengths in bohr.
        cutoff: the range of the pair terms in bohr, which may exceed the cell.
        precision: the type in which pair terms are computed.
        weights: the shares of Lennard-Jones and of Coulomb that count for each pair within a
            molecule, `[internal pair, 2]`.
        sites: places the virtual sites, or is None if there are none.

    Attributes:
        first: the first site of each pair, `[pair]`. The pairs within molecules come first.
        second: the second site of each pair, `[pair]`.
        internal: the number of pairs within molecules.
        large: whether the box uses a neighbour list. Then `first` and `second` hold only the pairs
            within molecules, and each call searches for the others.
        per_box: roughly how many distances a box has, for estimates of memory.
        own_images: the squared distances `[image]` from a site to its own images inside the cutoff.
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
        numbers = torch.arange(count)
        ends = torch.searchsorted(molecule, molecule, right=True) if self.large else count
        partners = ends - numbers - 1
        first = numbers.repeat_interleave(partners)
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

    def site_positions(self, positions: Tensor) -> Tensor:
        """Returns the positions `[..., site, 3]` of all sites, given those of the atoms."""
        return self.sites(positions) if self.sites else positions

    def wrap(self, positions: Tensor) -> Tensor:
        """Returns the sites' positions, folded into the cell in float64 and cast to `precision`."""
        positions = self.site_positions(positions)
        folded = positions - self.cell * (positions.detach() / self.cell).round()
        return folded.to(self.precision)

    def internal_arms(self, positions: Tensor) -> Tensor:
        """Returns the separation vectors of the pairs within molecules, `[..., pair, 3]`."""
        positions = self.site_positions(positions)
        first, second = self.first[: self.internal], self.second[: self.internal]
        return (positions[..., first, :] - positions[..., second, :]).to(self.precision)

    def forward(self, positions: Tensor) -> Distances:
        if self.large:
            return self._listed(self.site_positions(positions))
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
        # A NaN does not count as outside, so that it reaches the energy.
        outside = (squared >= self.cutoff**2) | (apart < self.shortest_edge**2 / 4)
        return Distances(torch.where(outside, self.cutoff**2, squared), ~outside)

    def _listed(self, sites: Tensor) -> Distances:
        """Returns the distances of a large box, from a new neighbour list."""
        boxes = sites.detach().reshape(-1, *sites.shape[-2:])
        found = PairList.apply(boxes, self.cell, self.cutoff * (1 + 1e-6))
        found = found.reshape(*sites.shape[:-2], *found.shape[1:])
        first, second, images = found[..., 0], found[..., 1], found[..., 2:]
        tail, head = (sites.gather(-2, x[..., None].expand_as(images)) for x in (first, second))
        squared = (head - tail + self.cell * images).to(self.precision).square().sum(-1)
        internal = (self.molecule[first] == self.molecule[second]) & ~images.any(-1)
        outside = internal | (first == second) | (squared >= self.cutoff**2)
        # A box that has blown up has no list. It gets a NaN, which reaches its forces too.
        valid = sites.detach().abs().amax((-2, -1)) < FARTHEST
        nans = sites.sum((-2, -1)) * torch.where(valid, 0.0, math.nan)
        squared = torch.where(outside, self.cutoff**2, squared) + nans.to(squared)[..., None]
        return Distances(squared[..., None], ~outside[..., None], (first, second))
