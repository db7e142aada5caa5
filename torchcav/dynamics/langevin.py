"""The Langevin thermostat for atoms and photons."""

import math

import torch
from torch import Tensor, nn

from torchcav.parameters import derived
from torchcav.state import State


class Langevin(nn.Module):
    """State and noise → state: the exact effect of the bath on the momenta over one step.

    Alternated with velocity Verlet, it gives harmonic modes the exact kinetic temperature, and
    the spread of positions that the following NVE dynamics keeps.

    Args:
        masses: [atom], in atomic units.
        temperature: kT, in hartree.
        damping_time: the inverse of the friction, in atomic units.
    """

    masses: Tensor

    def __init__(self, masses: Tensor, temperature: float, damping_time: float) -> None:
        super().__init__()
        self.register_buffer("masses", masses)
        self.temperature, self.damping_time = temperature, damping_time

    @derived
    def _root_masses(self) -> Tensor:
        return self.masses.sqrt()[:, None].repeat(1, 3)

    def forward(self, state: State, noise: tuple[Tensor, Tensor], duration: float) -> State:
        """`noise` is standard normal, shaped as `momenta` and `photon_p`.

        An infinite `duration` draws fresh Maxwell-Boltzmann momenta.
        """
        kept = math.exp(-duration / self.damping_time)
        spread = math.sqrt(-math.expm1(-2 * duration / self.damping_time) * self.temperature)
        return state.replace(
            momenta=torch.addcmul(
                kept * state.momenta, noise[0], self._root_masses(), value=spread
            ),
            photon_p=(kept * state.photon_p).add(noise[1], alpha=spread),
        )
