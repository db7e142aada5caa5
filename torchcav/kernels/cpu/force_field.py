"""The base class of the force-field kernels for small and for large boxes, and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.threads import parallel_for_address
from torchcav.parameters import Doubles
from torchcav.state import check_positions


def aligned(precision: Any, *shape: int) -> np.ndarray:
    """Returns an uninitialized array that starts on a cache line, which NumPy's own need not."""
    size = np.dtype(precision).itemsize * int(np.prod(shape))
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(precision).reshape(shape)


def by_box(tensor: Tensor) -> Doubles:
    """Views [..., atom, 3] as an array [box, 3 atom]. A tensor that is not contiguous is copied."""
    return tensor.detach().contiguous().numpy().reshape(-1, 3 * tensor.shape[-2])


class ForceFieldKernel(ABC):
    """Implements `torchcav.kernels.interface.ForceFieldKernel` around a compiled function.

    Args:
        atoms: the number of atoms in a box.
        entry: the compiled function. It takes a workspace, `parallel_for_address()`, the tables and
            a job.
        tables: the arrays that describe the force field.
        precision: the NumPy type of the pair terms.
    """

    def __init__(
        self, atoms: int, entry: Callable[..., None], tables: tuple[Any, ...], precision: Any
    ) -> None:
        self._size, self._entry, self._precision = 3 * atoms, entry, precision
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = tuple(tuple(x) if isinstance(x, tuple) else x for x in tables)
        self._address = parallel_for_address()
        self._no_forces, self._no_energy = np.empty((0, self._size)), np.empty(0)
        self._idle: dict[tuple[Any, ...], tuple[np.ndarray, ...]] = {}

    @abstractmethod
    def _workspace_size(self, boxes: int, threads: int) -> tuple[int, int]:
        """Returns the numbers of slots and of threads for which a call needs memory."""

    @abstractmethod
    def _allocate(self, real: Any, double: Any, slots: int, threads: int) -> tuple[np.ndarray, ...]:
        """Returns a workspace, with the type `real` for the pair terms and `double` otherwise."""

    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        """Writes the forces and the energy into arrays that the caller keeps.

        Positions and forces are contiguous arrays [box, 3 atom], and the energy is [box] or None.
        If `forces` has no boxes, they are not computed. Complex arrays hold dual numbers.
        """
        key = positions.dtype, *self._workspace_size(len(positions), torch.get_num_threads())
        # A workspace is taken out while in use, so that two Python threads never share it.
        work = self._idle.pop(key, None)
        if work is None:
            least = np.complex64 if positions.dtype.kind == "c" else np.float32
            work = self._allocate(np.result_type(self._precision, least), *key)
        job = float(pair_weight), positions, self._no_energy if energy is None else energy, forces
        self._entry(work, self._address, self._tables, job)
        self._idle[key] = work

    def energy(self, positions: Tensor) -> Tensor:
        boxes, energy = self._by_box(positions), positions.new_empty(positions.shape[:-2])
        self.write(boxes, self._no_forces, energy.numpy().reshape(-1), 1.0)
        return energy

    def forces(self, positions: Tensor, pair_weight: float = 1.0) -> Tensor:
        forces = positions.new_empty(positions.shape)
        self.write(self._by_box(positions), by_box(forces), None, pair_weight)
        return forces

    def energy_and_forces(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        energy, forces = (positions.new_empty(s) for s in (positions.shape[:-2], positions.shape))
        self.write(self._by_box(positions), self._by_box(forces), energy.numpy().reshape(-1), 1.0)
        return energy, forces

    def hessian_vector_product(
        self, positions: Tensor, vector: Tensor, pair_weight: float = 1.0
    ) -> Tensor:
        check_positions(vector, self._size // 3)
        boxes, along = self._by_box(positions), self._by_box(vector.expand_as(positions))
        duals, forces = boxes.astype(np.complex128), np.empty(boxes.shape, np.complex128)
        # The vector is scaled to a largest component of 1, so that float32 can hold it.
        scale = np.abs(along).max(1, keepdims=True) + 1e-300
        with np.errstate(all="ignore"):
            np.multiply(along, 1 / scale, out=duals.imag)
            self.write(duals, forces, None, pair_weight)
            return torch.from_numpy(forces.imag * -scale).view(positions.shape)

    def _by_box(self, tensor: Tensor) -> np.ndarray:
        check_positions(tensor, self._size // 3)
        return by_box(tensor)
