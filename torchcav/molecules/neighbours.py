"""Neighbour lists. They are built on the CPU for each call, whichever device holds the atoms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.state import FARTHEST


def close_pairs(
    positions: np.ndarray, cell: np.ndarray, periodic: list[bool], cutoff: float, full: bool = True
) -> np.ndarray:
    """Finds the atoms i and j and the periodic images n with |x_j − x_i + n · cell| < cutoff.

    Args:
        positions: `[atom, 3]`, in bohr.
        cell: `[3, 3]`, with a lattice vector in each row, also for an axis that is not periodic.
        periodic: whether the structure repeats along each lattice vector.
        cutoff: the longest distance, in bohr.
        full: whether to list each pair in both orders, sorted by i. Otherwise it is listed once.

    Returns:
        The integers `[pair, 5]`: i, j and the three components of n.
    """
    from vesin import NeighborList

    # One thread, because a second thread pool would compete with that of torch.
    search = NeighborList(cutoff=cutoff, full_list=full, sorted=full, n_threads=1)
    pairs, images = search.compute(positions, cell, periodic, "PS")
    return np.column_stack((pairs.astype(np.int64), images))


def _pairs_by_box(boxes: Tensor, *arguments: Any) -> list[np.ndarray]:
    """Calls `close_pairs` for each box. A box that has blown up gets no pairs."""
    none = np.empty((0, 5), np.int64)
    arrays = boxes.detach().cpu().numpy()
    return [close_pairs(x, *arguments) if np.abs(x).max() < FARTHEST else none for x in arrays]


class _NeighbourSearch(torch.autograd.Function):
    """A search is an autograd function so that it can read the positions under `torch.func`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise InputError(
            "a large box or an environment model cannot be mapped by vmap. Pass it the whole batch."
        )


class PairList(_NeighbourSearch):
    """Maps sites `[box, site, 3]` in rectangular boxes to their `close_pairs`, `[box, pair, 5]`.

    Each pair is listed once. Rows of zeros pad the lists to one length; each list has at least one.
    """

    @staticmethod
    def forward(sites: Tensor, edges: Tensor, cutoff: float) -> Tensor:
        found = _pairs_by_box(sites, np.diag(edges.cpu().numpy()), [True] * 3, cutoff, False)
        pairs = np.zeros((len(found), max(map(len, found), default=0) + 1, 5), np.int64)
        for rows, own in zip(pairs, found, strict=True):
            rows[: len(own)] = own
        return torch.from_numpy(pairs).to(sites.device)


class PairsInBoxes(_NeighbourSearch):
    """Maps positions `[box, atom, 3]` to one full list of `close_pairs`, `[pair, 5]`.

    The atoms are numbered through all boxes, as in the graph of a network.
    """

    @staticmethod
    def forward(positions: Tensor, cell: Tensor, periodic: Tensor, cutoff: float) -> Tensor:
        found = _pairs_by_box(positions, cell.cpu().numpy(), periodic.tolist(), cutoff)
        for box, pairs in enumerate(found):
            pairs[:, :2] += box * positions.shape[1]
        joined = np.concatenate([np.empty((0, 5), np.int64), *found])
        return torch.from_numpy(joined).to(positions.device)
