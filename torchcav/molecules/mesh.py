"""The reciprocal part of the Ewald sum, computed on a mesh (particle-mesh Ewald).

B-splines spread the charges on the mesh, and the forces are the exact gradient of the resulting
energy. The influence function, which is the energy of each wave of the mesh, is the one that
minimizes the RMS error of the force between two charges (the method of Hockney and Eastwood). That
minimum is also the error estimate from which the mesh is chosen. The Gaussian is taken to vanish
beyond the mesh's waves, which overestimates the error.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.molecules.ewald_accuracy import charge_strength
from torchcav.parameters import Doubles

_ORDERS = 12, 10, 8, 6
_ALIASES = np.arange(-8, 9)
_SHARE = 0.5  # of the allowed error, as for the direct sum
_LEAST_SITES = 1000  # A smaller box keeps the direct sum, which conserves momentum exactly.
_TERMS_PER_OPERATION = 1.8  # of the direct sum: as many cost a little more than one of `_cost`


def _spectrum(
    charges: Doubles, cell: Sequence[float], sizes: Sequence[int], alpha: float, order: int
) -> tuple[Doubles, float]:
    """Returns the influence function for the waves with nx, ny, nz ≥ 0, and the RMS force error."""
    numbers = np.ix_(*(np.arange(size // 2 + 1) for size in sizes))
    squares, aliased, excess, power, count = (np.zeros((1, 1, 1)) for _ in range(5))
    ripples = []
    for n, size, edge in zip(numbers, sizes, cell, strict=True):
        waves = n[..., None] + size * _ALIASES
        ratios = np.where(_ALIASES == 0, 1, n[..., None] / np.where(waves == 0, 1, waves))
        others = ratios[..., _ALIASES != 0]
        in_charge, in_force = ((others**p).sum(-1) for p in (2 * order, 2 * order - 2))
        square = (2 * math.pi * n / edge) ** 2
        squares, aliased = squares + square, aliased + np.log1p(in_charge)
        excess = excess + square * (in_force - in_charge) / (1 + in_charge)
        power = power + 2 * order * np.log(np.sinc(n / size))
        count = count + (2 * n % size != 0)
        overlap = ((ratios[..., 1:] * ratios[..., :-1]) ** order).sum(-1) / (1 + in_charge)
        ripples.append(4 * math.pi * size / edge * overlap)
    squares[0, 0, 0] = math.inf
    gaussian, volume = np.exp(-squares / (4 * alpha**2)), math.prod(cell)
    lost = 2 * aliased + np.log1p(excess / squares)  # as logarithms, small errors keep their digits
    influence = 2 * math.pi / volume * gaussian / squares * np.exp(-power - lost)

    # The error between charges. Waves outside the mesh's largest sphere count as an integral.
    variance = (2.0**count * gaussian**2 / squares * -np.expm1(-lost)).sum() / volume**2
    highest = min(math.pi * (size - 1) / edge for size, edge in zip(sizes, cell, strict=True))
    variance += alpha * math.erfc(highest / (alpha * 2**0.5)) / (2 * math.pi) ** 1.5 / volume
    variance *= (4 * math.pi * charge_strength(charges)) ** 2
    # A charge's energy with itself ripples with the period of the mesh, which matters in a gas.
    own = 2.0**count * influence * np.exp(power + aliased)
    variance += np.mean(charges**4) * sum((own * ripple).sum() ** 2 / 2 for ripple in ripples)
    return influence, math.sqrt(variance)


def _cost(sites: int, sizes: Sequence[int], order: int) -> float:
    """Estimates the kernel's number of vector operations, for the splines and the transforms."""
    along_lines = sizes[0] + sizes[1] + sizes[2] * 16 / (17 - order)
    return 5 * sites * order**2 + math.prod(sizes) * along_lines / 8


def mesh_in_place_of(
    waves: int, charges: Doubles, cell: Sequence[float], alpha: float, error: float
) -> "Mesh | None":
    """Returns the `Mesh` for a box, if that is clearly faster than a direct sum over its waves."""
    direct = waves * np.count_nonzero(charges) / _TERMS_PER_OPERATION
    if len(charges) < _LEAST_SITES or direct < _cost(len(charges), (0, 0, 0), min(_ORDERS)):
        return None
    mesh = Mesh(charges, cell, alpha, error)
    return mesh if mesh.cost < direct else None


class Mesh(nn.Module):
    """The cheapest mesh whose estimated RMS force error is within half of `error`.

    Args:
        charges: the charge of each site in e, `[site]`.
        cell: the three edge lengths in bohr.
        alpha: the splitting parameter of the Ewald sum, in 1/bohr.
        error: the allowed RMS force error of the whole Ewald sum, in hartree/bohr.

    Attributes:
        order: the order of the splines, which is how many points a charge reaches along an axis.
        influence: the energy of each wave per |structure factor|², `[x, y, z]`.
        cost: the estimated number of the kernel's vector operations.
    """

    influence: Tensor

    def __init__(self, charges: Doubles, cell: Sequence[float], alpha: float, error: float) -> None:
        super().__init__()
        least = math.inf
        for order in _ORDERS:
            for step in itertools.count():
                trial = [max(math.ceil(edge * alpha * 1.04**step), order) for edge in cell]
                if (cost := _cost(len(charges), trial, order)) >= least:
                    break
                spectrum, estimate = _spectrum(charges, cell, trial, alpha, order)
                if estimate <= _SHARE * error:
                    least, self.order, sizes, influence = cost, order, trial, spectrum
        self.cost = least
        folded = np.ix_(*(np.minimum(np.arange(n), n - np.arange(n)) for n in sizes))
        self.register_buffer("influence", torch.from_numpy(influence[folded]), persistent=False)

    def energy(self, fractions: Tensor, charges: Tensor) -> Tensor:
        """Returns the reciprocal-space energy `[...]` in hartree.

        Args:
            fractions: the float64 positions `[..., site, 3]`, as fractions of the cell's edges.
            charges: the charge of each site in e, `[site]`.
        """
        sizes, steps = self.influence.shape, torch.arange(self.order, device=fractions.device)
        values, points = charges[:, None], steps.new_zeros(1)
        for along, size in zip(fractions.unbind(-1), sizes, strict=True):
            first = (along.detach() * size).floor()
            weights = self._splines((along * size - first).to(charges.dtype)[..., None])
            values = (values[..., None] * weights[..., None, :]).flatten(-2)
            reached = (first.nan_to_num(0, 0, 0).long()[..., None] + steps) % size
            points = (size * points[..., None] + reached[..., None, :]).flatten(-2)
        grid = values.new_zeros(*fractions.shape[:-2], sizes.numel())
        grid = grid.scatter_add(-1, points.flatten(-2), values.flatten(-2)).unflatten(-1, sizes)
        factors = torch.view_as_real(torch.fft.fftn(grid, dim=(-3, -2, -1)))
        return (self.influence * factors.square().sum(-1)).sum((-3, -2, -1))

    def _splines(self, fraction: Tensor) -> Tensor:
        """Returns the B-spline weights `[..., order]` of a charge between two mesh points.

        `fraction` `[..., 1]` says how far the charge is on the way from one point to the next.
        """
        weights = torch.ones_like(fraction)
        for degree in range(1, self.order):
            falling = torch.arange(1, degree + 2, device=fraction.device) - fraction
            before, now = (nn.functional.pad(weights, ends) for ends in ((1, 0), (0, 1)))
            weights = ((degree + 1 - falling) * before + falling * now) / degree
        return weights
