"""Ring polymers of atoms and photons: their normal modes, free motion and energies.

The P beads are at the temperature P·T, and neighbours are joined by springs of frequency P·kT
(Ceriotti, Parrinello, Markland and Manolopoulos, J. Chem. Phys. 133, 124104, 2010). Beads are
axis 1 of every tensor. All is in atomic units.
"""

import math

import torch
from torch import Tensor

from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.parameters import derived


def normal_modes(beads: int, temperature: float, device: torch.device) -> tuple[Tensor, Tensor]:
    """Returns the normal modes of a free ring: their transform [mode, bead] and frequencies [mode].

    The transform is its own inverse. Mode 0 is the centroid.
    """
    index = torch.arange(beads, dtype=torch.float64, device=device)
    angle = 2 * math.pi / beads * index[:, None] * index
    frequencies = 2 * beads * temperature * (math.pi / beads * index).sin()
    return (angle.cos() + angle.sin()) / math.sqrt(beads), frequencies


def mix(matrix: Tensor, values: Tensor) -> Tensor:
    """Applies a matrix [bead, bead] to the beads of `values` [replica, bead, ...]."""
    return torch.bmm(matrix.expand(len(values), -1, -1), values.flatten(2)).view(values.shape)


class RingPolymerVerlet(VelocityVerlet):
    """Velocity Verlet in which, between the two kicks, the free ring polymer moves exactly.

    Args:
        temperature: kT, in hartree.
    """

    def __init__(
        self, masses: Tensor, timestep: float, beads: int, temperature: float, slow_every: int = 1
    ) -> None:
        super().__init__(masses, timestep, slow_every)
        self.beads, self.temperature = beads, temperature

    @derived
    def propagators(self) -> tuple[Tensor, ...]:
        transform, frequencies = normal_modes(self.beads, self.temperature, self.masses.device)
        phase = frequencies * self.timestep
        factors = phase.cos(), self.timestep * (phase / math.pi).sinc(), -frequencies * phase.sin()
        return tuple(transform * factor @ transform for factor in factors)

    def drift(self, q: Tensor, p: Tensor, inverse_masses: Tensor) -> tuple[Tensor, Tensor]:
        keep, advance, restore = self.propagators()
        return (
            torch.addcmul(mix(keep, q), mix(advance, p), inverse_masses),
            torch.addcdiv(mix(keep, p), mix(restore, q), inverse_masses),
        )


def springs(q: Tensor, temperature: float) -> Tensor:
    """Returns, for each coordinate and for unit mass, the energy of the spring to the next bead."""
    return (q.shape[1] * temperature) ** 2 / 2 * (q - q.roll(-1, 1)).square()


def centroid_virial(q: Tensor, forces: Tensor, temperature: float) -> Tensor:
    """Returns the quantum kinetic energy by the centroid virial, [replica, 1, box or mode]."""
    virial = ((q - q.mean(1, keepdim=True)) * forces).flatten(3).sum(3).mean(1, keepdim=True)
    return (math.prod(q.shape[3:]) * temperature - virial) / 2
