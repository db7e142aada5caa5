"""The uniform single mode, and the modes of a planar Fabry-Pérot cavity."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import frozen

Mode = int | tuple[int, int]  # l_x, or (l_x, l_y), counted from 1


class UniformCavity(Cavity):
    """One box in one mode, whose function is 1 for both polarizations."""

    def mode_frequencies(self) -> Tensor:
        return self.frequency[..., None]

    def mode_functions(self) -> Tensor:
        return self.frequency.new_ones(2, 1, 1)


class FabryPerotCavity(Cavity):
    """Modes (l_x, l_y) between planar mirrors, at boxes anywhere in the middle plane.

        ω² = ω_⊥² + (l_x Δω_x)² + (l_y Δω_y)²
        f_x = 2 cos(π l_x x) sin(π l_y y),   f_y = 2 sin(π l_x x) cos(π l_y y)

    A 1D cavity has one mode along y, Δω_y = 0 and y = 0. Only y couples then, and the mean of
    f² is 2: the functions are not normalized again.

    Attributes:
        spacing: [2], Δω_x and Δω_y.
        positions: [box, 2], x and y as fractions of the mirror's sides.
        mode_index: [mode, 2], l_x and l_y from 1, with l_x running fastest.
    """

    mode_index: Tensor

    def __init__(
        self,
        frequency: float,
        coupling: float,
        modes: tuple[int, int],
        spacing: tuple[float, float],
        positions: Sequence[Sequence[float]],
        lifetime: float | Sequence[float] | None = None,
    ) -> None:
        super().__init__(frequency, coupling, lifetime)
        self.spacing, self.positions = frozen(spacing), frozen(positions)
        along_x, along_y = (torch.arange(1, count + 1) for count in modes)
        self.register_buffer("mode_index", torch.cartesian_prod(along_y, along_x).flip(1))

    def own_axes(self) -> dict[str, int]:
        return super().own_axes() | {"spacing": 1, "positions": 2}

    def mode_frequencies(self) -> Tensor:
        in_plane = (self.mode_index * self.spacing[..., None, :]).square().sum(-1)
        return (self.frequency[..., None].square() + in_plane).sqrt()

    def mode_functions(self) -> Tensor:
        x, y = (math.pi * self.positions[..., None, i] * self.mode_index[:, i] for i in range(2))
        return 2 * torch.stack((x.cos() * y.sin(), x.sin() * y.cos()), -3)


def mode_counts(cavity: nn.Module) -> tuple[int, int]:
    """The highest l_x and l_y of a built-in cavity."""
    if isinstance(cavity, FabryPerotCavity):
        along_x, along_y = cavity.mode_index[-1].tolist()
        return along_x, along_y
    return 1, 1


def mode_number(mode: Mode, counts: tuple[int, int]) -> int:
    """The index on the mode axis, for a cavity with these highest l_x and l_y."""
    index: Any = tuple(mode) if isinstance(mode, tuple | list) else (mode, 1)
    whole = len(index) == 2 and all(isinstance(each, Integral) for each in index)
    if not (whole and 1 <= index[0] <= counts[0] and 1 <= index[1] <= counts[1]):
        raise InputError(
            f"there is no mode {index}: l_x runs from 1 to {counts[0]}, "
            f"and l_y from 1 to {counts[1]}"
        )
    return int((index[1] - 1) * counts[0] + index[0] - 1)
