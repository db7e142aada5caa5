"""Evaluates many boxes with bounded memory."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchcav.parameters import Slots, is_traced, is_transformed


def in_chunks(
    owner: nn.Module, method: Callable[[Tensor], Tensor], boxes: Tensor, size: int, recompute: bool
) -> Tensor:
    """Applies `method` to positions `boxes` `[box, atom, 3]`, for `size` boxes at a time.

    With `recompute`, the backward pass computes each chunk anew (gradient checkpointing), so that
    only one chunk's graph is in memory at once. `owner` holds the parameters that `method` uses.
    """
    chunks = boxes.split(max(1, size))
    if len(chunks) == 1 or is_transformed() or is_traced():
        return method(boxes)
    if recompute and torch.is_grad_enabled():
        held = Slots(owner, buffers=False).call, method
        method = partial(checkpoint, *held, use_reentrant=False, preserve_rng_state=False)
    return torch.cat(list(map(method, chunks)))
