"""Sums over boxes for each mode, and over modes for each box, of values times mode functions.

Values are [..., box, 3] or [..., mode, 2]. A dense table defines the sums. On a
grid, planar functions separate by axis, and on an even one each axis is a Fourier transform.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

_LARGEST_MATRIX = 2**17  # boxes times modes along an even axis, up to which a product is faster

Waves = Callable[[Tensor, bool], Tensor]  # sums the last axis with cosines or, if true, sines


class Projection(Protocol):
    sizes: tuple[int, int]  # boxes and modes

    def onto_modes(self, values: Tensor) -> Tensor: ...

    def onto_boxes(self, values: Tensor) -> Tensor: ...


class Vectorial:
    """By a table [mode, 2, box, 3], and a scale as for `Separable`."""

    def __init__(self, table: Tensor, scale: Tensor) -> None:
        self._matrix, self.sizes = table.flatten(2).flatten(0, 1), (table.shape[2], len(table))
        self._by_replica = scale[:, None, None, None] if scale.dim() else None
        self._matrix = self._matrix if scale.dim() else scale * self._matrix
        self._transpose = self._matrix.T

    def onto_modes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._transpose, 2)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._matrix, 3)

    def _apply(self, values: Tensor, matrix: Tensor, axes: int) -> Tensor:
        sums = values.reshape(-1, len(matrix)).mm(matrix).view(*values.shape[:-2], -1, axes)
        return sums if self._by_replica is None else self._by_replica * sums


class Dense:
    """By a planar table [2, box, mode], or one for each replica of values [replica, bead, ...]."""

    def __init__(self, table: Tensor) -> None:
        self._table, self.sizes = table, (table.shape[-2], table.shape[-1])

    def onto_modes(self, values: Tensor) -> Tensor:
        return _product(values[..., :2], self._table)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return pad(_product(values, self._table.mT), (0, 1))


def _product(values: Tensor, matrices: Tensor) -> Tensor:
    if matrices.dim() == 4:
        return (values.permute(0, 3, 1, 2) @ matrices).permute(0, 2, 3, 1)
    rows = values.reshape(-1, *values.shape[-2:]).permute(2, 0, 1)
    return torch.bmm(rows, matrices).permute(1, 2, 0).reshape(*values.shape[:-2], -1, 2)


class Axis(NamedTuple):
    """The places [box] along one side of the mirror, and the number of modes along it."""

    places: Tensor
    modes: int

    def is_even(self) -> bool:
        count = len(self.places)
        even = torch.arange(1, count + 1).to(self.places) / (count + 1)
        return bool((self.places - even).abs().max() < 1e-14)

    def waves(self) -> tuple[Waves, Waves]:
        """From boxes to modes, and from modes to boxes."""
        boxes, orders = len(self.places), torch.arange(1, self.modes + 1).to(self.places)
        if boxes * self.modes > _LARGEST_MATRIX and self.is_even():
            period = 2 * (boxes + 1)
            return _transform(period, self.modes), _transform(period, boxes)
        phases = math.pi * self.places[:, None] * orders
        tables = phases.cos(), phases.sin()
        return (lambda x, sine: x @ tables[sine]), (lambda x, sine: x @ tables[sine].T)


def _transform(period: int, count: int) -> Waves:
    """Σ_n x_n cos or sin(2π n k / period), for n from 1, and k from 1 to `count`."""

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
    """For a box at every pair of places, with x running fastest.

    Args:
        scale: a factor on the functions: [], or [replica] for values [replica, bead, ...].
    """

    def __init__(self, x: Axis, y: Axis, scale: Tensor) -> None:
        self.sizes = len(x.places) * len(y.places), x.modes * y.modes
        self._forth, self._back = zip(x.waves(), y.waves(), strict=True)
        self._rows = len(y.places), y.modes
        self._scale = 2 * (scale[:, None, None, None] if scale.dim() else scale)
        self._line = self._rows == (1, 1) and not y.places.any()  # 1D, where x does not couple
        self._x = x

    def sine_factor(self) -> Tensor | None:
        """That on the functions, if they are the first rows of a sine transform of type I."""
        fits = self._line and self._x.modes <= len(self._x.places) and self._x.is_even()
        return self._scale if fits else None

    def onto_modes(self, values: Tensor) -> Tensor:
        return self._apply(values, self._rows[0], *self._forth)

    def onto_boxes(self, values: Tensor) -> Tensor:
        return pad(self._apply(values, self._rows[1], *self._back), (0, 1))

    def _apply(self, values: Tensor, rows: int, along_x: Waves, along_y: Waves) -> Tensor:
        if self._line:
            return pad(self._scale * along_x(values[..., 1], True)[..., None], (1, 0))

        def polarized(in_y: bool) -> Tensor:
            grid = values[..., int(in_y)].unflatten(-1, (rows, -1))
            return along_y(along_x(grid, in_y).mT, not in_y).mT.flatten(-2)

        return self._scale * torch.stack((polarized(False), polarized(True)), -1)
