"""The fastest vibration of a system, which bounds the time step and the recording interval."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcav.noise import Purpose, normal
from torchcav.sharding import Shard
from torchcav.state import State

_ITERATIONS = 40
_PROBE = 0.1  # mass-weighted, over the whole system: 0.002 bohr if one hydrogen took it all


@torch.no_grad()
def highest_frequency(
    forces: Callable[[State], tuple[Tensor, Tensor]], state: State, masses: Tensor, shard: Shard
) -> float:
    """Estimates the highest harmonic frequency of atoms and photons together, in atomic units.

    The method is power iteration on differences of forces, from a random start, in the first bead
    of the first replica. The estimate is too low by at most a few percent.
    """
    state = state.map(lambda x: x[:1, :1])
    weight = masses.rsqrt()[:, None]
    at_rest = forces(state)
    atoms, photons = (
        normal(0, Purpose.PROBE, 0, like.shape, (0, first), device=like.device)
        for like, first in ((state.positions, shard.own.start), (state.photon_q, 0))
    )

    def norm() -> Tensor:
        return (
            shard.all_gather(atoms.square().sum((-2, -1))).sum() + photons.square().sum()
        ).sqrt()

    size = norm()
    for _ in range(_ITERATIONS):
        moved = state.replace(
            positions=state.positions + _PROBE / size * atoms * weight,
            photon_q=state.photon_q + _PROBE / size * photons,
        )
        on_atoms, on_photons = forces(moved)
        atoms, photons = (at_rest[0] - on_atoms) * weight, at_rest[1] - on_photons
        size = norm()
    return float(size / _PROBE) ** 0.5
