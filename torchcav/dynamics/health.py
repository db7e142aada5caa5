"""Detects a state that has blown up."""

import torch
from torch import Tensor

from torchcav.parameters import all_true
from torchcav.sharding import Shard
from torchcav.state import State

# Far beyond any dynamics that a time step resolves, and far below an overflow: at 300 K,
# hydrogen moves 0.015 bohr in 0.5 fs.
_LARGEST_MOVE = 1.0  # bohr per step
_LARGEST_PHOTON_MOMENTUM = 1e4  # 5e7 hartree of kinetic energy


@torch.no_grad()
def instability(state: State, move_per_momentum: Tensor, shard: Shard) -> str | None:
    """Says what is wrong with the state and where, or returns None if it is sound.

    This waits for the device, and for all ranks.

    Args:
        move_per_momentum: [atom, 3], the time step over the masses.
    """
    # Adding 0·x turns a coordinate that is not finite into a NaN.
    moves = (state.momenta * move_per_momentum).abs_().add(state.positions, alpha=0).amax((-2, -1))
    moves = shard.all_gather(moves)
    photons = (state.photon_p.abs() + 0 * state.photon_q).amax(-1)
    if all_true(moves < _LARGEST_MOVE) and all_true(photons < _LARGEST_PHOTON_MOMENTUM):
        return None
    if torch.func.debug_unwrap(moves.sum() + photons.sum()).dim():
        return "in a sample of vmap, an atom or a photon moves too fast, or is not finite"
    if not all_true(moves < _LARGEST_MOVE):
        move, (replica, _, box) = _worst(moves)
        replica += shard.first_replica
        what = f"an atom moves {move:.3g} bohr in one step"
        if not moves.isfinite().all():
            what = "a position, force or momentum is not finite"
        return f"in box {box + 1} of replica {replica + 1}, {what}"
    size, (replica, _, mode) = _worst(photons)
    replica += shard.first_replica
    return f"photon mode {mode + 1} of replica {replica + 1} has a momentum of {size:.3g}"


def _worst(values: Tensor) -> tuple[float, list[int]]:
    index = values.argmax()  # a NaN counts as the largest
    place = [int(i) for i in torch.unravel_index(index, values.shape)]
    return float(values.detach().flatten()[index]), place
