"""The dipole of fixed point charges."""

import torch
from torch import Tensor, nn

from torchcav.molecules.sites import VirtualSites
from torchcav.parameters import derived


class PointChargeDipole(nn.Module):
    """Σ q r over whole, neutral molecules: positions [..., atom, 3] → dipole [..., 3], in e·bohr.

    Args:
        types: [site].
        charges: [type], in e.
        counted: [site], false for the sites of ions, whose dipole would depend on the origin.
        sites: None where the sites are just the atoms.
    """

    types: Tensor
    counted: Tensor

    def __init__(
        self, types: Tensor, charges: nn.Parameter, counted: Tensor, sites: VirtualSites | None
    ) -> None:
        super().__init__()
        self.register_buffer("types", types)
        self.register_buffer("counted", counted)
        self.charges, self.sites = charges, sites

    def on_atoms(self) -> Tensor:
        """The charges [atom] that give this dipole."""
        charges = self.charges[self.types] * self.counted
        return self.sites.on_atoms(charges) if self.sites else charges

    @derived
    def _matrix(self) -> Tensor:
        """[3 atom, 3], so that the dipole and its derivative are each one matrix product."""
        charges = self.on_atoms()
        unit = torch.eye(3, dtype=charges.dtype, device=charges.device)
        return (charges[:, None, None] * unit).flatten(0, 1)

    def forward(self, positions: Tensor) -> Tensor:
        return positions.flatten(-2) @ self._matrix()

    def forces(self, field: Tensor) -> Tensor:
        """The forces [..., atom, 3] in a field [..., 3], which is minus dE/d(dipole)."""
        return (field @ self._matrix().T).unflatten(-1, (-1, 3))
