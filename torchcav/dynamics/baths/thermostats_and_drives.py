"""Applies the baths and the drives before and after each step."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.dynamics.baths.driving import Driving
from torchcav.dynamics.baths.edges import AbsorbingEdges
from torchcav.dynamics.baths.langevin import Damping, Langevin
from torchcav.noise import Purpose
from torchcav.sharding import Shard
from torchcav.state import State

# Takes "heat" or "work", and the kinetic energy that this has given to the atoms of each box,
# [replica, bead, box], and to the photons, [replica, bead]. None stands for no change.
Listener = Callable[[str, Tensor | None, Tensor | None], None]


@dataclass(frozen=True)
class Noise:
    """Draws standard normal numbers in the shape of a state's momenta. Its time selects them.

    Attributes:
        draw: `torchcav.noise.normal` for the right device, or a kernel that equals it.
        copies: the replicas form this many groups, which all get the same numbers.
    """

    seed: int
    timestep: float
    shard: Shard
    draw: Callable[..., Tensor]
    copies: int = 1

    def for_atoms(self, purpose: Purpose, state: State) -> Tensor:
        return self._draw(purpose, state.time, state.momenta, self.shard.origin)

    def for_photons(self, purpose: Purpose, state: State) -> Tensor:
        return self._draw(purpose, state.time, state.photon_p, (self.shard.first_replica, 0))

    def _draw(self, purpose: Purpose, time: float, like: Tensor, origin: tuple[int, int]) -> Tensor:
        step = round(float(time) / self.timestep)
        shape = len(like) // self.copies, *like.shape[1:]
        drawn = self.draw(self.seed, purpose, step, shape, origin)
        return torch.cat([drawn] * self.copies) if self.copies > 1 else drawn


@dataclass(frozen=True)
class ThermostatsAndDrives:
    """Everything that changes the momenta from outside the system.

    A tensor of the state that is not changed is passed on as the same object.

    Attributes:
        thermostat: whether the Langevin thermostat acts on all atoms and photons.
        lifetime: that of the photons in a lossy cavity, or None.
        listener: is told of all heat and work.
        kinetic: maps the atoms' momenta to the kinetic energy of each box.
    """

    langevin: Langevin
    edges: AbsorbingEdges | None
    noise: Noise
    thermostat: bool
    lifetime: Tensor | None
    driving: Driving | None
    listener: Listener | None
    kinetic: Callable[[Tensor], Tensor]

    @property
    def acts_on_atoms(self) -> bool:
        """Whether a bath or a drive needs, or changes, the atoms' momenta."""
        bathed = self.langevin.acts_on(self.thermostat, self.lifetime)[0]
        return bathed or bool(self.driving and self.driving.on_atoms)

    def damping(self) -> tuple[Tensor, list[Damping | None]]:
        """Returns `Langevin.tables` for a step, with None where no bath acts."""
        settings = self.thermostat, self.lifetime
        transform, *dampings = self.langevin.tables(self.noise.timestep, *settings)
        acts = self.langevin.acts_on(*settings)
        return transform, [x if on else None for x, on in zip(dampings, acts, strict=True)]

    def before(self, state: State) -> State:
        """Applies the baths for a whole time step, and then the drives for half of one."""
        start, noise, duration = state, self.noise, self.noise.timestep
        on_atoms, on_photons = self.langevin.acts_on(self.thermostat, self.lifetime)
        if on_photons:
            atoms = noise.for_atoms(Purpose.ATOM_BATH, state) if on_atoms else None
            photons = noise.for_photons(Purpose.PHOTON_BATH, state)
            state = self.langevin(state, (atoms, photons), duration, self.thermostat, self.lifetime)
        if self.edges:
            state = self.edges(state, noise.for_photons(Purpose.EDGE_BATH, state), duration)
        return self.after(self._reported("heat", start, state))

    def after(self, state: State) -> State:
        """Applies the drives for the other half of the time step."""
        return self._reported("work", state, self.driving(state)) if self.driving else state

    def _reported(self, kind: str, before: State, after: State) -> State:
        if self.listener and after is not before:
            atoms = photons = None
            if after.momenta is not before.momenta:
                atoms = self.kinetic(after.momenta) - self.kinetic(before.momenta)
            if after.photon_p is not before.photon_p:
                photons = (after.photon_p.square() - before.photon_p.square()).sum((-2, -1)) / 2
            self.listener(kind, atoms, photons)
        return after
