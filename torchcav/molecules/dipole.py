"""The dipole of fixed point charges."""

import torch
from torch import Tensor, nn

from torchcav.parameters import derived


class PointChargeDipole(nn.Module):
    """Σ q r over whole, neutral molecules: positions [..., atom, 3] → dipole [..., 3], in e·bohr.

    Args:
        types: [atom].
        charges: [type], in e.
    """

    types: Tensor

    def __init__(self, types: Tensor, charges: nn.Parameter) -> None:
        super().__init__()
        self.register_buffer("types", types)
        self.charges = charges

    @derived
    def _matrix(self) -> Tensor:
        """[3 atom, 3], so that the dipole and its derivative are each one matrix product."""
        unit = torch.eye(3, dtype=self.charges.dtype, device=self.charges.device)
        return (self.charges[self.types, None, None] * unit).flatten(0, 1)

    def forward(self, positions: Tensor) -> Tensor:
        return positions.flatten(-2) @ self._matrix()

    def forces(self, field: Tensor) -> Tensor:
        """The forces [..., atom, 3] in a field [..., 3], which is minus dE/d(dipole)."""
        return (field @ self._matrix().T).unflatten(-1, (-1, 3))
