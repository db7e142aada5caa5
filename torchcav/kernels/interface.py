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
    """

    def __init__(self, atoms: int) -> None:
        self._size = 3 * atoms
        self._no_forces, self._no_energy = np.empty((0, self._size)), np.empty(0)
        self._idle: dict[tuple[int, ...], Any] = {}

    @abstractmethod
    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        """For a loop that keeps its arrays: contiguous [box, 3 atom], and [box] for the energy.

        With no boxes in `forces`, they are not computed.
        """

    @abstractmethod
    def _slopes(self, positions: np.ndarray, directions: np.ndarray, weight: float) -> np.ndarray:
        """`force_slope` on arrays [box, 3 atom]."""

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
        arrays = self._by_box(positions), self._by_box(direction.expand_as(positions))
        return torch.from_numpy(self._slopes(*arrays, float(pair_weight))).view(positions.shape)

    def _by_box(self, tensor: Tensor) -> np.ndarray:
        check_positions(tensor, self._size // 3)
        return tensor.detach().contiguous().numpy().reshape(-1, self._size)

    def _call(
        self,
        entry: Callable[..., int],
        allocate: Callable[..., Any],
        key: tuple[int, ...],
        *job: Any,
    ) -> None:
        """`entry(workspace, *job)`, with the workspace `allocate(*key)` kept for the next call.

        It is taken out while in use, so that two Python threads never share it.
        """
        workspace = self._idle.pop(key, None) or allocate(*key)
        if entry(workspace, *job):
            raise RuntimeError("torch could not run the fused kernel on its threads")
        self._idle[key] = workspace
