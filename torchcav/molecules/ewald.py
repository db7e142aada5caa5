"""Coulomb energy of point charges by Ewald's sum, with conducting boundaries."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.molecules.ewald_accuracy import choose_alpha, choose_waves
from torchcav.molecules.mesh import Mesh
from torchcav.molecules.pairs import Distances, PeriodicPairs
from torchcav.parameters import derived


class Ewald(nn.Module):
    """Positions [..., atom, 3] → energy [...], with only a share of the pairs inside a molecule.

    Args:
        types: [site].
        charges: [type], in e. The point-charge dipole shares this parameter.
        error: the allowed RMS force error in hartree/bohr. The splitting is chosen once, for
            the charges as they are now.

    Attributes:
        waves: [wave, 3], the wave numbers with nx, ny, nz ≥ 0.
        signed_waves: [signed wave, 3], one of each pair ±n that these stand for.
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
        self.mesh = Mesh(*box, self.alpha, error) if pairs.large else None
        settings = *box, self.alpha, pairs.cutoff, error
        waves = np.empty((0, 3), np.int64) if pairs.large else choose_waves(*settings)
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
        """[wave]: the energy of one wave vector [wave, 3] for a unit |structure factor|²."""
        cell = self.pairs.cell
        squares = (2 * math.pi / cell * waves).square().sum(1)
        return 2 * math.pi / cell.prod() * torch.exp(-squares / (4 * self.alpha**2)) / squares

    @derived
    def constant(self) -> Tensor:
        """Each charge with itself and its own images, and a background for any net charge."""
        charges = self.charges[self.types]
        own = self._screened(self.pairs.own_images).sum() / 2 - self.alpha / math.sqrt(math.pi)
        background = math.pi / (2 * self.pairs.cell.prod() * self.alpha**2)
        return own * charges.square().sum() - background * charges.sum().square()

    @derived
    def _tables(self) -> tuple[Tensor, ...]:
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
        """[..., term]."""
        charges, _, vectors, weights = self._tables()
        if self.mesh:
            fractions = self.pairs.placed(positions) / self.pairs.cell
            return self.mesh.energy(fractions, charges)[..., None]
        # Sums rather than matrix products, which a GPU may carry out with fewer bits.
        x, y, z = self.pairs.wrap(positions)[..., None].unbind(-2)
        phases = x * vectors[0] + y * vectors[1] + z * vectors[2]
        cos, sin = ((charges[:, None] * part).sum(-2) for part in (phases.cos(), phases.sin()))
        return weights * (cos.square() + sin.square())
