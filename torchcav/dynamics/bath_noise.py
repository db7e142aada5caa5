"""Draws the noise of one step, on the CPU kernel where it can."""

import torch
from torch import Tensor

from torchcav.noise import Purpose, normal


def shared_normal(
    seed: int, step: int, copies: int, fused: bool, purpose: Purpose, like: Tensor
) -> Tensor:
    """Standard normal, shaped as `like`, and the same for each of `copies` groups of replicas."""
    shape = len(like) // copies, *like.shape[1:]
    if fused and like.is_cpu and not torch._C._are_functorch_transforms_active():
        from torchcav.kernels import noise  # loads Numba

        drawn = noise.normal(seed, purpose, step, shape)
    else:
        drawn = normal(seed, purpose, step, shape, like.device)
    return torch.cat([drawn] * copies) if copies > 1 else drawn
