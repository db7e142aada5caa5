"""Puts a kernel behind autograd: its backward is the kernel's own force.

Second and higher derivatives come from the plain torch function that the kernel stands in for.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Kernel = Callable[[Tensor], tuple[Tensor, Tensor]]  # positions → energy and forces
Plain = Callable[[Tensor], Tensor]


def kernel_energy(kernel: Kernel, plain: Plain, positions: Tensor, *constants: Tensor) -> Tensor:
    """The energy [...] at positions [..., atom, 3], differentiable in the positions alone.

    `constants` are the parameters of both functions. None may need a gradient. They are saved,
    so that torch objects if one is changed between the forward and the backward pass.
    """
    return _Energy.apply(kernel, plain, positions, constants)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, kernel: Kernel, plain: Plain, positions: Tensor, constants: Any
    ) -> Tensor:
        energy, forces = kernel(positions)
        ctx.plain = plain
        ctx.save_for_backward(positions, forces, *constants)
        return energy

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        positions, forces, *constants = ctx.saved_tensors
        if torch.is_grad_enabled():
            forces = _Forces.apply(ctx.plain, forces, positions, constants)
        return None, None, -weight[..., None, None] * forces, None


class _Forces(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Plain, forces: Tensor, positions: Tensor, constants: Any) -> Any:
        ctx.plain = plain
        ctx.save_for_backward(positions, *constants)
        return forces.view_as(forces)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> Any:
        """Minus the Hessian times `vector`, in chunks of boxes, so that memory stays bounded."""
        positions = ctx.saved_tensors[0]
        higher = torch.is_grad_enabled()
        per_chunk = max(1, 100_000 // positions.shape[-2] ** 2)
        products = []
        with torch.enable_grad():
            chunks = (x.reshape(-1, *x.shape[-2:]).split(per_chunk) for x in (positions, vector))
            for chunk, direction in zip(*chunks, strict=True):
                (slope,) = torch.autograd.grad(ctx.plain(chunk).sum(), chunk, create_graph=True)
                products += torch.autograd.grad(slope, chunk, direction, create_graph=higher)
        return None, None, -torch.cat(products).reshape(positions.shape), None
