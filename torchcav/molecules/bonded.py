"""Bonds and angles: positions [..., atom, 3] of whole molecules → energy [...]."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.parameters import frozen


class _BondedTerm(nn.Module):
    atoms: Tensor
    kinds: Tensor

    def __init__(self, terms: Tensor) -> None:
        super().__init__()
        self.register_buffer("atoms", terms[:, :-1].contiguous())
        self.register_buffer("kinds", terms[:, -1].contiguous())

    def _arm(self, positions: Tensor, head: int, tail: int) -> Tensor:
        return positions[..., self.atoms[:, head], :] - positions[..., self.atoms[:, tail], :]


class QuarticBonds(_BondedTerm):
    """k2 Δ² + k3 Δ³ + k4 Δ⁴ with Δ = r − r0. Each parameter is [bond type], in atomic units."""

    def __init__(
        self,
        bonds: Tensor,
        r0: Sequence[float],
        k2: Sequence[float],
        k3: Sequence[float],
        k4: Sequence[float],
    ) -> None:
        super().__init__(bonds)
        self.r0, self.k2, self.k3, self.k4 = frozen(r0), frozen(k2), frozen(k3), frozen(k4)

    def constants(self) -> Tensor:
        """[bond, 4]: r0, k2, k3 and k4 of each bond."""
        return torch.stack((self.r0, self.k2, self.k3, self.k4), dim=1)[self.kinds]

    def forward(self, positions: Tensor) -> Tensor:
        r0, k2, k3, k4 = self.constants().unbind(1)
        stretch = self._arm(positions, 0, 1).square().sum(-1).sqrt() - r0
        return (stretch.square() * (k2 + stretch * (k3 + stretch * k4))).sum(-1)


class HarmonicAngles(_BondedTerm):
    """k (θ − θ0)², with no ½. Each parameter is [angle type], in hartree and radians.

    The energy is written in the squared bend (π − θ)², which is smooth at 180° where θ is not.
    So a linear molecule has finite, correct forces and second derivatives.
    """

    def __init__(self, angles: Tensor, theta0: Sequence[float], k: Sequence[float]) -> None:
        super().__init__(angles)
        self.theta0, self.k = frozen(theta0), frozen(k)

    def constants(self) -> Tensor:
        """[angle, 2]: theta0 and k of each angle."""
        return torch.stack((self.theta0, self.k), dim=1)[self.kinds]

    def forward(self, positions: Tensor) -> Tensor:
        theta0, k = self.constants().unbind(1)
        arms = self._arm(positions, 0, 1), self._arm(positions, 2, 1)
        u, v = (arm * arm.square().sum(-1, keepdim=True).rsqrt() for arm in arms)
        s = (u + v).square().sum(-1) / 4  # sin² of half the bend
        near = s < 1e-4
        # Each `where` inside a root keeps an infinite slope out of the branch that is not taken.
        half = torch.atan2(torch.where(near, 1.0, s).sqrt(), (u - v).square().sum(-1).sqrt() / 2)
        series = s * (1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * (128 / 1575)))))
        bend_squared = 4 * torch.where(near, series, half.square())
        straight = bend_squared < 1e-60
        bend = torch.where(straight, 0.0, torch.where(straight, 1.0, bend_squared).sqrt())
        rest = math.pi - theta0
        return (k * (bend_squared - 2 * rest * bend + rest.square())).sum(-1)
