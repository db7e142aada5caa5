"""Bonds, angles and dihedrals: positions [..., atom, 3] of whole molecules → energy [...]."""

import math
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from torchcav.parameters import frozen


class _BondedTerm(nn.Module):
    """Has a parameter [entry of the force field] for each of `NAMES`, in atomic units.

    Args:
        terms: [term, atoms + 1], the atoms and then the entry.
        entries: the values of each. Those left out are zero.
    """

    NAMES: tuple[str, ...]
    atoms: Tensor
    kinds: Tensor

    def __init__(self, terms: Tensor, entries: Sequence[Mapping[str, float]]) -> None:
        super().__init__()
        self.register_buffer("atoms", terms[:, :-1].contiguous())
        self.register_buffer("kinds", terms[:, -1].contiguous())
        for name in self.NAMES:
            self.register_parameter(name, frozen([entry.get(name, 0.0) for entry in entries]))

    def constants(self) -> Tensor:
        """[term, name]."""
        return torch.stack([getattr(self, name) for name in self.NAMES], dim=1)[self.kinds]

    def _arm(self, positions: Tensor, head: int, tail: int) -> Tensor:
        return positions[..., self.atoms[:, head], :] - positions[..., self.atoms[:, tail], :]


class Bonds(_BondedTerm):
    """k2 Δ² + k3 Δ³ + k4 Δ⁴ + depth (1 − exp(−alpha Δ))², with Δ = r − r0."""

    NAMES = "r0", "k2", "k3", "k4", "depth", "alpha"

    def forward(self, positions: Tensor) -> Tensor:
        r0, k2, k3, k4, depth, alpha = self.constants().unbind(1)
        stretch = self._arm(positions, 0, 1).square().sum(-1).sqrt() - r0
        morse = depth * torch.expm1(-alpha * stretch).square()
        return (stretch.square() * (k2 + stretch * (k3 + stretch * k4)) + morse).sum(-1)


class Angles(_BondedTerm):
    """k δ² + k3 δ³ + k4 δ⁴ + m (a − m_r1)(b − m_r2) + δ (n1 (a − n_r1) + n2 (b − n_r2)).

    Here δ = θ − theta0, and a and b are the lengths of the first and the second arm. The first
    term is written in the squared bend (π − θ)², which is smooth at 180° where θ is not. So a
    linear molecule has finite, correct forces and second derivatives.
    """

    NAMES = "theta0", "k", "k3", "k4", "m", "m_r1", "m_r2", "n1", "n2", "n_r1", "n_r2"

    def forward(self, positions: Tensor) -> Tensor:
        theta0, k, k3, k4, m, m_r1, m_r2, n1, n2, n_r1, n_r2 = self.constants().unbind(1)
        arms = self._arm(positions, 0, 1), self._arm(positions, 2, 1)
        a, b = (arm.square().sum(-1).sqrt() for arm in arms)
        u, v = arms[0] / a[..., None], arms[1] / b[..., None]
        s = (u + v).square().sum(-1) / 4  # sin² of half the bend
        near = s < 1e-4
        # Each `where` inside a root keeps an infinite slope out of the branch that is not taken.
        half = torch.atan2(torch.where(near, 1.0, s).sqrt(), (u - v).square().sum(-1).sqrt() / 2)
        series = s * (1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * (128 / 1575)))))
        bend_squared = 4 * torch.where(near, series, half.square())
        straight = bend_squared < 1e-60
        bend = torch.where(straight, 0.0, torch.where(straight, 1.0, bend_squared).sqrt())
        rest = math.pi - theta0
        square = bend_squared - 2 * rest * bend + rest.square()
        odd = (rest - bend) * (k3 * square + n1 * (a - n_r1) + n2 * (b - n_r2))
        return (square * (k + k4 * square) + odd + m * (a - m_r1) * (b - m_r2)).sum(-1)


class Dihedrals(_BondedTerm):
    """Σ c_n cos(nφ) for n from 0 to 6, with φ = 180° for trans."""

    NAMES = tuple(f"c{n}" for n in range(7))

    def forward(self, positions: Tensor) -> Tensor:
        first, axis, last = (self._arm(positions, n + 1, n) for n in range(3))
        u, v = torch.linalg.cross(first, axis), torch.linalg.cross(axis, last)
        cosine = (u * v).sum(-1) * (u.square().sum(-1) * v.square().sum(-1) + 1e-100).rsqrt()
        before, now, energy = cosine, torch.ones_like(cosine), torch.zeros_like(cosine)
        for coefficient in self.constants().unbind(1):
            energy = energy + coefficient * now
            before, now = now, 2 * cosine * now - before
        return energy.sum(-1)
