"""Draws momenta and photon coordinates at the temperature."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.surface import Surface
from torchcav.dynamics.surroundings import Noise
from torchcav.errors import InputError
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

    def parabolas(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """As `parabolas_of`, for the shard's boxes."""
        zero = positions.new_zeros(*positions.shape[:2], self.modes, 2)
        if not self.modes:
            return zero[:, :1], zero[:, :1]
        dipoles = self.surface.coupled_dipoles(positions, zero)
        return parabolas_of(partial(self.surface.cavity_energy, dipoles), zero)

    def _photons(self, positions: Tensor) -> Tensor:
        """Boltzmann-distributed in each mode's parabola, with all beads in one place."""
        frequency, rest = self.parabolas(positions)
        seed, origin = self.noise.seed, (self.noise.shard.first_replica, 0)
        noise = normal(seed, Purpose.PHOTON_COORDINATES, 0, tuple(rest.shape), rest.device, origin)
        drawn = rest + noise * math.sqrt(self.langevin.temperature) / frequency
        return drawn.repeat_interleave(self.langevin.beads, 1)


def parabolas_of(energy: Callable[[Tensor], Tensor], zero: Tensor) -> tuple[Tensor, Tensor]:
    """Each photon's frequency, and the coordinate at which it feels no force.

    Two slopes of the energy define them. Both are [replica, 1, mode, 2], as means over the beads.

    Args:
        energy: photon_q → [replica, bead].
        zero: zeros in the shape of photon_q.
    """

    def slope(photon_q: Tensor) -> Tensor:
        with torch.enable_grad():
            total = energy(photon_q.requires_grad_()).sum()
        if not total.requires_grad:
            raise InputError("cavity must be differentiable by torch in its inputs")
        return torch.autograd.grad(total, photon_q)[0].mean(1, keepdim=True)

    at_zero = slope(zero.clone())
    stiffness = slope(zero + 1) - at_zero
    return stiffness.sqrt(), -at_zero / stiffness
