"""Virtual sites: massless points that carry charges or Lennard-Jones centres."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.parameters import derived, frozen


class VirtualSites(nn.Module):
    """Maps the atoms' positions `[..., atom, 3]` to those of all sites, `[..., site, 3]`.

    A site is an atom or a virtual site. Each lies at a weighted mean of the atoms of one molecule.

    Args:
        terms: `[term, 3]`. Each row has a site, an atom that helps to place it, and the index of
            that atom's weight. An atom's own site has a single row, with the index −1.
        weights: the values of the weights, `[weight]`. Those of a site are divided by their sum.
    """

    terms: Tensor

    def __init__(self, terms: Tensor, weights: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("terms", terms)
        self.weights = frozen(weights)
        self._sites, self.atoms = (int(highest) + 1 for highest in terms[:, :2].amax(0))

    @derived
    def shares(self) -> Tensor:
        """Returns the normalized weight of each term, `[term]`. Those of a site add up to 1."""
        site, _, kind = self.terms.unbind(1)
        weights = torch.cat((self.weights, self.weights.new_ones(1)))[kind]
        # On a GPU, `index_put` adds in a fixed order, and `index_add` does not.
        totals = weights.new_zeros(self._sites).index_put((site,), weights, accumulate=True)
        return weights / totals[site]

    def forward(self, positions: Tensor) -> Tensor:
        site, atom, _ = self.terms.unbind(1)
        parts = positions.index_select(-2, atom) * self.shares()[:, None]
        return parts.new_zeros(*parts.shape[:-2], self._sites, 3).index_add(-2, site, parts)

    def on_atoms(self, charges: Tensor) -> Tensor:
        """Returns the charges `[atom]` that have the same dipole as `charges` `[site]`."""
        site, atom, _ = self.terms.unbind(1)
        parts = charges[site] * self.shares()
        return charges.new_zeros(self.atoms).index_put((atom,), parts, accumulate=True)
