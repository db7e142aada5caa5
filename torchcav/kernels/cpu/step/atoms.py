"""Moves atoms with fixed charges through a velocity Verlet step, and sums their dipoles.

A kick changes the momenta by the forces, and a drift changes the positions by the momenta. Each
lane takes one coordinate, so the tables have an entry for each coordinate of a box.
"""

from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.simd.blocks import put
from torchcav.kernels.cpu.simd.horizontal import hsum, scalar
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import inline, item, like, load, routine, store
from torchcav.kernels.cpu.threads import threaded
from torchcav.parameters import Doubles

_LEAST_PER_TASK = 4096  # coordinates; fewer are not worth waking a thread


@inline
def _moved(x: Any, p: Any, force: Any, table: Any, field: Any, times: Any, sums: Any) -> Any:
    """Returns the new position, momentum and `sums`, for lanes or for one coordinate.

    `table` is the inverse mass and the derivatives of the dipole. `times` are those of the two
    kicks and of the drift. The sums are the dipole, and twice the kinetic energy.
    """
    inverse_mass, a, b, c = table
    force = force + a * field[0] + b * field[1] + c * field[2]
    p = p + times[0] * force + times[1] * force
    velocity = inverse_mass * p
    x = x + times[2] * velocity
    return x, p, (sums[0] + a * x, sums[1] + b * x, sums[2] + c * x, sums[3] + velocity * p)


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    tasks, times, tables, forces, field, dipoles, kinetic = job[:7]
    positions, momenta, new_positions, new_momenta = job[7:]
    (m, a, b, c), size = (tables[0], tables[1], tables[2], tables[3]), forces.shape[1]
    for box in range(first * len(forces) // tasks, stop * len(forces) // tasks):
        x, p, f = positions[box], momenta[box], forces[box]
        new_x, new_p, zero = new_positions[box], new_momenta[box], like(0.0, forces)
        local, lanes = (field[box, 0], field[box, 1], field[box, 2]), (zero, zero, zero, zero)
        for n in range(size // WIDTH):
            rows = load(m, n), load(a, n), load(b, n), load(c, n)
            q, v, lanes = _moved(load(x, n), load(p, n), load(f, n), rows, local, times, lanes)
            store(new_p, n, v)
            if times[2] != 0:
                store(new_x, n, q)
        sums = (
            scalar(hsum(lanes[0])),
            scalar(hsum(lanes[1])),
            scalar(hsum(lanes[2])),
            scalar(hsum(lanes[3])),
        )
        for n in range(size - size % WIDTH, size):
            own = item(m, n), item(a, n), item(b, n), item(c, n)
            r, w, sums = _moved(item(x, n), item(p, n), item(f, n), own, local, times, sums)
            put(new_p, n, w)
            if times[2] != 0:
                put(new_x, n, r)
        dipoles[box, 0], dipoles[box, 1], dipoles[box, 2] = sums[:3]
        kinetic[box] = sums[3] / 2


_run = threaded(_worker)


class AtomMover:
    """Updates contiguous float64 positions and momenta [box, 3 atom], in atomic units.

    Args:
        charges: the charge of each atom, [atom].
        inverse_masses: one over the mass of each atom, [atom].
        timestep: the length of a whole step.
    """

    def __init__(self, charges: Doubles, inverse_masses: Doubles, timestep: float) -> None:
        self._tables = np.vstack((inverse_masses.repeat(3), np.kron(charges, np.eye(3))))
        self._timestep = float(timestep)

    def dipoles(self, positions: Doubles) -> Doubles:
        """Returns the dipole of each box, [box, 3], to the last bit as `move` gives it."""
        still, no_field = np.zeros_like(positions), np.zeros((len(positions), 3))
        return self.move((positions, still), (positions, still), still, no_field, 1, drift=False)[0]

    def move(
        self,
        old: tuple[Doubles, Doubles],
        new: tuple[Doubles, Doubles],
        forces: Doubles,
        field: Doubles,
        kicks: int,
        drift: bool,
    ) -> tuple[Doubles, Doubles]:
        """Makes half kicks and then, if asked, a drift.

        Args:
            old: the positions and momenta to read.
            new: those to write, which may be the same arrays.
            forces: the forces of the potential, [box, 3 atom].
            field: the electric field [box, 3], whose forces on the charges add to `forces`.
            kicks: the number of half kicks, 1 or 2.
            drift: whether the positions move.

        Returns:
            The dipoles [box, 3] and the kinetic energies [box] afterwards.
        """
        tasks = max(1, min(torch.get_num_threads(), len(forces), forces.size // _LEAST_PER_TASK))
        half, sums = self._timestep / 2, (np.empty((len(forces), 3)), np.empty(len(forces)))
        times = half, half * (kicks - 1), self._timestep * drift
        _run(tasks, (tasks, times, self._tables, forces, field, *sums, *old, *new))
        return sums
