"""The 12-6 Lennard-Jones term, truncated at the cutoff, with no shift and no tail correction."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.molecules.pairs import Distances, PeriodicPairs
from torchcav.parameters import derived, frozen


class LennardJones(nn.Module):
    """4ε[(σ/r)¹² − (σ/r)⁶]: positions [..., atom, 3] → energy [...].

    Args:
        types: [site].
        kinds: [type, type], symmetric: which entry of `epsilon` and `sigma` a pair uses,
            or −1 for none.
        epsilon, sigma: [pair type], in hartree and bohr.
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
    ) -> None:
        super().__init__()
        self.pairs = pairs
        self.register_buffer("types", types)
        self.register_buffer("kinds", kinds)
        self.epsilon, self.sigma = frozen(epsilon), frozen(sigma)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Repulsion 4εσ¹² and dispersion 4εσ⁶, each [type, type]."""
        dispersion = 4 * self.epsilon * self.sigma**6
        both = nn.functional.pad(torch.stack((dispersion * self.sigma**6, dispersion)), (0, 1))
        return both[0, self.kinds], both[1, self.kinds]

    @derived
    def constant(self) -> Tensor:
        """The energy of atoms with their own images, which only very small cells have."""
        repulsion, dispersion = (c.diagonal()[self.types].sum() for c in self.coefficients())
        over_r6 = self.pairs.own_images**-3
        return (over_r6 * (repulsion * over_r6 - dispersion)).sum() / 2

    @derived
    def _by_pair(self) -> Tensor:
        first, second = self.types[self.pairs.first], self.types[self.pairs.second]
        return torch.stack(self.coefficients())[:, first, second, None].to(self.pairs.precision)

    def forward(self, positions: Tensor, distances: Distances | None = None) -> Tensor:
        squared, inside = distances or self.pairs(positions)
        repulsion, dispersion = self._by_pair()
        over_r6 = squared.reciprocal() ** 3 * inside
        energies = (over_r6 * (repulsion * over_r6 - dispersion)).sum(-1)
        return energies.sum(-1, dtype=torch.float64) + self.constant()
