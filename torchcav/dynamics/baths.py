"""The baths of a rollout, with the noise that belongs to each step."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.dynamics.langevin import Langevin
from torchcav.noise import Purpose, normal
from torchcav.sharding import Shard
from torchcav.state import State


@dataclass(frozen=True)
class Noise:
    """Standard normal numbers for a state, which its clock selects.

    Attributes:
        fused: draw them on the CPU kernel where that is possible.
        copies: the replicas are this many groups, which all get the same numbers.
    """

    seed: int
    timestep: float
    shard: Shard
    fused: bool
    copies: int = 1

    def for_atoms(self, purpose: Purpose, state: State) -> Tensor:
        return self._draw(purpose, state.time, state.momenta, self.shard.origin)

    def for_photons(self, purpose: Purpose, state: State) -> Tensor:
        return self._draw(purpose, state.time, state.photon_p, (self.shard.first_replica, 0))

    def _draw(self, purpose: Purpose, time: float, like: Tensor, origin: tuple[int, int]) -> Tensor:
        step, shape = (
            round(float(time) / self.timestep),
            (len(like) // self.copies, *like.shape[1:]),
        )
        if self.fused and like.is_cpu and not torch._C._are_functorch_transforms_active():
            from torchcav.kernels import noise  # loads Numba

            drawn = noise.normal(self.seed, purpose, step, shape, origin)
        else:
            drawn = normal(self.seed, purpose, step, shape, like.device, origin)
        return torch.cat([drawn] * self.copies) if self.copies > 1 else drawn


class Baths:
    """State → state after one step of whichever baths act: thermostat, ring damping and loss."""

    def __init__(
        self, langevin: Langevin, noise: Noise, thermostat: bool, lifetime: Tensor | None
    ) -> None:
        self._langevin, self._noise = langevin, noise
        self._settings = noise.timestep, thermostat, lifetime
        self.on_atoms, self._on_photons = langevin.acts_on(thermostat, lifetime)

    def __call__(self, state: State) -> State:
        if not self._on_photons:
            return state
        atoms = self._noise.for_atoms(Purpose.ATOM_BATH, state) if self.on_atoms else None
        photons = self._noise.for_photons(Purpose.PHOTON_BATH, state)
        return self._langevin(state, (atoms, photons), *self._settings)
