"""The memory in which the force field's tasks work on a batch of boxes."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchcav.kernels.gpu.launch import Stage, filled
from torchcav.kernels.gpu.terms.variant import Variant, sites_struct
from torchcav.kernels.interface import ForceFieldTables
from torchcav.kernels.switching import for_kernels


class Batch:
    """Some boxes of one force field, for one variant of the tasks.

    Args:
        tables: the force field, with its tensors on the CPU.
        positions: the buffer that the tasks read, [box, atom, 3].
        vector: likewise that of a Hessian-vector product, or None for forces.
        by_type: see `Variant`.

    Attributes:
        count: the number of sites in all boxes.
        sites: the struct of these sites.
    """

    def __init__(
        self, tables: ForceFieldTables, positions: Tensor, vector: Tensor | None, by_type: bool
    ) -> None:
        self.tables, self.positions, self.vector = tables, positions, vector
        switch = for_kernels(tables.switch)[0]
        self.variant = Variant(tables.precision, vector is not None, by_type, switch)
        self.boxes, self.per_box = len(positions), len(tables.types)
        self.count = self.boxes * self.per_box
        moves = self.reals(self.count, 3) if self.variant.tangent else None
        fields = {"placed": self.reals(self.count, 4), "moves": moves, "per_box": self.per_box}
        self.sites = filled(sites_struct(self.variant), **fields)

    def reals(self, *shape: int) -> Tensor:
        """Returns zeros on the device, in the precision of the pair terms."""
        return self.positions.new_zeros(shape, dtype=self.variant.precision)

    def integers(self, *shape: int) -> Tensor:
        """Returns 32-bit zeros on the device."""
        return self.positions.new_zeros(shape, dtype=torch.int32)

    def table(self, values: Tensor, exact: bool = False) -> Tensor:
        """Copies a table to the device. Unless `exact`, it gets the precision of the pair terms."""
        real = torch.float64 if exact else self.variant.precision
        kind = real if values.is_floating_point() else torch.int32
        return values.to(self.positions.device, kind).contiguous()


class Method(Protocol):
    """One way to compute a share of the pair terms of a batch.

    Attributes:
        parts: into how many parts it divides the terms of a site.
    """

    parts: int

    def stages(self, parts: Any) -> list[Stage]:
        """Returns the stages that fill these parts. The sites are placed during the first one."""


def starts_of(owners: Tensor, count: int) -> Tensor:
    """Returns where the rows of each owner start, [count + 1], given the sorted owner of each."""
    return torch.searchsorted(owners.contiguous(), torch.arange(count + 1, device="cpu"))
