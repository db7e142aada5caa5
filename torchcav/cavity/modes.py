"""The modes between planar mirrors: uniform in the plane, or those of a Fabry-Pérot cavity."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import Block, Cavity
from torchcav.cavity.numbering import Numbering
from torchcav.cavity.projection import Axis, Dense, Projection, Separable, Vectorial
from torchcav.errors import InputError
from torchcav.parameters import frozen
from torchcav.units import SPEED_OF_LIGHT

MOST_COUPLINGS = 10**8  # boxes times modes, in a dense table
_LARGEST_DENSE = 2**16  # up to here, the one product with that table is the fastest
_LARGEST_VECTORIAL = 2**11  # up to here, multiplying zeros costs less than leaving them out


class Layers(NamedTuple):
    """The longitudinal orders, and each box's height as a fraction of the mirrors' distance."""

    orders: Sequence[int]
    heights: Sequence[float]


class PlanarCavity(Cavity):
    """Polarization x couples to μ_x alone, and y to μ_y.

    Order n has the frequency n ω_⊥ at normal incidence, and the factor sin(π n z) on its functions.

    Attributes:
        heights: z [box]. None where all boxes lie midway, in order 1 alone.
        mode_index: [mode, 2], l_x and l_y from 1.
        mode_order: [mode].
    """

    heights: nn.Parameter | None
    mode_index: Tensor
    mode_order: Tensor

    def __init__(
        self,
        frequency: float,
        coupling: float,
        modes: tuple[int, int],
        layers: Layers | None,
        **more: Any,
    ) -> None:
        super().__init__(frequency, coupling, **more)
        self._numbering = Numbering(*modes, tuple(layers.orders) if layers else (1,))
        along = (torch.arange(1, count + 1) for count in modes[::-1])
        index = torch.cartesian_prod(torch.tensor(self._numbering.orders), *along)
        self.register_buffer("mode_index", index[:, 1:].flip(1))
        self.register_buffer("mode_order", index[:, 0].contiguous(), persistent=False)
        self.register_parameter("heights", frozen(layers.heights) if layers else None)

    def numbering(self) -> Numbering:
        return self._numbering

    def own_axes(self) -> dict[str, int]:
        return super().own_axes() | ({} if self.heights is None else {"heights": 1})

    @abstractmethod
    def _in_plane(self, modes: Tensor | slice) -> Tensor:
        """[..., polarization, box, mode]."""

    def planar_table(self, modes: Tensor | slice = slice(None)) -> Tensor:
        """f_kλ(g) of these modes, [polarization, box, mode], or that for each replica."""
        if self.heights is None:
            return self._in_plane(modes)
        phases = math.pi * self.heights[..., None, :, None] * self.mode_order[modes]
        return self._in_plane(modes) * phases.sin()

    def mode_functions(self) -> Tensor:
        axes = torch.eye(2, 3, dtype=torch.float64, device=self.frequency.device)
        return self.planar_table().movedim(-1, -3)[..., None] * axes[:, None]

    def redefined(self) -> bool:
        """Whether other mode functions have been put in place of these."""
        return getattr(self.mode_functions, "__func__", None) is not PlanarCavity.mode_functions

    def projection(self, scale: Tensor) -> Projection:
        if self.redefined():
            return super().projection(scale)
        table = self.planar_table()
        if table.dim() == 3 and table[0].numel() <= _LARGEST_VECTORIAL:
            return Vectorial(self.mode_functions(), scale)
        return Dense(scale[..., None, None, None] * table)

    def blocks(self) -> list[Block]:
        if self.redefined():
            return super().blocks()
        first = 2 * torch.arange(len(self.mode_index), device=self.mode_index.device)
        return [Block(self._weighted(f), first + n) for n, f in enumerate(self.planar_table())]

    def coupled_polarizations(self) -> Tensor:
        if self.redefined():
            return super().coupled_polarizations()
        lowest = self.planar_table(self.mode_index.amax(1) <= 2)  # these vanish only if all do
        return lowest.abs().transpose(0, -3).flatten(1).amax(1) > 1e-9


class UniformCavity(PlanarCavity):
    """One mode for each order, whose function is 1 in the plane for both polarizations."""

    def __init__(
        self, frequency: float, coupling: float, layers: Layers | None = None, **more: Any
    ) -> None:
        super().__init__(frequency, coupling, (1, 1), layers, **more)

    def mode_frequencies(self) -> Tensor:
        return self.frequency[..., None] * self.mode_order

    def _in_plane(self, modes: Tensor | slice) -> Tensor:
        return self.frequency.new_ones(2, 1, 1)


class FabryPerotCavity(PlanarCavity):
    """Modes (l_x, l_y) between planar mirrors, at boxes anywhere.

        ω² = (n ω_⊥)² + (l_x Δω_x)² + (l_y Δω_y)²
        f_x = 2 cos(π l_x x) sin(π l_y y),   f_y = 2 sin(π l_x x) cos(π l_y y)

    A 1D cavity has one mode along y, Δω_y = 0 and y = 0. Only y couples then, and the mean of
    f² is 2: the functions are not normalized again.

    Attributes:
        spacing: [2], Δω_x and Δω_y.
        positions: [box, 2], x and y as fractions of the mirror's sides.
    """

    def __init__(
        self,
        frequency: float,
        coupling: float,
        modes: tuple[int, int],
        spacing: tuple[float, float],
        positions: Sequence[Sequence[float]],
        layers: Layers | None = None,
        refractive_index: float = 1.0,
        **more: Any,
    ) -> None:
        super().__init__(frequency, coupling, modes, layers, **more)
        self.spacing, self.positions = frozen(spacing), frozen(positions)
        self.refractive_index = refractive_index

    def own_axes(self) -> dict[str, int]:
        return super().own_axes() | {"spacing": 1, "positions": 2}

    def mode_frequencies(self) -> Tensor:
        in_plane = (self.mode_index * self.spacing[..., None, :]).square().sum(-1)
        return ((self.frequency[..., None] * self.mode_order).square() + in_plane).sqrt()

    def sides(self) -> Tensor:
        """[2] in bohr: π c / (n Δω), or 0 along an axis with no spacing."""
        extended = self.spacing > 0
        speed = SPEED_OF_LIGHT / self.refractive_index
        return extended * (math.pi * speed / self.spacing.where(extended, 1.0))

    def box_places(self) -> Tensor | None:
        sides = self.sides()
        return self.positions * sides[..., None, :] if sides.is_meta or sides.any() else None

    def _in_plane(self, modes: Tensor | slice) -> Tensor:
        boxes, index = self.positions.shape[-2], self.mode_index[modes]
        if boxes * len(index) > MOST_COUPLINGS:
            raise InputError(
                f"this needs the table of all {boxes} boxes and {len(index)} modes; "
                f"the limit of their product is {MOST_COUPLINGS:.0e}"
            )
        return planar_functions(self.positions, index)

    def axes(self) -> tuple[Axis, Axis] | None:
        """If all replicas have one box at every pair of some x and y, with x running fastest."""
        positions = self.positions.detach()
        if positions.dim() > 2 or positions.is_meta or self.redefined() or self.heights is not None:
            return None
        columns = int((positions[:, 1] == positions[0, 1]).cumprod(0).sum())
        x, y = positions[:columns, 0], positions[::columns, 1]
        if not torch.equal(torch.cartesian_prod(y, x).flip(1), positions):
            return None
        return Axis(x, self._numbering.x), Axis(y, self._numbering.y)

    def resolves_its_modes(self) -> bool:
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
