"""The CPU's implementation of `torchcav.kernels.interface.Kernels`."""

from torchcav.kernels.cpu.force_field import ForceFieldKernel
from torchcav.kernels.cpu.large_box.kernel import LargeBoxKernel
from torchcav.kernels.cpu.large_box.tables import large_tables
from torchcav.kernels.cpu.noise import normal
from torchcav.kernels.cpu.small_box import SmallBoxKernel
from torchcav.kernels.cpu.step.kernel import StepKernel as step
from torchcav.kernels.cpu.tables import BONDED_FORMS, arrays_of
from torchcav.kernels.cpu.triatomic import TriatomicKernel as triatomic
from torchcav.kernels.interface import ForceFieldTables

__all__ = ["BONDED_FORMS", "NAME", "force_field", "normal", "step", "triatomic"]

NAME = "numba"
LEAST_FOR_CLUSTERS = 300  # A box with this many sites can fill the SIMD lanes by itself.
_MOST_INTERNAL = 0.05  # the largest share of pairs within molecules; large ones cannot fill lanes


def force_field(tables: ForceFieldTables) -> ForceFieldKernel | None:
    """Returns the kernel for small or for large boxes, or None if neither fits this box."""
    arrays, sites = arrays_of(tables), len(tables.types)
    small_molecules = len(tables.pair_shares) <= _MOST_INTERNAL * sites**2 / 2
    if tables.needs_neighbour_search or (sites >= LEAST_FOR_CLUSTERS and small_molecules):
        mesh = tables.mesh and (tables.mesh[0], tables.mesh[1].numpy())
        if large := large_tables(arrays, mesh):
            return LargeBoxKernel(large)
    return None if tables.needs_neighbour_search else SmallBoxKernel(arrays, tables.atoms)
