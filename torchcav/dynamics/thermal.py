"""Draws momenta and photon coordinates at the temperature."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.surface import Surface
from torchcav.dynamics.surroundings import Noise
from torchcav.noise import Purpose, normal
from torchcav.state import State
from torchcav.structures.start import Start


@dataclass(frozen=True)
class Thermal:
    surface: Surface
    langevin: Langevin
    noise: Noise
    modes: int

    def momenta(self, state: State) -> State:
        """The state with Maxwell-Boltzmann momenta, which its time selects."""
        atoms = self.noise.for_atoms(Purpose.ATOM_MOMENTA, state)
        photons = self.noise.for_photons(Purpose.PHOTON_MOMENTA, state)
        return self.langevin(state, (atoms, photons), math.inf)

    def completed(self, start: Start) -> State:
        """With thermal values for whatever it lacks."""
        device = self.langevin.masses.device
        positions = start.positions.to(device)
        photon_q = self._photons(positions) if start.photon_q is None else start.photon_q.to(device)
        drawn = self.momenta(State(positions, 0 * positions, photon_q, 0 * photon_q, start.time))
        return drawn.replace(
            momenta=drawn.momenta if start.momenta is None else start.momenta.to(device),
            photon_p=drawn.photon_p if start.photon_p is None else start.photon_p.to(device),
        )

    def _photons(self, positions: Tensor) -> Tensor:
        """Boltzmann-distributed in each mode's parabola, which two forces on one bead define."""
        first, shape = positions[:, :1].contiguous(), (len(positions), 1, self.modes, 2)
        at_zero = self.surface.forces(first, first.new_zeros(shape))[1]
        stiffness = at_zero - self.surface.forces(first, first.new_ones(shape))[1]
        origin = self.noise.shard.first_replica, 0
        noise = normal(self.noise.seed, Purpose.PHOTON_COORDINATES, 0, shape, first.device, origin)
        drawn = at_zero / stiffness + noise * (self.langevin.temperature / stiffness).sqrt()
        return drawn.repeat_interleave(self.langevin.beads, 1)
