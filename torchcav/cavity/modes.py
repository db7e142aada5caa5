"""The uniform single mode, and the modes of a planar Fabry-Pérot cavity."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.projection import Axis, Projection, Separable
from torchcav.errors import InputError
from torchcav.parameters import frozen

Mode = int | tuple[int, int]  # l_x, or (l_x, l_y), counted from 1

MOST_COUPLINGS = 10**8  # boxes times modes, in a dense table
_LARGEST_DENSE = 2**16  # up to here, the one product with that table is the fastest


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
        boxes, modes = self.positions.shape[-2], len(self.mode_index)
        if boxes * modes > MOST_COUPLINGS:
            raise InputError(
                f"this needs the table of all {boxes} boxes and {modes} modes; "
                f"the limit of their product is {MOST_COUPLINGS:.0e}"
            )
        return planar_functions(self.positions, self.mode_index)

    def _telling_functions(self) -> Tensor:
        if self._redefined():
            return self.mode_functions()
        return planar_functions(self.positions, self.mode_index[self.mode_index.amax(1) <= 2])

    def _redefined(self) -> bool:
        return getattr(self.mode_functions, "__func__", None) is not FabryPerotCavity.mode_functions

    def axes(self) -> tuple[Axis, Axis] | None:
        """If all replicas have a box at every pair of some x and y, with x running fastest."""
        positions = self.positions.detach()
        if positions.dim() > 2 or positions.is_meta or self._redefined():
            return None
        columns = int((positions[:, 1] == positions[0, 1]).cumprod(0).sum())
        x, y = positions[:columns, 0], positions[::columns, 1]
        if not torch.equal(torch.cartesian_prod(y, x).flip(1), positions):
            return None
        along_x, along_y = mode_counts(self)
        return Axis(x, along_x), Axis(y, along_y)

    def resolves_its_modes(self) -> bool:
        """Whether the grid is even, with at least one box for each mode of an axis."""
        axes = list(self.axes() or ())
        if axes and axes[1].modes == 1 and not axes[1].places.any():
            axes.pop()
        return bool(axes) and all(x.modes <= len(x.places) and x.is_even() for x in axes)

    def projection(self, scale: Tensor) -> Projection:
        small = self.positions.shape[-2] * len(self.mode_index) <= _LARGEST_DENSE
        moving = self.positions.requires_grad and torch.is_grad_enabled()
        axes = None if small or moving else self.axes()
        return Separable(*axes, scale) if axes else super().projection(scale)


def planar_functions(positions: Tensor, mode_index: Tensor) -> Tensor:
    """Positions [..., box, 2] and l_x and l_y as [mode, 2] → [..., polarization, box, mode]."""
    x, y = (math.pi * positions[..., None, i] * mode_index[:, i] for i in range(2))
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
