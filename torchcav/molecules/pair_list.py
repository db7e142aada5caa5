"""The pairs of a large box, from a neighbour list that is made anew on the CPU for each call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.state import FARTHEST


class PairList(torch.autograd.Function):
    """Sites [box, site, 3] → [box, pair, 5]: i, j and the image n, with |x_j − x_i + n L| < cutoff.

    Each pair is listed once. Rows of zeros fill up the shorter lists, and each has at least one.
    As a function of this kind, it can read the positions under the derivatives of `torch.func`.
    """

    @staticmethod
    def forward(sites: Tensor, cell: Tensor, cutoff: float) -> Tensor:
        from vesin import NeighborList

        # One thread: a second pool would spin against torch's.
        search = NeighborList(cutoff=cutoff, full_list=False, n_threads=1)
        lattice = np.diag(cell.cpu().numpy())
        found = [
            np.hstack(search.compute(box, lattice, True, "PS"), dtype=np.int64, casting="unsafe")
            if np.abs(box).max() < FARTHEST
            else np.empty((0, 5), np.int64)
            for box in sites.detach().cpu().numpy()
        ]
        pairs = np.zeros((len(found), max(map(len, found), default=0) + 1, 5), np.int64)
        for rows, own in zip(pairs, found, strict=True):
            rows[: len(own)] = own
        return torch.from_numpy(pairs).to(sites.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise InputError("a large box cannot be mapped by vmap. Pass it the whole batch.")
