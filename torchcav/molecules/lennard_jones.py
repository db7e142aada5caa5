"""The Lennard-Jones term, which ends at the cutoff either abruptly or through a switch."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.kernels.switching import Switch, lennard_jones_energy
from torchcav.molecules.mixing import mixed
from torchcav.molecules.pairs import Distances, PeriodicPairs
from torchcav.parameters import derived, doubles, frozen

_QUADRATURE_POINTS = 64


class PairConstants(NamedTuple):
    """The ε in hartree and the σ in bohr of every kind of pair.

    The kinds are numbered through the groups of `given`, and then through `mixed`.

    Attributes:
        given: ε and σ of each kind in a group, by a pattern for the names of the two parameters.
            For example, "type_{}" stands for `type_epsilon` and `type_sigma`.
        mixed: for each further kind, the two given kinds that the mixing rule combines.
        rule: the name of the mixing rule, or None if nothing is mixed.
    """

    given: Mapping[str, Sequence[tuple[float, float]]]
    mixed: Sequence[tuple[int, int]] = ()
    rule: str | None = None


class LennardJones(nn.Module):
    """Maps positions `[..., atom, 3]` in bohr to the Lennard-Jones energy `[...]` in hartree.

    A pair has the energy 4ε((σ/r)¹² − (σ/r)⁶) or, in the 9-6 form, ε(2(σ/r)⁹ − 3(σ/r)⁶).

    Args:
        pairs: computes the distances between the sites, which are the atoms and virtual sites.
        types: the atom type of each site, `[site]`.
        kinds: a symmetric table `[type, type]` that says which kind of pair two types form, or −1
            if they do not interact.
        constants: those of each kind of pair. They become the parameters.
        own_kinds: for each pair within a molecule, the kind that replaces that of its types, or −1.
            The pair's periodic images keep the kind of its types.
        power: the exponent of the repulsion, 12 or 9.
        switch: takes the energy to zero at the cutoff. Without one, the energy is truncated there.

    Attributes:
        own_pairs: the numbers of the pairs within molecules that have a kind of their own, `[own]`.
    """

    types: Tensor
    kinds: Tensor
    mixed: Tensor
    own_pairs: Tensor
    own_kinds: Tensor
    epsilon: nn.Parameter
    sigma: nn.Parameter

    def __init__(
        self,
        pairs: PeriodicPairs,
        types: Tensor,
        kinds: Tensor,
        constants: PairConstants,
        own_kinds: Tensor,
        power: int = 12,
        switch: Switch | None = None,
    ) -> None:
        super().__init__()
        self.pairs, self.power, self.switch = pairs, power, switch
        self._groups, self._rule = list(constants.given), constants.rule
        self.register_buffer("types", types)
        self.register_buffer("kinds", kinds)
        indices = {
            "mixed": torch.tensor(constants.mixed, dtype=torch.int64).reshape(-1, 2),
            "own_pairs": (own_kinds >= 0).nonzero()[:, 0],
            "own_kinds": own_kinds[own_kinds >= 0],
        }
        for name, value in indices.items():
            self.register_buffer(name, value, persistent=False)
        for pattern, rows in constants.given.items():
            for column, key in enumerate(("epsilon", "sigma")):
                self.register_parameter(pattern.format(key), frozen([x[column] for x in rows]))

    def _by_kind(self) -> Tensor:
        """Returns the coefficients of 1/r^power and of −1/r⁶, `[2, kind]`, and then two zeros."""
        epsilon, sigma = (
            torch.cat([getattr(self, pattern.format(key)) for pattern in self._groups])
            for key in ("epsilon", "sigma")
        )
        if self._rule:
            more = mixed(self._rule, epsilon[self.mixed], sigma[self.mixed])
            epsilon, sigma = torch.cat((epsilon, more[0])), torch.cat((sigma, more[1]))
        first, second = (4, 4) if self.power == 12 else (2, 3)
        both = epsilon * torch.stack((first * sigma**self.power, second * sigma**6))
        return nn.functional.pad(both, (0, 1))

    def coefficients(self) -> tuple[Tensor, Tensor]:
        """Returns the coefficients of 1/r^power and of −1/r⁶, each `[type, type]`."""
        both = self._by_kind()
        return both[0, self.kinds], both[1, self.kinds]

    def own_coefficients(self) -> Tensor:
        """Returns the two coefficients of each of `own_pairs`, times its share, `[own, 2]`."""
        if not len(self.own_pairs):
            return self.pairs.weights[:0]
        return (self._by_kind()[:, self.own_kinds] * self.pairs.weights[self.own_pairs, 0]).T

    @derived
    def constant(self) -> Tensor:
        """Returns the energy of sites with their own images, which only very small cells have."""
        repulsion, dispersion = (c.diagonal()[self.types].sum() for c in self.coefficients())
        return self._energy(self.pairs.own_images, repulsion, dispersion).sum() / 2

    @torch.no_grad()
    def tail_energy(self, volume: float) -> float:
        """Returns the long-range dispersion correction of one box, in hartree.

        It is the energy that the cutoff and the switch leave out if the liquid is uniform, that is,
        if every pair distribution function is 1. It is not a part of `forward`.

        Args:
            volume: that of the box in bohr³. The correction is inversely proportional to it.
        """
        if not 0 < volume < math.inf:
            raise InputError(f"the volume must be positive and finite, got {volume}")
        counts = self.types.cpu().bincount(minlength=len(self.kinds)).double()
        repulsion, dispersion = (counts @ table.cpu() @ counts for table in self.coefficients())
        cutoff, excess = self.pairs.cutoff, self.power - 3
        integral = repulsion / (excess * cutoff**excess) - dispersion / (3 * cutoff**3)
        if self.switch:
            integral += self._switched_off(self.switch, repulsion, dispersion)
        return 2 * math.pi * float(integral) / volume

    def _switched_off(self, switch: Switch, repulsion: Tensor, dispersion: Tensor) -> Tensor:
        """Integrates r² times the energy that the switch removes, from zero to the cutoff."""
        nodes, weights = map(doubles, np.polynomial.legendre.leggauss(_QUADRATURE_POINTS))
        half = (switch.cutoff - switch.start) / 2
        # Below its start, a switch at most shifts the energy. One more point gives that shift.
        squared = (switch.start + half * nn.functional.pad(nodes + 1, (0, 1))).square()
        whole = lennard_jones_energy(squared, repulsion, dispersion, self.power, None)
        removed = squared * (whole - self._energy(squared, repulsion, dispersion))
        return half * weights @ removed[:-1] + switch.start / 3 * removed[-1]

    @derived
    def _by_pair(self) -> tuple[Tensor, Tensor]:
        """Returns the coefficients for `Distances`, and those for the pairs within molecules."""
        kinds = self.kinds[self.types[self.pairs.first], self.types[self.pairs.second]]
        within = kinds[: self.pairs.internal].index_put((self.own_pairs,), self.own_kinds)
        table, precision = self._by_kind(), self.pairs.precision
        return table[:, kinds, None].to(precision), table[:, within].to(precision)

    def forward(self, positions: Tensor, distances: Distances | None = None) -> Tensor:
        squared, inside, listed = distances or self.pairs(positions)
        between, own = self._by_pair()
        factors = list(between)
        if listed:
            kinds = self.types[listed[0]], self.types[listed[1]]
            factors = [table.to(squared)[kinds][..., None] for table in self.coefficients()]
        energies = (self._energy(squared, *factors) * inside).sum(-1)
        internal = self.pairs.internal_arms(positions).square().sum(-1)
        shares = self.pairs.weights[:, 0].to(internal.dtype) * (internal < self.pairs.cutoff**2)
        within = shares * self._energy(internal, *own)
        parts = (part.sum(-1, dtype=torch.float64) for part in (energies, within))
        return sum(parts, self.constant())

    def _energy(self, squared: Tensor, repulsion: Tensor, dispersion: Tensor) -> Tensor:
        return lennard_jones_energy(squared, repulsion, dispersion, self.power, self.switch)
