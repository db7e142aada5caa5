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

MOST_COUPLINGS = 10**8  # the most boxes times modes that a dense table may have
_LARGEST_DENSE = 2**16  # Up to this size, one product with the dense table is fastest.
_LARGEST_VECTORIAL = 2**11  # Up to this size, multiplying zeros costs less than skipping them.


class Layers(NamedTuple):
    """The longitudinal orders, and each box's height as a fraction of the mirrors' distance."""

    orders: Sequence[int]
    heights: Sequence[float]


class PlanarCavity(Cavity):
    """A cavity between planar mirrors, where polarization x couples only to μ_x, and y to μ_y.

    The longitudinal order n has the frequency n ω_⊥ at normal incidence. Its mode functions have
    the factor sin(π n z), where z is the height of a box as a fraction of the mirrors' distance.

    Attributes:
        heights: z of each box, `[box]`. It is None if all lie midway and there is only order 1.
        mode_index: the in-plane numbers l_x and l_y of each mode, counted from 1, `[mode, 2]`.
        mode_order: the longitudinal order of each mode, `[mode]`.
    """

    heights: nn.Parameter | None
    mode_index: Tensor
    mode_order: Tensor

    def __init__(
        self,
        frequency: float,
        coupling: float,
        layers: Layers | None = None,
        modes: tuple[int, int] = (1, 1),
        **options: Any,
    ) -> None:
        super().__init__(frequency, coupling, **options)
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
        """Returns the in-plane factor of the functions, `[..., polarization, box, mode]`."""

    def planar_table(self, modes: Tensor | slice = slice(None)) -> Tensor:
        """Returns the functions of these modes, `[polarization, box, mode]`.

        Each value is the component along its own polarization. If the replicas differ in their
        functions, there is a further first axis for the replica.
        """
        if self.heights is None:
            return self._in_plane(modes)
        phases = math.pi * self.heights[..., None, :, None] * self.mode_order[modes]
        return self._in_plane(modes) * phases.sin()

    def mode_functions(self) -> Tensor:
        axes = torch.eye(2, 3, dtype=torch.float64, device=self.frequency.device)
        return self.planar_table().movedim(-1, -3)[..., None] * axes[:, None]

    def redefined(self) -> bool:
        """Whether the user has replaced `mode_functions`, so that planar formulas fail."""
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
        """Looks only at the modes with l ≤ 2, since their functions vanish only if all do."""
        if self.redefined():
            return super().coupled_polarizations()
        lowest = self.planar_table(self.mode_index.amax(1) <= 2)
        return lowest.abs().transpose(0, -3).flatten(1).amax(1) > 1e-9


class UniformCavity(PlanarCavity):
    """A cavity with one mode for each order, whose function is 1 all over the plane."""

    def mode_frequencies(self) -> Tensor:
        return self.frequency[..., None] * self.mode_order

    def _in_plane(self, modes: Tensor | slice) -> Tensor:
        return self.frequency.new_ones(2, 1, 1)


class FabryPerotCavity(PlanarCavity):
    """A Fabry-Pérot cavity, whose modes (l_x, l_y) are standing waves in the mirrors' plane.

        ω² = (n ω_⊥)² + (l_x Δω_x)² + (l_y Δω_y)²
        f_x = 2 cos(π l_x x) sin(π l_y y),   f_y = 2 sin(π l_x x) cos(π l_y y)

    A 1D cavity has one mode along y, Δω_y = 0 and y = 0. Only the polarization y couples then. Its
    functions are not normalized again, so the mean of f² is 2.

    Attributes:
        spacing: the steps Δω_x and Δω_y of the in-plane frequency in hartree, `[2]`.
        positions: x and y of each box as fractions of the mirror's sides, `[box, 2]`.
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
        **options: Any,
    ) -> None:
        super().__init__(frequency, coupling, layers, modes, **options)
        self.spacing, self.positions = frozen(spacing), frozen(positions)
        self.refractive_index = refractive_index

    def own_axes(self) -> dict[str, int]:
        return super().own_axes() | {"spacing": 1, "positions": 2}

    def mode_frequencies(self) -> Tensor:
        in_plane = (self.mode_index * self.spacing[..., None, :]).square().sum(-1)
        return ((self.frequency[..., None] * self.mode_order).square() + in_plane).sqrt()

    def sides(self) -> Tensor:
        """Returns the mirror's two sides π c / (n Δω) in bohr, where n is the refractive index.

        Along an axis with no spacing, the side is 0.
        """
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
        """Returns the axes x and y of the boxes' grid, or None if the sums do not separate by axis.

        They separate if all replicas share one rectangular grid, on which x runs fastest, and if
        the boxes have no heights.
        """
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
    """Returns the in-plane Fabry-Pérot mode functions, `[..., polarization, box, mode]`.

    Args:
        positions: x and y of each box as fractions of the mirror's sides, `[..., box, 2]`.
        mode_index: l_x and l_y of each mode, `[mode, 2]`.
    """
    x, y = (math.pi * positions[..., None, i] * mode_index[:, i] for i in range(2))
    return 2 * torch.stack((x.cos() * y.sin(), x.sin() * y.cos()), -3)
