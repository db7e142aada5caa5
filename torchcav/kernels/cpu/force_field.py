"""The base class of the methods for small and for large boxes, and its memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.threads import parallel_for_address
from torchcav.parameters import Doubles


def aligned(precision: Any, *shape: int) -> np.ndarray:
    """Returns an uninitialized array that starts on a cache line, which NumPy's own need not."""
    size = np.dtype(precision).itemsize * int(np.prod(shape))
    memory = np.empty(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(precision).reshape(shape)


def by_box(tensor: Tensor) -> Doubles:
    """Views [..., atom, 3] as an array [box, 3 atom]. A tensor that is not contiguous is copied."""
    return tensor.detach().contiguous().numpy().reshape(-1, 3 * tensor.shape[-2])


class Method(ABC):
    """Computes a force field on NumPy arrays, with one compiled function.

    Args:
        entry: the compiled function. It takes a workspace, `parallel_for_address()`, the tables and
            a job.
        tables: the arrays that describe the force field.
        precision: the NumPy type of the pair terms.
        parts: the number of parts into which the pair terms are cut.
    """

    def __init__(
        self, entry: Callable[..., None], tables: tuple[Any, ...], precision: Any, parts: int
    ) -> None:
        self._entry, self._precision, self._parts = entry, precision, parts
        # Numba recognizes the types of plain tuples many times faster than those of named ones.
        self._tables = tuple(tuple(x) if isinstance(x, tuple) else x for x in tables)
        self._address = parallel_for_address()
        self._no_energy, self._no_sums = np.empty(0), np.empty((0, 0))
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
        sums: Doubles | None = None,
    ) -> None:
        """Writes the forces and the energy into arrays that the caller keeps.

        Positions and forces are contiguous arrays [box, 3 atom], and the energy is [box] or None.
        If `forces` has no boxes, they are not computed. Complex arrays hold dual numbers. With
        these, the terms of `terms.table_sums` can be added to `sums` [box, sum]: their values if
        there is an energy, and else their tangents.
        """
        energy = self._no_energy if energy is None else energy
        sums = self._no_sums if sums is None else sums
        size = self._workspace_size(len(positions), torch.get_num_threads())
        key = positions.dtype, sums.shape[1], size
        # A workspace is taken out while in use, so that two Python threads never share it.
        work = self._idle.pop(key, None)
        if work is None:
            least = np.complex64 if positions.dtype.kind == "c" else np.float32
            work = self._allocate(np.result_type(self._precision, least), positions.dtype, *size)
            work += (aligned(np.float64, size[0], self._parts, sums.shape[1], WIDTH),)
        job = float(pair_weight), positions, energy, forces, sums
        self._entry(work, self._address, self._tables, job)
        self._idle[key] = work
