"""Moves atoms with fixed charges through a velocity Verlet step, and sums their dipoles.

A kick changes the momenta by the forces, and a drift changes the positions by the momenta.
"""

from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.simd.lanes import routine
from torchcav.kernels.cpu.threads import threaded
from torchcav.parameters import Doubles

_LEAST_PER_TASK = 2048  # coordinates; fewer are not worth waking a thread


@routine
def _worker(first: int, stop: int, job: Any) -> None:
    tasks, kicks, kick, drift, charges, inverse_masses, forces, field, dipoles = job[:9]
    positions, momenta, new_positions, new_momenta = job[9:]
    for box in range(first * len(forces) // tasks, stop * len(forces) // tasks):
        x, p, f = positions[box], momenta[box], forces[box]
        new_x, new_p = new_positions[box], new_momenta[box]
        for axis in range(3):
            dipole, local_field = 0.0, field[box, axis]
            for atom in range(len(charges)):
                row = np.uint64(3 * atom + axis)
                change = kick * (f[row] + charges[atom] * local_field)
                momentum = p[row] + change if kicks == 1 else p[row] + change + change
                new_p[row] = momentum
                if drift != 0:
                    new_x[row] = place = x[row] + drift * inverse_masses[atom] * momentum
                    dipole += charges[atom] * place
            if drift != 0:
                dipoles[box, axis] = dipole


_run = threaded(_worker)


class AtomMover:
    """Updates contiguous float64 positions and momenta [box, 3 atom], in atomic units.

    Args:
        charges: the charge of each atom, [atom].
        inverse_masses: one over the mass of each atom, [atom].
        timestep: the length of a whole step.
    """

    def __init__(self, charges: Doubles, inverse_masses: Doubles, timestep: float) -> None:
        self._atoms, self._timestep = (charges, inverse_masses), timestep

    def dipoles(self, positions: Doubles) -> Doubles:
        """Returns the dipole of each box, [box, 3], to the last bit as `move` gives it."""
        still, no_field = np.zeros_like(positions), np.zeros((len(positions), 3))
        return self.move((positions, still), (still.copy(), still), still, no_field, 1, drift=True)

    def move(
        self,
        old: tuple[Doubles, Doubles],
        new: tuple[Doubles, Doubles],
        forces: Doubles,
        field: Doubles,
        kicks: int,
        drift: bool,
    ) -> Doubles:
        """Makes half kicks and then, if asked, a drift.

        Args:
            old: the positions and momenta to read.
            new: those to write, which may be the same arrays.
            forces: the forces of the potential, [box, 3 atom].
            field: the electric field [box, 3], whose forces on the charges add to `forces`.
            kicks: the number of half kicks, 1 or 2.
            drift: whether the positions move.

        Returns:
            The dipoles [box, 3] after the drift. Without a drift, their values are undefined.
        """
        tasks = max(1, min(torch.get_num_threads(), len(forces), forces.size // _LEAST_PER_TASK))
        dipoles, lengths = np.empty((len(forces), 3)), (self._timestep / 2, self._timestep * drift)
        job = tasks, kicks, *lengths, *self._atoms, forces, field, dipoles, *old, *new
        _run(tasks, job)
        return dipoles
