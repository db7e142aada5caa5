"""The Lennard-Jones term, truncated at the cutoff, with no shift and no tail correction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.molecules.pairs import Distances, PeriodicPairs
from torchcav.parameters import derived, frozen


class LennardJones(nn.Module):
    """Maps positions `[..., atom, 3]` in bohr to the Lennard-Jones energy `[...]` in hartree.

    A pair has the energy 4ε((σ/r)¹² − (σ/r)⁶) or, in the 9-6 form, ε(2(σ/r)⁹ − 3(σ/r)⁶).

    Args:
        pairs: computes the distances between the sites, which are the atoms and virtual sites.
        types: the atom type of each site, `[site]`.
        kinds: a symmetric table `[type, type]` that says which entry of `epsilon` and `sigma` a
            pair of types uses, or −1 if the pair does not interact.
        epsilon: the well depth ε of each entry, in hartree.
        sigma: the length σ of each entry, in bohr.
        power: the exponent of the repulsion, 12 or 9.
    """

    types: Tensor
    kinds: Tensor

    def __init__(
        self,
        pairs: PeriodicPairs,
        types: Tensor,
        kinds: Tensor,
        epsilon: Sequence[float],
        sigma: Sequence[float],
        power: int = 12,
    ) -> None:
        super().__init__()
        self.pairs, self.power = pairs, power
        self.register_buffer("types", types)
        self.register_buffer("kinds", kinds)
        self.epsilon, self.sigma = frozen(epsilon), frozen(sigma)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Returns the coefficients of 1/r^power and of −1/r⁶, each `[type, type]`."""
        first, second = (4, 4) if self.power == 12 else (2, 3)
        both = self.epsilon * torch.stack((first * self.sigma**self.power, second * self.sigma**6))
        both = nn.functional.pad(both, (0, 1))
        return both[0, self.kinds], both[1, self.kinds]

    @derived
    def constant(self) -> Tensor:
        """Returns the energy of sites with their own images, which only very small cells have."""
        repulsion, dispersion = (c.diagonal()[self.types].sum() for c in self.coefficients())
        return self._energy(self.pairs.own_images, repulsion, dispersion).sum() / 2

    @derived
    def _by_pair(self) -> Tensor:
        first, second = self.types[self.pairs.first], self.types[self.pairs.second]
        return torch.stack(self.coefficients())[:, first, second, None].to(self.pairs.precision)

    def forward(self, positions: Tensor, distances: Distances | None = None) -> Tensor:
        squared, inside, listed = distances or self.pairs(positions)
        repulsion, dispersion = self._by_pair()
        factors = [repulsion, dispersion]
        if listed:
            kinds = self.types[listed[0]], self.types[listed[1]]
            factors = [table.to(squared)[kinds][..., None] for table in self.coefficients()]
        energies = (self._energy(squared, *factors) * inside).sum(-1)
        count, internal = self.pairs.internal, self.pairs.internal_arms(positions).square().sum(-1)
        shares = self.pairs.weights[:, 0].to(internal.dtype) * (internal < self.pairs.cutoff**2)
        within = shares * self._energy(internal, repulsion[:count, 0], dispersion[:count, 0])
        parts = (part.sum(-1, dtype=torch.float64) for part in (energies, within))
        return sum(parts, self.constant())

    def _energy(self, squared: Tensor, repulsion: Tensor, dispersion: Tensor) -> Tensor:
        over_r6 = squared.reciprocal() ** 3
        steep = over_r6 if self.power == 12 else squared.rsqrt() ** 3
        return over_r6 * (repulsion * steep - dispersion)
