"""The kicks and the drift of atoms with fixed charges, and their dipoles, in one pass."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.simd.lanes import routine
from torchcav.kernels.cpu.threads import on_torch_threads, parallel_for_address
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
            dipole, pull = 0.0, field[box, axis]
            for atom in range(len(charges)):
                row = np.uint64(3 * atom + axis)
                change = kick * (f[row] + charges[atom] * pull)
                momentum = p[row] + change if kicks == 1 else p[row] + change + change
                new_p[row] = momentum
                if drift != 0:
                    new_x[row] = place = x[row] + drift * inverse_masses[atom] * momentum
                    dipole += charges[atom] * place
            if drift != 0:
                dipoles[box, axis] = dipole


@routine
def _dipoles(positions: Doubles, charges: Doubles, dipoles: Doubles) -> None:
    for box in range(len(positions)):
        for axis in range(3):
            dipole = 0.0
            for atom in range(len(charges)):
                dipole += charges[atom] * positions[box, 3 * atom + axis]
            dipoles[box, axis] = dipole


_spread = on_torch_threads(_worker)


@cached_entry
def _entry(digest: str) -> Callable[..., int]:
    def entry(address: int, job: Any) -> int:
        _ = digest
        return _spread(address, job[0], job)

    return entry


@cached_entry
def _dipole_entry(digest: str) -> Callable[..., int]:
    def entry(positions: Doubles, charges: Doubles, dipoles: Doubles) -> int:
        _ = digest
        _dipoles(positions, charges, dipoles)
        return 0

    return entry


class AtomMover:
    """Moves contiguous float64 positions and momenta [box, 3 atom]. All is in atomic units.

    Args:
        charges, inverse_masses: [atom].
    """

    def __init__(self, charges: Doubles, inverse_masses: Doubles, timestep: float) -> None:
        self._atoms, self._timestep = (charges, inverse_masses), timestep

    def dipoles(self, positions: Doubles) -> Doubles:
        """[box, 3], to the last bit as `move` gives them."""
        dipoles = np.empty((len(positions), 3))
        _dipole_entry(positions, self._atoms[0], dipoles)
        return dipoles

    def move(
        self,
        old: tuple[Doubles, Doubles],
        new: tuple[Doubles, Doubles],
        forces: Doubles,
        field: Doubles,
        kicks: int,
        drift: bool,
    ) -> Doubles:
        """One or two half kicks, and then any drift, after which it returns the dipoles [box, 3].

        Args:
            old, new: positions and momenta. They may be the same arrays.
            field: [box, 3]. Its forces on the charges add to `forces`.
        """
        tasks = max(1, min(torch.get_num_threads(), len(forces), forces.size // _LEAST_PER_TASK))
        dipoles, lengths = np.empty((len(forces), 3)), (self._timestep / 2, self._timestep * drift)
        job = tasks, kicks, *lengths, *self._atoms, forces, field, dipoles, *old, *new
        if _entry(parallel_for_address(), job):
            raise RuntimeError("torch could not run the Verlet kernel on its threads")
        return dipoles
