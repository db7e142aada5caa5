"""The SOAP optimizer, which is Adam in the eigenbasis of the gradient's covariance.

See Vyas et al., ICLR 2025, arXiv:2409.11321. Radial functions and their products are far from
independent, and the rotation into that basis removes most of the resulting ill-conditioning.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_STEPS_PER_BASIS = 10
_QR_ITERATIONS = 2
_EXACT_BASIS = "cpu", "mps"  # Apple's MPS has no float64, so it leaves the basis to the CPU.


class Soap(torch.optim.Optimizer):
    """SOAP for parameters that are matrices. Its state holds only tensors, so it can be stored."""

    def __init__(self, parameters: Iterable[Tensor], rate: float) -> None:
        super().__init__(parameters, {"lr": rate})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    weight.sub_(_direction(self.state[weight], weight.grad), alpha=group["lr"])
        return loss


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    """Updates the running averages of one weight matrix, and returns the direction of its step."""
    sides = {"left": gradient, "right": gradient.T}
    if not state:
        state |= {"step": torch.tensor(0), "mean": 0 * gradient, "square": 0 * gradient}
        for side, matrix in sides.items():
            state[side] = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
            state[f"{side}_covariance"] = 0 * state[side]
    step = int(state["step"].add_(1))
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    for side, matrix in sides.items():
        covariance = state[f"{side}_covariance"].lerp_(matrix @ matrix.T, 1 - _MEMORY)
        if step % _STEPS_PER_BASIS == 0:
            basis = _eigenvectors(covariance, state[side])
            overlap = (basis.T @ state[side]).square()
            square = state["square"]
            state["square"] = overlap @ square if side == "left" else square @ overlap.T
            state[side] = basis
    left, right = state["left"], state["right"]
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
    size = (state["square"] / (1 - _MEMORY**step)).sqrt() + 1e-12
    return left @ (left.T @ state["mean"] @ right / (1 - _MOMENTUM**step) / size) @ right.T


def _eigenvectors(covariance: Tensor, last: Tensor) -> Tensor:
    """Returns the eigenvectors as columns. A loss that is not finite is reported elsewhere.

    On a GPU, an exact solver would make the host wait. There the `last` eigenvectors are refined by
    orthogonal iteration, as in the paper.
    """
    exact = covariance.device.type in _EXACT_BASIS
    matrix = (covariance.cpu() if exact else covariance).double().nan_to_num(0, 0, 0)
    # Where eigenvalues vanish, rounding would choose the basis. Small unequal shifts fix it.
    ramp = torch.linspace(0, 1, len(matrix), dtype=torch.float64, device=matrix.device)
    matrix = matrix + (1e-10 * matrix.trace() * ramp).diag()
    if exact:
        return torch.linalg.eigh(matrix)[1].to(covariance).contiguous()
    basis = last.double()
    for _ in range(_QR_ITERATIONS):
        images = matrix @ basis
        order = (basis * images).sum(0).argsort(descending=True, stable=True)
        basis = torch.linalg.qr(images.index_select(1, order)).Q
    return basis.to(covariance).contiguous()
