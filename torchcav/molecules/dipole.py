"""The dipole of fixed point charges."""

import torch
from torch import Tensor, nn

from torchcav.molecules.sites import VirtualSites
from torchcav.molecules.volume import sums_by_molecule
from torchcav.parameters import derived


class PointChargeDipole(nn.Module):
    """The dipole Σ q r of a box of whole molecules with fixed point charges.

    It maps positions `[..., atom, 3]` in bohr to a dipole `[..., 3]` in e·bohr.

    Args:
        types: the atom type of each site, `[site]`. A site is an atom or a virtual site.
        charges: the charge of each type in e, `[type]`.
        counted: `[site]`, false for the sites of ions that are left out.
        sites: places the virtual sites, or is None if there are none.
        ions: for ions that are counted: the molecule of each atom, `[atom]`, and the atom's share
            in the mass of its ion, which is 0 in a neutral molecule. An ion's dipole would depend
            on the origin, so it is taken about the ion's own centre of mass.
    """

    types: Tensor
    counted: Tensor
    molecule: Tensor | None
    ion_shares: Tensor | None

    def __init__(
        self,
        types: Tensor,
        charges: nn.Parameter,
        counted: Tensor,
        sites: VirtualSites | None,
        ions: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("types", types)
        self.register_buffer("counted", counted)
        for name, values in zip(("molecule", "ion_shares"), ions or (None, None), strict=True):
            self.register_buffer(name, values, persistent=False)
        self.charges, self.sites = charges, sites

    def on_atoms(self) -> Tensor:
        """Returns charges `[atom]` that give the same dipole without any virtual sites."""
        charges = self.charges[self.types] * self.counted
        charges = self.sites.on_atoms(charges) if self.sites else charges
        if self.molecule is None or self.ion_shares is None:
            return charges
        return charges - self.ion_shares * sums_by_molecule(charges, self.molecule)

    @derived
    def _matrix(self) -> Tensor:
        """Returns the constant derivative of the dipole by the positions, `[3 atom, 3]`."""
        charges = self.on_atoms()
        unit = torch.eye(3, dtype=charges.dtype, device=charges.device)
        return (charges[:, None, None] * unit).flatten(0, 1)

    def forward(self, positions: Tensor) -> Tensor:
        return positions.flatten(-2) @ self._matrix()

    def forces(self, field: Tensor) -> Tensor:
        """Returns the forces `[..., atom, 3]` of an electric field `[..., 3]` on the charges.

        The field is minus the derivative of the energy by the dipole, in atomic units.
        """
        return (field @ self._matrix().T).unflatten(-1, (-1, 3))
