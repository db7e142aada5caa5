"""First derivatives of eigenproblems, by perturbation theory."""

from typing import Any

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.parameters import is_transformed


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise InputError("linear response has first derivatives only: drop create_graph")
        return gradient


def first_order(value: Tensor) -> Tensor:
    """Returns `value` unchanged, but makes autograd refuse a second derivative through it."""
    return _FirstOrder.apply(value)


def expect_reverse_mode() -> None:
    """Refuses forward-mode autograd and `torch.func`, whose tangents would be lost here."""
    if is_transformed():
        raise InputError(
            "linear response has no forward-mode derivatives, and does not work under torch.func. "
            "Use backward() or torch.autograd.grad."
        )


def eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Diagonalizes like `torch.linalg.eigh`, with a gradient that stays finite at degeneracies."""
    values, vectors = torch.linalg.eigh(matrix.detach())
    if not matrix.requires_grad:
        return values, vectors
    change = vectors.mT @ first_order(matrix - matrix.detach()) @ vectors
    gaps = values[..., None, :] - values[..., None]
    gaps = torch.where(gaps.abs() > 1e-12 * values.abs().max(), gaps, torch.inf)
    return values + change.diagonal(dim1=-2, dim2=-1), vectors + vectors @ (change / gaps)
