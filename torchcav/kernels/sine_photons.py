"""The step of `photons` for an even line of boxes, whose sines are made as they are needed.

Up to a thousand boxes, that costs less than the calls of an FFT, or than reading a table.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcav.kernels.cache import cached_entry
from torchcav.kernels.interface import aligned
from torchcav.kernels.lane_types import WIDTH
from torchcav.kernels.lanes import Rows, load, routine, store
from torchcav.kernels.tables import Doubles


@routine
def _transform(angles: Rows, sums: Rows, values: Doubles) -> None:
    """In place, x_k ← Σ_g x_g sin(g θ_k), for g and k from 1 to N. A zero follows the values.

    The recurrence by differences is stable up to θ = π/2, and symmetry gives the other half.
    """
    count = len(values) - 1
    for row in range(0, len(angles), 2):
        sine = rise = load(angles, row)
        bend, odd, even = load(angles, row + 1), 0.0 * sine, 0.0 * sine
        for n in range(0, count, 2):
            odd += values[n] * sine
            rise -= bend * sine
            sine += rise
            even += values[n + 1] * sine
            rise -= bend * sine
            sine += rise
        store(sums, row, odd + even)
        store(sums, row + 1, odd - even)
    for k in range((count + 1) // 2):
        values[count - 1 - k] = sums[2 * (k // WIDTH) + 1, k % WIDTH]
        values[k] = sums[2 * (k // WIDTH), k % WIDTH]


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(tables: Any, timestep: float, dipoles: Doubles, photons: Doubles, field: Any) -> int:
        _ = digest
        frequencies, factors, angles, sums = tables
        values, modes = np.zeros(len(factors) + 1), len(frequencies) // 2
        for replica in range(len(dipoles)):
            q, p, force = photons[0, replica], photons[1, replica], photons[2, replica]
            for box in range(len(factors)):
                values[box] = factors[box] * dipoles[replica, 3 * box + 1]
            _transform(angles, sums, values)
            for n in range(len(q)):
                p[n] += timestep / 2 * force[n]
                q[n] += timestep * p[n]
                strain = frequencies[n] * q[n]
                if n % 2:
                    values[n // 2] = strain = strain + values[n // 2]
                force[n] = -frequencies[n] * strain
                p[n] += timestep / 2 * force[n]
            for mode in range(modes, len(factors)):
                values[mode] = 0.0
            _transform(angles, sums, values)
            for box in range(len(factors)):
                field[replica, 3 * box + 1] = -factors[box] * values[box]
        return 0

    return entry


class SineMover:
    """A `PhotonMover` for what `Cavity.as_sines` gives."""

    def __init__(self, frequencies: Doubles, factors: Doubles) -> None:
        rows = -(-(len(factors) + 1) // (2 * WIDTH))
        theta = np.pi / (len(factors) + 1) * np.arange(1, rows * WIDTH + 1).reshape(rows, WIDTH)
        angles, sums = (aligned(np.float64, 2 * rows, WIDTH) for _ in range(2))
        angles[::2], angles[1::2] = np.sin(theta), 4 * np.sin(theta / 2) ** 2
        self._tables = frequencies, factors.copy(), angles, sums

    def move(self, photons: Doubles, dipoles: Doubles, timestep: float) -> Doubles:
        field = np.zeros(dipoles.shape)
        _entry(self._tables, timestep, dipoles, photons, field)
        return field
