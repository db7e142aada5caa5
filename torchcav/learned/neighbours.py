"""Neighbour lists. They are found on the CPU, whichever device holds the positions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.state import FARTHEST


def close_pairs(
    positions: np.ndarray, cell: np.ndarray, periodic: np.ndarray, cutoff: float
) -> np.ndarray:
    """[pair, 5]: i, j and the image n, in both orders, with |x_j − x_i + n · cell| < cutoff.

    They are sorted by i.

    Args:
        cell: [3, 3], with a vector in each row, also along the axes that are not `periodic`.
    """
    from vesin import NeighborList

    # One thread: a second pool would spin against torch's.
    search = NeighborList(cutoff=cutoff, full_list=True, sorted=True, n_threads=1)
    pairs, images = search.compute(positions, cell, periodic.tolist(), "PS")
    return np.column_stack((pairs.astype(np.int64), images))


class PairsInBoxes(torch.autograd.Function):
    """`close_pairs` of positions [box, atom, 3], with the atoms numbered through all boxes.

    As a function of this kind, it can read the positions under the derivatives of `torch.func`.
    """

    @staticmethod
    def forward(positions: Tensor, cell: Tensor, periodic: Tensor, cutoff: float) -> Tensor:
        lattice = cell.cpu().numpy(), periodic.cpu().numpy()
        found = [np.empty((0, 5), np.int64)]
        for number, box in enumerate(positions.detach().cpu().numpy()):
            if np.abs(box).max() < FARTHEST:  # else the caller makes it a NaN
                found.append(close_pairs(box, *lattice, cutoff))
                found[-1][:, :2] += number * len(box)
        return torch.from_numpy(np.concatenate(found)).to(positions.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise InputError("an environment model cannot be mapped by vmap. Pass it the whole batch.")
