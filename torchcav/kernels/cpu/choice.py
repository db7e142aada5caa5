"""The CPU's force-field kernel, which gives each batch to the method that is faster for it."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.batch import BatchSize, batch_size
from torchcav.kernels.cpu.costs import all_pairs_time, clusters_time
from torchcav.kernels.cpu.force_field import Method, by_box
from torchcav.kernels.cpu.large_box.kernel import LargeBoxKernel
from torchcav.kernels.cpu.large_box.tables import large_tables
from torchcav.kernels.cpu.quarters import quartered
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.small_box import SmallBoxKernel
from torchcav.kernels.cpu.tables import arrays_of
from torchcav.kernels.interface import ForceFieldTables, TableGradients
from torchcav.kernels.table_gradients import TableDerivatives
from torchcav.state import check_positions

LEAST_FOR_CLUSTERS = 96  # sites; a smaller box always visits all pairs
ALWAYS_CLUSTERS = 700  # sites; a box this large never does, if it can have clusters


def force_field(tables: ForceFieldTables) -> "ForceFieldKernel | None":
    """Returns the kernel for these tables, or None if neither method fits this box."""
    kernel = ForceFieldKernel(tables, batch_size())
    return None if _needs_clusters(tables) and kernel.clusters is None else kernel


def _needs_clusters(tables: ForceFieldTables) -> bool:
    return tables.needs_neighbour_search or tables.mesh is not None


class ForceFieldKernel:
    """Implements `torchcav.kernels.interface.ForceFieldKernel`.

    Args:
        tables: the force field.
        whole_batch: gives the number of boxes from which a call's method is chosen.
    """

    def __init__(self, tables: ForceFieldTables, whole_batch: BatchSize) -> None:
        self._tables, self._whole_batch, self.arrays = tables, whole_batch, arrays_of(tables)
        self._no_forces = np.empty((0, 3 * tables.atoms))
        self._methods: dict[int, Method] = {}

    @cached_property
    def all_pairs(self) -> SmallBoxKernel:
        """The method for small boxes."""
        atoms = self._tables.atoms
        return SmallBoxKernel(quartered(self.arrays, atoms) or self.arrays, atoms)

    @cached_property
    def clusters(self) -> LargeBoxKernel | None:
        """The method for large boxes, or None if a term joins two molecules."""
        mesh = self._tables.mesh
        tables = large_tables(self.arrays, mesh and (mesh[0], mesh[1].numpy()))
        return tables and LargeBoxKernel(tables)

    def method(self, boxes: int) -> Method:
        """Returns the method for a call with this many boxes."""
        if boxes not in self._methods:
            faster = self._prefers_clusters(self._whole_batch(boxes))
            self._methods[boxes] = (faster and self.clusters) or self.all_pairs
        return self._methods[boxes]

    def _prefers_clusters(self, boxes: int) -> bool:
        sites = len(self._tables.types)
        if _needs_clusters(self._tables) or sites >= ALWAYS_CLUSTERS:
            return True
        if sites < LEAST_FOR_CLUSTERS:
            return False
        in_group = WIDTH // self.all_pairs.lanes_per_box
        paid_for = -(-boxes // in_group) * in_group
        return clusters_time(self.arrays, boxes) < all_pairs_time(self.arrays) * paid_for / WIDTH

    def write(
        self,
        positions: np.ndarray,
        forces: np.ndarray,
        energy: np.ndarray | None,
        pair_weight: float,
    ) -> None:
        """Writes the forces and the energy into arrays that the caller keeps: `Method.write`."""
        self.method(len(positions)).write(positions, forces, energy, pair_weight)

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
        with np.errstate(all="ignore"):
            duals, scale = self._duals(positions, vector)
            forces = np.empty_like(duals)
            self.write(duals, forces, None, pair_weight)
            return torch.from_numpy(forces.imag * -scale).view(positions.shape)

    def table_gradients(
        self, positions: Tensor, vector: Tensor, pair_weight: float, of_forces: bool
    ) -> TableGradients:
        check_positions(positions, self._tables.atoms)
        return self._table_derivatives(positions, vector, pair_weight, of_forces)

    @cached_property
    def _table_derivatives(self) -> TableDerivatives:
        return TableDerivatives(
            self._tables, partial(ForceFieldKernel, whole_batch=self._whole_batch)
        )

    def sums(
        self, positions: Tensor, direction: Tensor | None, pair_weight: float
    ) -> tuple[Tensor, Tensor]:
        """Implements `torchcav.kernels.table_gradients.SumsKernel`."""
        boxes, types = len(positions), len(self._tables.charges)
        sums, write = np.zeros((boxes, types + 3 * types**2)), self.method(boxes).write
        with np.errstate(all="ignore"):
            if direction is None:
                duals = by_box(positions).astype(np.complex128)
                write(duals, forces := np.empty_like(duals), np.empty(boxes), pair_weight, sums)
                result = forces.real.copy()
            else:
                duals, scale = self._duals(positions, direction)
                write(duals, forces := np.empty_like(duals), None, pair_weight, sums)
                result, sums = forces.imag * scale, sums * scale
        return torch.from_numpy(result).view(positions.shape), torch.from_numpy(sums)

    def _duals(self, positions: Tensor, vector: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Returns dual positions [box, 3 atom], and what their tangents were divided by, [box, 1].

        Each box's tangents are scaled to a largest component of 1, so that float32 can hold them.
        """
        check_positions(vector, self._tables.atoms)
        duals = self._by_box(positions).astype(np.complex128)
        along = by_box(vector.expand_as(positions))
        scale = np.abs(along).max(1, keepdims=True) + 1e-300
        np.multiply(along, 1 / scale, out=duals.imag)
        return duals, scale

    def _by_box(self, tensor: Tensor) -> np.ndarray:
        check_positions(tensor, self._tables.atoms)
        return by_box(tensor)
