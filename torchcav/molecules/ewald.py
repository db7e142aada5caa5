"""The Coulomb energy of point charges by the Ewald sum, with conducting boundary conditions."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.molecules.ewald_accuracy import choose_alpha, choose_waves
from torchcav.molecules.mesh import Mesh, mesh_in_place_of
from torchcav.molecules.pairs import Distances, PeriodicPairs
from torchcav.parameters import derived


class Ewald(nn.Module):
    """Maps positions `[..., atom, 3]` in bohr to the Coulomb energy `[...]` in hartree.

    The Ewald sum splits 1/r into a screened part erfc(αr)/r, which is summed over the pairs inside
    the cutoff, and a smooth rest, which is summed over wave vectors in reciprocal space. A pair
    within one molecule counts only by its share in `pairs.weights`.

    Args:
        pairs: computes the distances between the sites, which are the atoms and virtual sites.
        types: the atom type of each site, `[site]`.
        charges: the charge of each type in e, `[type]`. The point-charge dipole shares this
            parameter.
        error: the allowed RMS force error in hartree/bohr. α and the waves are chosen once to meet
            it, for the charges as they are now.

    Attributes:
        alpha: the splitting parameter α, in 1/bohr.
        waves: the wave numbers with nx, ny, nz ≥ 0, `[wave, 3]`.
        signed_waves: the same with all combinations of signs, but only one of each pair ±n,
            `[signed wave, 3]`.
        mesh: takes the place of the waves in a large box, and is None otherwise.
    """

    types: Tensor
    waves: Tensor
    signed_waves: Tensor

    def __init__(
        self, pairs: PeriodicPairs, types: Tensor, charges: nn.Parameter, error: float
    ) -> None:
        super().__init__()
        self.pairs, self.charges = pairs, charges
        box = charges.detach()[types].numpy(), pairs.cell.tolist()
        self.alpha = choose_alpha(*box, pairs.cutoff, error)
        waves = np.empty((0, 3), np.int64)
        if pairs.large:
            self.mesh: Mesh | None = Mesh(*box, self.alpha, error)
        else:
            needed = choose_waves(*box, self.alpha, pairs.cutoff, error)
            self.mesh = mesh_in_place_of(len(needed), *box, self.alpha, error)
            waves = waves if self.mesh else needed
        signed = [
            wave
            for numbers in waves.tolist()
            for wave in itertools.product(*(sorted({n, -n}) for n in numbers))
            if wave > (0, 0, 0)
        ]
        self.register_buffer("types", types)
        self.register_buffer("waves", torch.tensor(waves), persistent=False)
        signed_waves = torch.tensor(signed, dtype=torch.int64).reshape(-1, 3)
        self.register_buffer("signed_waves", signed_waves, persistent=False)

    def weights(self, waves: Tensor) -> Tensor:
        """Returns the energy per |structure factor|², `[wave]`, for wave numbers `[wave, 3]`."""
        cell = self.pairs.cell
        squares = (2 * math.pi / cell * waves).square().sum(1)
        return 2 * math.pi / cell.prod() * torch.exp(-squares / (4 * self.alpha**2)) / squares

    @derived
    def constant(self) -> Tensor:
        """Returns the energy that does not depend on the positions.

        It consists of each charge's self-energy, its energy with its own periodic images, and that
        of a uniform background which neutralizes any net charge.
        """
        charges = self.charges[self.types]
        own = self._screened(self.pairs.own_images).sum() / 2 - self.alpha / math.sqrt(math.pi)
        background = math.pi / (2 * self.pairs.cell.prod() * self.alpha**2)
        return own * charges.square().sum() - background * charges.sum().square()

    @derived
    def _tables(self) -> tuple[Tensor, ...]:
        """Returns the charges, their products by pair, and the waves' vectors and weights."""
        charges = self.charges[self.types]
        tables = (
            charges,
            charges[self.pairs.first] * charges[self.pairs.second],
            (2 * math.pi / self.pairs.cell * self.signed_waves).T,
            2 * self.weights(self.signed_waves),
        )
        return tuple(table.to(self.pairs.precision) for table in tables)

    def _screened(self, squared: Tensor) -> Tensor:
        distance = squared.sqrt()
        return torch.erfc(self.alpha * distance) / distance

    def forward(self, positions: Tensor, distances: Distances | None = None) -> Tensor:
        squared, inside, listed = distances or self.pairs(positions)
        charges, products, _, _ = self._tables()
        factors = charges[listed[0]] * charges[listed[1]] if listed else products
        real = factors * (self._screened(squared) * inside).sum(-1)

        internal = self.pairs.internal_arms(positions).square().sum(-1)
        screened = self._screened(internal) * (internal < self.pairs.cutoff**2)
        absent = (1 - self.pairs.weights[:, 1]).to(internal.dtype)
        excluded = products[: self.pairs.internal] * (screened - absent * internal.rsqrt())

        parts = real, excluded, self._reciprocal(positions)
        return sum((part.sum(-1, dtype=torch.float64) for part in parts), self.constant())

    def _reciprocal(self, positions: Tensor) -> Tensor:
        """Returns the terms `[..., term]` whose sum is the reciprocal-space energy."""
        charges, _, vectors, weights = self._tables()
        if self.mesh:
            fractions = self.pairs.site_positions(positions) / self.pairs.cell
            return self.mesh.energy(fractions, charges)[..., None]
        # Sums rather than matrix products, which a GPU may carry out with fewer bits.
        x, y, z = self.pairs.wrap(positions)[..., None].unbind(-2)
        phases = x * vectors[0] + y * vectors[1] + z * vectors[2]
        cos, sin = ((charges[:, None] * part).sum(-2) for part in (phases.cos(), phases.sin()))
        return weights * (cos.square() + sin.square())
