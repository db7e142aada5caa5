"""What every kernel of a whole force field offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.state import check_positions


def aligned(precision: Any, *shape: int) -> np.ndarray:
    """Uninitialized memory that starts on a cache line, which NumPy's own does not."""
    size = np.dtype(precision).itemsize * int(np.prod(shape))
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(precision).reshape(shape)


class Kernel(ABC):
    """One force field on float64 CPU positions [..., atom, 3]. Nothing here tracks gradients.

    A `pair_weight` multiplies the forces of Lennard-Jones and Coulomb. At 0 they cost nothing.

    Args:
        entry: the compiled code, of a workspace, `parallel_for_address`, the tables and a job.
        precision: the NumPy type of the pair terms.
    """

    def __init__(
        self, atoms: int, entry: Callable[..., int], tables: tuple[Any, ...], precision: Any
    ) -> None:
        self._size, self._entry, self._precision = 3 * atoms, entry, precision
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = tuple(tuple(x) if isinstance(x, tuple) else x for x in tables)
        from torchcav.kernels.threads import parallel_for_address  # which loads Numba

        self._address = parallel_for_address()
        self._no_forces, self._no_energy = np.empty((0, self._size)), np.empty(0)
        self._idle: dict[tuple[Any, ...], tuple[np.ndarray, ...]] = {}

    @abstractmethod
    def _shape(self, boxes: int, threads: int) -> tuple[int, int]:
        """How many slots of memory a call needs, and for how many threads."""

    @abstractmethod
    def _allocate(self, real: Any, double: Any, slots: int, threads: int) -> tuple[np.ndarray, ...]:
        """The workspace, with these types for the pair terms and for the rest."""

    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        """For a loop that keeps its arrays: contiguous [box, 3 atom], and [box] for the energy.

        If `forces` has no boxes, they are not computed. Complex arrays hold dual numbers.
        """
        key = positions.dtype, *self._shape(len(positions), torch.get_num_threads())
        # A workspace is taken out while in use, so that two Python threads never share it.
        work = self._idle.pop(key, None)
        if work is None:
            least = np.complex64 if positions.dtype.kind == "c" else np.float32
            work = self._allocate(np.result_type(self._precision, least), *key)
        job = float(pair_weight), positions, self._no_energy if energy is None else energy, forces
        if self._entry(work, self._address, self._tables, job):
            raise RuntimeError("torch could not run the fused kernel on its threads")
        self._idle[key] = work

    def energy(self, positions: Tensor) -> Tensor:
        """[...]."""
        boxes, energy = self._by_box(positions), positions.new_empty(positions.shape[:-2])
        self.write(boxes, self._no_forces, energy.numpy().reshape(-1), 1.0)
        return energy

    def forces(
        self, positions: Tensor, other_forces: Tensor | None = None, pair_weight: float = 1.0
    ) -> Tensor:
        """[..., atom, 3], with `other_forces` of the same shape added."""
        forces = positions.new_empty(positions.shape)
        self.write(self._by_box(positions), self._by_box(forces), None, pair_weight)
        return forces if other_forces is None else forces.add_(other_forces.detach())

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, forces = (positions.new_empty(s) for s in (positions.shape[:-2], positions.shape))
        self.write(self._by_box(positions), self._by_box(forces), energy.numpy().reshape(-1), 1.0)
        return energy, forces

    def force_slope(self, positions: Tensor, direction: Tensor, pair_weight: float = 1.0) -> Tensor:
        """The derivative of the forces along `direction`: minus the Hessian times it."""
        check_positions(direction, self._size // 3)
        boxes, along = self._by_box(positions), self._by_box(direction.expand_as(positions))
        duals, forces = boxes.astype(np.complex128), np.empty(boxes.shape, np.complex128)
        # Directions of any size are scaled into the range of float32.
        scale = np.abs(along).max(1, keepdims=True) + 1e-300
        with np.errstate(all="ignore"):
            np.multiply(along, 1 / scale, out=duals.imag)
            self.write(duals, forces, None, pair_weight)
            return torch.from_numpy(forces.imag * scale).view(positions.shape)

    def _by_box(self, tensor: Tensor) -> np.ndarray:
        check_positions(tensor, self._size // 3)
        return tensor.detach().contiguous().numpy().reshape(-1, self._size)
