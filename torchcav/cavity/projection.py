"""Projects the dipoles of the boxes onto the modes, and the photons back onto the boxes.

Both are sums of values times mode functions. A dense table of those functions defines the sums. On
a rectangular grid, the planar functions allow one sum for each axis in turn. If the grid is also
evenly spaced, each of these is a discrete Fourier transform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcav.kernels.device_interface import SparseMatrix

_LARGEST_MATRIX = 2**17  # Beyond this many boxes times modes on an even axis, an FFT is faster.

AxisSum = Callable[[Tensor, bool], Tensor]  # sums the last axis against cosines or, if True, sines


class Projection(Protocol):
    """A linear map from boxes to modes, and its transpose."""

    sizes: tuple[int, int]  # boxes and modes

    def onto_modes(self, values: Tensor) -> Tensor: ...

    def onto_boxes(self, values: Tensor) -> Tensor: ...


class Vectorial:
    """The projection for any mode functions, as one matrix product.

    Args:
        table: the mode functions, `[mode, 2, box, 3]`.
        scale: a factor on the functions: `[]`, or `[replica]` for values `[replica, bead, ...]`.
    """

    def __init__(self, table: Tensor, scale: Tensor) -> None:
        matrix, self.sizes = table.flatten(2).flatten(0, 1), (table.shape[2], len(table))
        self._by_replica = scale[:, None, None, None] if scale.dim() else None
        self._matrix = matrix if scale.dim() else scale * matrix
        self._transpose = self._matrix.T

    def onto_modes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._transpose, 2)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._matrix, 3)

    def _apply(self, values: Tensor, matrix: Tensor, axes: int) -> Tensor:
        sums = values.reshape(-1, len(matrix)).mm(matrix).view(*values.shape[:-2], -1, axes)
        return sums if self._by_replica is None else self._by_replica * sums


class Dense:
    """The projection for a planar cavity, as one matrix product for each polarization.

    Args:
        table: the scaled mode functions, `[2, box, mode]`, or `[replica, 2, box, mode]` for values
            `[replica, bead, ...]`.
    """

    def __init__(self, table: Tensor) -> None:
        self._table, self.sizes = table, (table.shape[-2], table.shape[-1])

    def onto_modes(self, values: Tensor) -> Tensor:
        return _product(values[..., :2], self._table)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return pad(_product(values, self._table.mT), (0, 1))


def _product(values: Tensor, matrices: Tensor) -> Tensor:
    """Multiplies each polarization of the values `[..., n, 2]` by its own matrix."""
    if matrices.dim() == 4:
        return (values.permute(0, 3, 1, 2) @ matrices).permute(0, 2, 3, 1)
    rows = values.reshape(-1, *values.shape[-2:]).permute(2, 0, 1)
    return torch.bmm(rows, matrices).permute(1, 2, 0).reshape(*values.shape[:-2], -1, 2)


class Axis(NamedTuple):
    """One axis of a rectangular grid of boxes.

    Attributes:
        places: the coordinates of the boxes as fractions of the mirror's side, `[box]`.
        modes: the number of modes along this axis.
    """

    places: Tensor
    modes: int

    def is_even(self) -> bool:
        """Whether the N boxes lie at g / (N + 1), for g from 1 to N."""
        count = len(self.places)
        even = torch.arange(1, count + 1).to(self.places) / (count + 1)
        return bool((self.places - even).abs().max() < 1e-14)

    def sums(self) -> tuple[AxisSum, AxisSum]:
        """Returns the sums along this axis from boxes to modes, and from modes to boxes."""
        boxes, orders = len(self.places), torch.arange(1, self.modes + 1).to(self.places)
        if boxes * self.modes > _LARGEST_MATRIX and self.is_even():
            period = 2 * (boxes + 1)
            return _fourier_sum(period, self.modes), _fourier_sum(period, boxes)
        phases = math.pi * self.places[:, None] * orders
        tables = phases.cos(), phases.sin()
        return (lambda x, sine: x @ tables[sine]), (lambda x, sine: x @ tables[sine].T)


def _fourier_sum(period: int, count: int) -> AxisSum:
    """Returns an FFT for Σ_n x_n cos or sin(2π n k / period), with n ≥ 1 and 1 ≤ k ≤ `count`."""

    def transform(values: Tensor, sine: bool) -> Tensor:
        padded = pad(values, (1, -(values.shape[-1] + 1) % period))
        if padded.shape[-1] > period:
            padded = padded.unflatten(-1, (-1, period)).sum(-2)
        if count <= period // 2:
            spectrum = torch.fft.rfft(padded)
        else:
            spectrum = torch.fft.fft(padded).tile(count // period + 1)
        return -spectrum.imag[..., 1 : count + 1] if sine else spectrum.real[..., 1 : count + 1]

    return transform


class Separable:
    """The projection for a rectangular grid of boxes, as a sum along x and then one along y.

    In a 1D cavity the polarization x does not couple, and only one sine sum is left.

    Args:
        x: the axis along which the boxes and the modes run fastest.
        y: the other axis.
        scale: a factor on the functions: `[]`, or `[replica]` for values `[replica, bead, ...]`.
    """

    def __init__(self, x: Axis, y: Axis, scale: Tensor) -> None:
        self.sizes = len(x.places) * len(y.places), x.modes * y.modes
        self._to_modes, self._to_boxes = zip(x.sums(), y.sums(), strict=True)
        self._rows = len(y.places), y.modes
        self._scale = 2 * (scale[:, None, None, None] if scale.dim() else scale)
        self._is_1d = self._rows == (1, 1) and not y.places.any()
        self._x, self._y = x, y

    def sine_factor(self) -> Tensor | None:
        """Returns c if the projection is c times a truncated sine transform, or else None."""
        fits = self._is_1d and self._x.modes <= len(self._x.places) and self._x.is_even()
        return self._scale if fits else None

    def factors(self, most: int) -> list[SparseMatrix] | None:
        """Returns the sums along x and along y as matrices, on values that are flattened.

        The result is None for a 1D cavity, or if a matrix would have more than `most` entries.
        """
        x, y = self._x, self._y
        columns, rows = len(x.places), len(y.places)
        if self._is_1d or 2 * rows * x.modes * max(columns, y.modes) > most:
            return None

        def indices(*counts: int) -> Tensor:
            return torch.cartesian_prod(*(torch.arange(n, device="cpu") for n in counts)).T

        def functions(axis: Axis, place: Tensor, mode: Tensor, sine: Tensor) -> Tensor:
            phases = math.pi * axis.places.cpu()[place] * (mode + 1)
            return torch.where(sine, phases.sin(), phases.cos())[None]

        row, column, lx, polarization = indices(rows, columns, x.modes, 2)
        values = functions(x, column, lx, polarization == 1)
        ends = 3 * (row * columns + column) + polarization, 2 * (row * x.modes + lx) + polarization
        along_x = SparseMatrix(*ends, values, (3 * rows * columns, 2 * rows * x.modes))
        row, ly, lx, polarization = indices(rows, y.modes, x.modes, 2)
        values = self._scale.cpu().reshape(-1, 1) * functions(y, row, ly, polarization == 0)
        ends = 2 * (row * x.modes + lx) + polarization, 2 * (ly * x.modes + lx) + polarization
        return [along_x, SparseMatrix(*ends, values, (along_x.shape[1], 2 * self.sizes[1]))]

    def onto_modes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._rows[0], *self._to_modes)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return pad(self._apply(values, self._rows[1], *self._to_boxes), (0, 1))

    def _apply(self, values: Tensor, rows: int, along_x: AxisSum, along_y: AxisSum) -> Tensor:
        if self._is_1d:
            return pad(self._scale * along_x(values[..., 1], True)[..., None], (1, 0))

        def polarized(in_y: bool) -> Tensor:
            grid = values[..., int(in_y)].unflatten(-1, (rows, -1))
            return along_y(along_x(grid, in_y).mT, not in_y).mT.flatten(-2)

        return self._scale * torch.stack((polarized(False), polarized(True)), -1)
