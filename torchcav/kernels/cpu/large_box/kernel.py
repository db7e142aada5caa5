"""The force-field method for large boxes, which puts different sites of a box into the lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchcav.kernels.cpu.cache import cached_entry
from torchcav.kernels.cpu.force_field import Method, aligned
from torchcav.kernels.cpu.large_box.cluster_pairs import PAIR_ROWS, QUEUE
from torchcav.kernels.cpu.large_box.clusters import ORDER_ROWS, ClusterTable
from torchcav.kernels.cpu.large_box.molecule_lanes import MoleculeTable
from torchcav.kernels.cpu.large_box.splines import SPLINE_ROWS, MeshTable
from torchcav.kernels.cpu.large_box.stages import Workspace, is_needed, run_stage
from torchcav.kernels.cpu.large_box.tables import LargeTables
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.tables import BondedTable, PairTable, SiteTable, WaveTable
from torchcav.kernels.cpu.terms.reciprocal_space import scratch_rows
from torchcav.kernels.cpu.threads import parallel_for, register_worker

_WORKER = register_worker(run_stage)


@cached_entry
def _entry(digest: str) -> Callable[..., None]:
    def entry(arrays: Any, address: int, plain: Any, job: Any) -> None:
        _ = digest
        bonded, sites, pairs, runs, clusters, waves, mesh, constant = plain
        molecules = BondedTable(*bonded), SiteTable(*sites), PairTable(*pairs), MoleculeTable(*runs)
        tables = molecules, ClusterTable(*clusters), WaveTable(*waves), MeshTable(*mesh)
        work, (pair_weight, positions, energies, forces, _) = Workspace(*arrays), job
        gradient, on_mesh = len(forces) > 0 and pair_weight != 0, tables[3].order > 0
        for start in range(0, len(positions), len(work.energies)):
            for stage in range(6):
                if is_needed(stage, len(energies) > 0, gradient, on_mesh):
                    share = stage, start, tables, work, constant, *job
                    parallel_for(_WORKER, address, len(work.queue), share)

    return entry


class LargeBoxKernel(Method):
    """Computes the force field of large boxes, with the pair terms between clusters of sites.

    It takes as many boxes at a time as there are threads. If there are fewer boxes, the threads
    share their parts.
    """

    def __init__(self, tables: LargeTables) -> None:
        parts = len(tables.clusters.wave_parts) - 1
        super().__init__(_entry, tables, tables.pairs.cell.dtype, parts)
        self.tables = tables

    def _workspace_size(self, boxes: int, threads: int) -> tuple[int, int]:
        return max(1, min(threads, boxes)), threads

    def _allocate(self, real: Any, double: Any, slots: int, threads: int) -> tuple[np.ndarray, ...]:
        table, mesh, runs = self.tables.clusters, self.tables.mesh, self.tables.molecules
        plain = table.charges.dtype
        members, parts = table.members.shape[1], self._parts
        tasks, clusters = min(threads, slots * parts), -(-members // WIDTH)
        atoms, sites = runs.groups[:, 3].max(), np.diff(runs.starts[:, 4]).max()
        nx, ny, nz = mesh.sizes
        width, depth = -(-nz // WIDTH), len(mesh.to_z) // nz
        scratch = (
            3 * sites,
            PAIR_ROWS + 3 * len(self.tables.pairs.repulsion),
            SPLINE_ROWS,
            max(nx, ny) * width,
        )
        return (  # the fields of `Workspace`, but for the last
            aligned(double, slots, 2, 3 * members),
            aligned(np.int64, slots, 2, ORDER_ROWS, members + 1),
            aligned(np.float64, slots, 2, clusters, 3),
            aligned(plain, slots, 2, 6 * (clusters // WIDTH + clusters // WIDTH**2 + 2), WIDTH),
            aligned(real, slots, 2, clusters * table.sets[:, 1].max(), WIDTH),
            aligned(np.int64, slots, 2),
            aligned(real, slots, 2, parts, 3 * clusters, WIDTH),
            aligned(np.float64, slots, parts),
            aligned(real, slots, nx * ny * depth, WIDTH),
            aligned(real, slots, nx * ny * width, WIDTH),
            aligned(np.float64, tasks, *QUEUE),
            aligned(double, tasks, 6 * atoms + 3 * sites, WIDTH),
            aligned(real, tasks, max(*scratch, scratch_rows(self.tables.waves)), WIDTH),
        )
