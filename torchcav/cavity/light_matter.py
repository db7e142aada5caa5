"""The light-matter coupling, which users may replace with their own."""

from torch import Tensor, nn

from torchcav.parameters import is_hooked


class LightMatterCoupling(nn.Module):
    """The energy that joins the boxes of molecules to the photons, in atomic units.

    This class is the standard coupling, in which the cavity sees only the dipole of each box. For
    another one, write a subclass and assign it to `sim.light_matter`. Forces come from autograd.

    The work has two stages, so that boxes can lie on different machines. First each box gives a
    few numbers: its dipole, and any `box_properties`. Then `forward` sees those of all boxes.

    Example:
        ```python
        class Screened(tc.LightMatterCoupling):
            def forward(self, cavity, dipoles, properties, photon_q):
                return cavity(dipoles / 1.3, photon_q)


        sim = tc.load("cavity0")
        sim.light_matter = Screened()
        ```
    """

    def box_properties(self, positions: Tensor) -> Tensor:
        """Computes what `forward` needs to know of each box besides its dipole.

        Args:
            positions: the positions of the atoms in bohr, `[..., atom, 3]`.

        Returns:
            Any number of values for each box, `[..., property]`. By default there are none.
        """
        return positions.new_zeros(*positions.shape[:-2], 0)

    def forward(
        self, cavity: nn.Module, dipoles: Tensor, properties: Tensor, photon_q: Tensor
    ) -> Tensor:
        """Computes the potential energy of the photons and of their coupling.

        Args:
            cavity: the simulation's cavity.
            dipoles: the dipole of each box in e·bohr, `[replica, bead, box, 3]`.
            properties: the values from `box_properties`, `[replica, bead, box, property]`.
            photon_q: the photon coordinates, `[replica, bead, mode, 2]`.

        Returns:
            The energy in hartree, `[replica, bead]`.
        """
        return cavity(dipoles, photon_q)


def is_standard(coupling: LightMatterCoupling) -> bool:
    """Whether the energy is the cavity's own, with nothing added by a subclass or a hook."""
    return type(coupling) is LightMatterCoupling and not is_hooked(coupling)
