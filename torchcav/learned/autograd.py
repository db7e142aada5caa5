"""Makes the kernel of a learned surface differentiable by the positions.

The backward pass of its values is its vector-Jacobian product. The backward pass of that is one
more call of the kernel, along a direction. Derivatives of third order come from the network.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcav.kernels.surface_interface import SurfaceKernel

Plain = Callable[[Tensor], Tensor]  # maps positions to the kernel's values, up to a constant


def differentiable(kernel: SurfaceKernel, plain: Plain, boxes: Tensor) -> Tensor:
    """Returns the kernel's values `[box, width]` at positions `[box, atom, 3]`."""
    return _Values.apply(kernel, plain, boxes)


class _Values(torch.autograd.Function):
    """The kernel's values for each box."""

    @staticmethod
    def forward(ctx: Any, kernel: SurfaceKernel, plain: Plain, boxes: Tensor) -> Tensor:
        ctx.kernel, ctx.plain = kernel, plain
        ctx.save_for_backward(boxes)
        return kernel(boxes)[0]

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> Any:
        return None, None, _Gradient.apply(ctx.kernel, ctx.plain, *ctx.saved_tensors, weights)


class _Gradient(torch.autograd.Function):
    """The gradient of weights · values with respect to the positions."""

    @staticmethod
    def forward(
        ctx: Any, kernel: SurfaceKernel, plain: Plain, boxes: Tensor, weights: Tensor
    ) -> Tensor:
        ctx.kernel, ctx.plain = kernel, plain
        ctx.save_for_backward(boxes, weights)
        size = _size(weights)
        return kernel(boxes, weights / size)[1].mul_(size[..., None])

    @staticmethod
    def backward(ctx: Any, direction: Tensor) -> Any:
        if not torch.is_grad_enabled():
            boxes, weights = ctx.saved_tensors
            size, length = _size(weights), _size(direction.flatten(1))
            values, gradient = ctx.kernel(boxes, weights / size, direction / length[..., None])
            return None, None, gradient.mul_((size * length)[..., None]), values.mul_(length)
        boxes, weights = (x.view_as(x).requires_grad_() for x in ctx.saved_tensors)
        values = ctx.plain(boxes).view(weights.shape)
        (gradient,) = torch.autograd.grad(values, boxes, weights, create_graph=True)
        parts = torch.autograd.grad(gradient, (boxes, weights), direction, create_graph=True)
        return None, None, *parts


def _size(rows: Tensor) -> Tensor:
    """Returns a power of two near the largest number of each row, `[row, 1]`.

    A division by it brings the row into the range of float32, and changes none of its digits.
    """
    largest = rows.abs().amax(1, keepdim=True) + 1e-300
    return largest / torch.frexp(largest).mantissa
