"""Moves the photons through a velocity Verlet step, and finds the electric field at the boxes.

The energy is ½ |ω q + μ M|², for photon coordinates q and box dipoles μ. The bracket is called
the strain here. The forces are −ω · strain on the photons, and −M · strain on the dipoles.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import aligned
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, load, routine, store
from torchcav.kernels.cpu.tables import Integers
from torchcav.parameters import Doubles

_LARGEST_DENSE = 2**12  # boxes times modes, up to which the overhead of torch is the larger cost
_MOST_SINES = 1024  # boxes; the cost of the sine transform below grows as their square

# Takes the dipoles [row, 3 box] at the end of a step, the photons [3, row, 2 mode], the field
# [row, 3 box] and the time step. A row is one replica. It writes the field, and updates the
# photons' coordinates, momenta and forces. With a time step of zero, it only finds the forces.
PhotonMover = Callable[[Doubles, Doubles, Doubles, float], Any]


def in_torch(cavity: Any) -> PhotonMover:
    """Returns the mover for any `torchcav.Cavity`."""

    def move(dipoles: Doubles, photons: Doubles, field: Doubles, timestep: float) -> None:
        q, p, forces = torch.from_numpy(photons).view(3, len(dipoles), 1, -1, 2)
        q.add_(p.add_(forces, alpha=timestep / 2), alpha=timestep)
        found = cavity.forces(torch.from_numpy(dipoles).view(len(dipoles), 1, -1, 3), q)
        torch.from_numpy(field).view(found[0].shape).copy_(found[0])
        p.add_(forces.copy_(found[1]), alpha=timestep / 2)

    return move


def on_kernel(cavity: Any) -> PhotonMover | None:
    """Returns a compiled mover for a `torchcav.Cavity`, or None if torch is faster for it."""
    boxes, modes = cavity.sizes()
    if cavity.replicas() is not None:
        return None
    if boxes * modes <= _LARGEST_DENSE:
        frequencies, matrix = (x.detach().numpy() for x in cavity.as_matrix())
        # Rows and columns of zeros are left out.
        components, coordinates = np.flatnonzero(matrix.any(1)), np.flatnonzero(matrix.any(0))
        coupled = matrix[np.ix_(components, coordinates)]
        both = map(np.ascontiguousarray, (coupled, -coupled.T))
        dense = frequencies, components, coordinates, *both
        return lambda *arrays: _dense_entry(dense, *arrays)
    if boxes <= _MOST_SINES and (sines := cavity.as_sines()):
        rows = -(-(boxes + 1) // (2 * WIDTH))
        theta = np.pi / (boxes + 1) * np.arange(1, rows * WIDTH + 1).reshape(rows, WIDTH)
        angles, sums = (aligned(np.float64, 2 * rows, WIDTH) for _ in range(2))
        angles[::2], angles[1::2] = np.sin(theta), 4 * np.sin(theta / 2) ** 2
        line = *(x.detach().numpy().copy() for x in sines), angles, sums
        return lambda *arrays: _sine_entry(line, *arrays)
    return None


@routine
def _kick_and_drift(photons: Doubles, row: int, kick: float, drift: float) -> None:
    """Changes the momenta by the forces for the time `kick`, and then lets the photons drift."""
    for n in range(photons.shape[2]):
        photons[1, row, n] += kick * photons[2, row, n]
        photons[0, row, n] += drift * photons[1, row, n]


@routine
def _add_product(
    values: Doubles, rows: Integers, matrix: Doubles, columns: Integers, sums: Doubles, to: Doubles
) -> None:
    """Computes to[columns] += values[rows] @ matrix. `sums` is scratch memory."""
    for column in range(len(columns)):
        sums[column] = 0.0
    for row in range(len(rows)):
        value, factors = values[rows[row]], matrix[row]
        for column in range(len(factors)):
            sums[column] += value * factors[column]
    for column in range(len(columns)):
        to[columns[column]] += sums[column]


@cached_entry
def _dense_entry(digest: str) -> Callable[..., int]:
    def entry(tables: Any, dipoles: Doubles, photons: Doubles, field: Doubles, step: float) -> int:
        _, q, forces = digest, photons[0], photons[2]
        field[:] = 0.0
        frequencies, components, coordinates, onto_modes, onto_boxes = tables
        sums = np.empty(max(len(components), len(coordinates)))
        for row in range(len(dipoles)):
            _kick_and_drift(photons, row, step / 2, step)
            strain = forces[row]
            for n in range(len(strain)):
                strain[n] = frequencies[n] * q[row, n]
            _add_product(dipoles[row], components, onto_modes, coordinates, sums, strain)
            _add_product(strain, coordinates, onto_boxes, components, sums, field[row])
            for n in range(len(strain)):
                strain[n] *= -frequencies[n]
            _kick_and_drift(photons, row, step / 2, 0.0)
        return 0

    return entry


@routine
def _sine_transform(angles: Rows, sums: Rows, values: Doubles) -> None:
    """Replaces x_k by Σ_g x_g sin(g θ_k), for g and k from 1 to N. A zero follows the values.

    The sines come from a recurrence in their differences, which is stable up to θ = π/2. Symmetry
    gives the other half. That costs less than calling an FFT, or than reading a table.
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
def _sine_entry(digest: str) -> Callable[..., int]:
    """For evenly spaced boxes on a line, where M is a sine transform of the y components."""

    def entry(tables: Any, dipoles: Doubles, photons: Doubles, field: Doubles, step: float) -> int:
        _, q, forces = digest, photons[0], photons[2]
        field[:] = 0.0
        frequencies, factors, angles, sums = tables
        values, modes = np.zeros(len(factors) + 1), len(frequencies) // 2
        for row in range(len(dipoles)):
            _kick_and_drift(photons, row, step / 2, step)
            for box in range(len(factors)):
                values[box] = factors[box] * dipoles[row, 3 * box + 1]
            _sine_transform(angles, sums, values)
            for n in range(len(frequencies)):
                strain = frequencies[n] * q[row, n]
                if n % 2:
                    values[n // 2] = strain = strain + values[n // 2]
                forces[row, n] = -frequencies[n] * strain
            for mode in range(modes, len(factors)):
                values[mode] = 0.0
            _sine_transform(angles, sums, values)
            for box in range(len(factors)):
                field[row, 3 * box + 1] -= factors[box] * values[box]
            _kick_and_drift(photons, row, step / 2, 0.0)
        return 0

    return entry
