"""The photons' part of a fused step: on a kernel where one fits, and otherwise in torch."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcav.cavity.energy import Cavity
from torchcav.dynamics.surface import Surface
from torchcav.kernels.tables import Doubles
from torchcav.state import State

_LARGEST_ON_KERNEL = 2**12  # boxes times modes, up to which torch's dispatch is the larger cost
_MOST_SINES = 1024  # boxes, since that kernel's cost grows as their square


class Light(NamedTuple):
    photon_q: Tensor
    photon_p: Tensor
    on_photons: Any
    field: Doubles  # [box, 3], at this rank's boxes of all replicas


class Photons(Protocol):
    def __call__(self, dipoles: Doubles, state: State, light: Light | None) -> Callable[[], Light]:
        """A step from the state's photons and the forces of `light`; with none, just the forces.

        The dipoles [box, 3] are those at its end. They travel between ranks until the result is
        called.
        """


def photons_of(surface: Surface, timestep: float) -> Photons:
    """For a surface with no cavity, or with one that `has_modes`."""
    cavity: Any = surface.cavity
    if cavity is None:
        return _no_photons
    boxes, modes = cavity.sizes()
    plain = getattr(cavity.forces, "__func__", None) is Cavity.forces and cavity.replicas() is None
    if plain and boxes * modes <= _LARGEST_ON_KERNEL:
        from torchcav.kernels.photons import PhotonMover  # loads Numba

        return _OnKernel(surface, timestep, PhotonMover, cavity.as_matrix())
    if plain and boxes <= _MOST_SINES and (sines := cavity.as_sines()):
        from torchcav.kernels.sine_photons import SineMover

        return _OnKernel(surface, timestep, SineMover, sines)
    return _InTorch(surface, timestep)


def _no_photons(dipoles: Doubles, state: State, light: Light | None) -> Callable[[], Light]:
    return lambda: light or Light(state.photon_q, state.photon_p, None, np.zeros_like(dipoles))


class _InTorch:
    def __init__(self, surface: Surface, timestep: float) -> None:
        self._surface, self._timestep = surface, timestep

    def __call__(self, dipoles: Doubles, state: State, light: Light | None) -> Callable[[], Light]:
        arrival = self._surface.shard.send(dipoles.reshape(*state.positions.shape[:3], 3))

        def finish() -> Light:
            q, p = state.photon_q, state.photon_p
            if light:
                p = p.add(light.on_photons, alpha=self._timestep / 2)
                q = q.add(p, alpha=self._timestep)
            field, on_photons = self._surface.field(torch.from_numpy(arrival()), q)
            if light:
                p.add_(on_photons, alpha=self._timestep / 2)
            return Light(q, p, on_photons, field.contiguous().numpy().reshape(-1, 3))

        return finish


class _OnKernel:
    def __init__(
        self, surface: Surface, timestep: float, kind: Any, tables: tuple[Tensor, Tensor]
    ) -> None:
        self._mover = kind(*(x.detach().numpy() for x in tables))
        self._shard, self._timestep = surface.shard, timestep

    def __call__(self, dipoles: Doubles, state: State, light: Light | None) -> Callable[[], Light]:
        shard, shape = self._shard, state.photon_q.shape
        arrival = shard.send(dipoles.reshape(*shape[:2], -1, 3))

        def finish() -> Light:
            photons = np.empty((3, *shape))
            photons[0], photons[1] = state.photon_q.numpy(), state.photon_p.numpy()
            photons[2] = light.on_photons if light else 0
            whole, rows = arrival(), shape[0] * shape[1]
            field = self._mover.move(
                photons.reshape(3, rows, -1), whole.reshape(rows, -1), self._timestep * bool(light)
            )
            field = field.reshape(rows, -1, 3)[:, shard.own.start : shard.own.stop].reshape(-1, 3)
            q, p = map(torch.from_numpy, photons[:2])
            return Light(q, p, photons[2], field)

        return finish
