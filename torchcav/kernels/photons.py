"""A velocity Verlet step of the photons of a small cavity, and their field, in one call."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcav.kernels.cache import cached_entry
from torchcav.kernels.lanes import routine
from torchcav.kernels.tables import Doubles, Integers


@routine
def _add_product(
    values: Doubles, rows: Integers, matrix: Doubles, columns: Integers, sums: Doubles, to: Doubles
) -> None:
    """to[columns] += values[rows] @ matrix. `sums` is scratch."""
    for column in range(len(columns)):
        sums[column] = 0.0
    for row in range(len(rows)):
        value, factors = values[rows[row]], matrix[row]
        for column in range(len(factors)):
            sums[column] += value * factors[column]
    for column in range(len(columns)):
        to[columns[column]] += sums[column]


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(tables: Any, timestep: float, dipoles: Doubles, photons: Doubles, field: Any) -> int:
        _ = digest
        frequencies, components, coordinates, onto_modes, onto_boxes = tables
        sums = np.empty(max(len(components), len(coordinates)))
        for replica in range(len(dipoles)):
            q, p, force = photons[0, replica], photons[1, replica], photons[2, replica]
            for n in range(len(q)):
                p[n] += timestep / 2 * force[n]
                q[n] += timestep * p[n]
                force[n] = frequencies[n] * q[n]  # the strain, until the field is known
            _add_product(dipoles[replica], components, onto_modes, coordinates, sums, force)
            _add_product(force, coordinates, onto_boxes, components, sums, field[replica])
            for n in range(len(q)):
                force[n] *= -frequencies[n]
                p[n] += timestep / 2 * force[n]
        return 0

    return entry


class PhotonMover:
    """For the energy ½ |frequencies q + dipoles @ matrix|², in atomic units.

    Args:
        frequencies: [coordinate].
        matrix: [dipole component, coordinate]. Its rows and columns of zeros cost nothing.
    """

    def __init__(self, frequencies: Doubles, matrix: Doubles) -> None:
        components, coordinates = np.flatnonzero(matrix.any(1)), np.flatnonzero(matrix.any(0))
        coupled = matrix[np.ix_(components, coordinates)]
        both = map(np.ascontiguousarray, (coupled, -coupled.T))
        self._tables = frequencies, components, coordinates, *both

    def move(self, photons: Doubles, dipoles: Doubles, timestep: float) -> Doubles:
        """Moves q, p and their force [3, replica, coordinate] in place, and returns the field.

        Args:
            dipoles: [replica, dipole component], at the end of the step. The field has that shape.
        """
        field = np.zeros(dipoles.shape)
        _entry(self._tables, timestep, dipoles, photons, field)
        return field
