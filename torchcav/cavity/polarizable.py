"""The light-matter coupling of a liquid whose polarizability changes as its atoms move."""

import math

import torch
from torch import Tensor, nn

from torchcav.cavity.energy import has_modes
from torchcav.cavity.light_matter import LightMatterCoupling, is_standard
from torchcav.errors import InputError
from torchcav.parameters import is_hooked


class PolarizableCoupling(LightMatterCoupling):
    """The energy ½ b·A⁻¹b, with b = ωq + Σ f·μ and A = 1 + Σ f·χ·f, summed over the boxes.

    A is divided into two factors. That of a constant, isotropic `reference` is in the cavity
    already, as its lower frequencies and its weaker coupling. This module adds what the boxes'
    polarizabilities χ have in excess of it. The properties of a box are the nine entries of χ.

    Args:
        surface: maps positions `[..., atom, 3]` to polarizabilities `[..., 3, 3]`, in bohr³.
        reference: the polarizability of a box that the cavity's parameters account for.
        dipole_factor: the local field that the cavity's coupling holds for the dipole's sake.
        lorentz_volume: the volume of a box, if the surface lacks the local field, and else None.
    """

    def __init__(
        self,
        surface: nn.Module,
        reference: float,
        dipole_factor: float = 1.0,
        lorentz_volume: float | None = None,
    ) -> None:
        super().__init__()
        self.surface, self.reference = surface, reference
        self.dipole_factor, self.lorentz_volume = dipole_factor, lorentz_volume

    def polarizabilities(self, positions: Tensor) -> Tensor:
        """Returns χ of each box in bohr³, `[..., 3, 3]`, for positions `[..., atom, 3]`.

        The sum α over isolated molecules gives χ = (1 − 4πα/3V)⁻¹α, by Clausius and Mossotti.
        """
        own = self.surface(positions)
        if self.lorentz_volume is None:
            return own
        response = (
            torch.eye(3, dtype=own.dtype, device=own.device)
            - 4 * math.pi / (3 * self.lorentz_volume) * own
        )
        return torch.linalg.solve_ex(response, own)[0]

    def excess(self, polarizabilities: Tensor) -> Tensor:
        """Returns the part of χ `[..., 3, 3]` that the cavity lacks, scaled to fit its coupling."""
        unit = torch.eye(3, dtype=torch.float64, device=polarizabilities.device)
        return (polarizabilities - self.reference * unit) / self.dipole_factor**2

    def box_properties(self, positions: Tensor) -> Tensor:
        return self.polarizabilities(positions).flatten(-2)

    def forward(
        self, cavity: nn.Module, dipoles: Tensor, properties: Tensor, photon_q: Tensor
    ) -> Tensor:
        if not has_modes(cavity):
            raise InputError(
                "a learned polarizability needs a cavity with mode functions, and not one with "
                "its own energy"
            )
        excess = self.excess(properties.unflatten(-1, (3, 3)))
        return cavity.screened_energy(dipoles, excess, photon_q)


def is_harmonic(coupling: LightMatterCoupling) -> bool:
    """Whether the photons have the cavity's minimum and, but for fluctuations, its modes."""
    polarizable = type(coupling) is PolarizableCoupling and not is_hooked(coupling)
    return polarizable or is_standard(coupling)
