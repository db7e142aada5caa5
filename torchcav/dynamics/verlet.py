"""Velocity Verlet for atoms and photons alike."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchcav.parameters import derived
from torchcav.state import State

Forces = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class VelocityVerlet(nn.Module):
    """State → state one `timestep` later. It raises a frequency ω to (2/Δt) asin(ωΔt/2).

    Args:
        masses: [atom], in atomic units.
        timestep: in atomic units.
    """

    masses: Tensor

    def __init__(self, masses: Tensor, timestep: float) -> None:
        super().__init__()
        self.register_buffer("masses", masses)
        self.timestep = timestep

    @derived
    def inverse_masses(self) -> Tensor:
        """[atom, 3], since torch broadcasts slowly along a short last axis."""
        return (1 / self.masses)[:, None].repeat(1, 3)

    @derived
    def _photon_inverse_mass(self) -> Tensor:
        return self.masses.new_ones(())

    def drift(self, q: Tensor, p: Tensor, inverse_masses: Tensor) -> tuple[Tensor, Tensor]:
        """Coordinates and momenta after one step with no force."""
        return torch.addcmul(q, p, inverse_masses, value=self.timestep), p

    def forward(self, state: State, forces: Forces) -> State:
        """`forces` maps positions and photon_q to the forces on both.

        It is called at both ends of the step, and is expected to remember its last answer.
        """
        half = self.timestep / 2
        on_atoms, on_photons = forces(state.positions, state.photon_q)
        momenta = state.momenta.add(on_atoms, alpha=half)
        photon_p = state.photon_p.add(on_photons, alpha=half)
        positions, momenta = self.drift(state.positions, momenta, self.inverse_masses())
        photon_q, photon_p = self.drift(state.photon_q, photon_p, self._photon_inverse_mass())
        on_atoms, on_photons = forces(positions, photon_q)
        momenta, photon_p = momenta.add(on_atoms, alpha=half), photon_p.add(on_photons, alpha=half)
        return State(positions, momenta, photon_q, photon_p, state.time + self.timestep)
