"""Tests a model on one box, for the mistakes that would give plausible but wrong dynamics.

All is in atomic units. A dipole is tested through its component along one oblique direction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.errors import InputError

Evaluate = Callable[[Tensor], Tensor]  # maps boxes [box, atom, 3] to values [box] or [box, 3]

_DIRECTION = 0.6, -0.48, 0.64
_STEPS = (
    1e-2,
    1e-4,
)  # bohr. The first outgrows float32's rounding, the second seldom meets a cutoff.
_FIRST_TOLERANCE, _SECOND_TOLERANCE = 0.02, 0.005  # for the first and the second derivatives
_OVERRIDE = "To run it nonetheless, pass validate=False."


@dataclass(frozen=True, eq=False)
class Sample:
    """A model's value and gradient `[atom, 3]` at the positions of one box.

    Attributes:
        dtype: the precision in which the model computes.
    """

    positions: Tensor
    value: Tensor
    gradient: Tensor
    dtype: torch.dtype

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of the value."""
        return 8 * torch.finfo(self.dtype).eps * float(self.value.norm())

    def agrees(self, other: "Sample", tolerance: float = 1e-3) -> bool:
        """Whether both results differ by no more than a move of `tolerance` bohr would explain."""
        limit = tolerance * float(self.gradient.norm())
        same_value = (self.value - other.value).norm() <= limit + self.rounding
        return bool(same_value and (self.gradient - other.gradient).norm() <= limit)


def shaken(box: Tensor) -> Tensor:
    """Moves the atoms of a box off their minimum, so that forces act on all of them."""
    return box + 0.08 * _random_move(box, seed=0)


def sample_of(evaluate: Evaluate, boxes: Tensor, dtype: torch.dtype) -> Sample:
    """Evaluates a batch of boxes, and returns the results for the first."""
    with torch.enable_grad():
        values, gradient = _with_gradient(evaluate, boxes.detach().requires_grad_())
    if not (values.isfinite().all() and gradient.isfinite().all()):
        raise InputError("its value or its derivatives are not finite in an ordinary box")
    return Sample(boxes[0].detach(), values[0].detach(), gradient[0], dtype)


def validate(evaluate: Evaluate, sample: Sample, images: Tensor, name: str, own: bool) -> None:
    """Raises an `InputError` that names the first test which the model fails.

    Args:
        images: `[copy, atom, 3]`, copies of the box that differ only by lattice vectors.
        name: "energy" or "dipole".
        own: whether the derivatives are the model's own.
    """
    box = sample.positions

    def same(*boxes: Tensor) -> bool:
        return sample.agrees(sample_of(evaluate, torch.stack(boxes), sample.dtype))

    if not same(box):
        raise InputError(
            f"two calls gave different results for the same box, even in evaluation mode. A random "
            f"{name} would not conserve energy, and a run with it could not resume. {_OVERRIDE}"
        )
    if not same(box, box + 0.08 * _random_move(box, seed=1)):
        raise InputError(
            f"the {name} of a box depends on the other boxes of the batch. Positions are "
            f"[box, atom, 3], and each box is a system of its own. {_OVERRIDE}"
        )
    if not all(map(same, images)):
        cause = ", and keep each molecule neutral" if name == "dipole" else ""
        raise InputError(
            f"the {name} jumps when a whole molecule is wrapped into the cell. With periodic=True, "
            f"the module must use the cell{cause}. {_OVERRIDE}"
        )
    steepest = sample.gradient / sample.gradient.abs().max().clamp(min=1e-300)
    for move in (steepest, _random_move(box, seed=2)):
        if mismatch := _slope_mismatch(evaluate, sample, move):
            derivative = "forces" if name == "energy" else "Born charges"
            hint = "A part of the module may be detached from the positions."
            if own:
                hint = "Check their sign, their unit and the order of their axes."
            raise InputError(
                f"the {derivative} do not fit the {name}: they predict {mismatch[0]:.4g} au for "
                f"its slope along a small move, and finite differences give {mismatch[1]:.4g}. "
                f"Energy would not be conserved. {hint} {_OVERRIDE}"
            )


def has_second_derivatives(evaluate: Evaluate, sample: Sample) -> bool:
    """Whether autograd's Hessian-vector product agrees with finite differences of the gradient.

    A backward pass that is not itself differentiable loses its share of that product in silence.
    """
    move = _random_move(sample.positions, seed=3)
    with torch.enable_grad():
        box = sample.positions[None].clone().requires_grad_()
        try:
            gradient = _with_gradient(evaluate, box, graph=True)[1]
            (product,) = torch.autograd.grad((gradient * move + 0 * box).sum(), box)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # An operation has no second derivative.
            return False
    for step in _STEPS:
        ahead, behind = (
            sample_of(evaluate, box + sign * step * move, sample.dtype).gradient for sign in (1, -1)
        )
        change = (ahead - behind) / 2
        rounding = 8 * torch.finfo(sample.dtype).eps * ahead.norm() * (step == _STEPS[0])
        if (change - step * product).norm() <= _SECOND_TOLERANCE * change.norm() + rounding:
            return True
    return False


@torch.no_grad()
def _slope_mismatch(evaluate: Evaluate, sample: Sample, move: Tensor) -> tuple[float, float] | None:
    """Returns the predicted and the measured slope along a move, unless they agree."""
    terms, measured = sample.gradient * move, []
    predicted = float(terms.sum())
    allowed = _FIRST_TOLERANCE * max(abs(predicted), float(terms.norm()))
    for step in _STEPS:
        boxes = torch.stack([sample.positions + sign * step * move for sign in (1, -1)])
        ahead, behind = _scalar(evaluate(boxes))
        measured.append(float(ahead - behind) / (2 * step))
        # The shorter step gets no more room for rounding, or in float32 it would pass anything.
        if abs(measured[-1] - predicted) <= allowed + sample.rounding / (2 * _STEPS[0]):
            return None
    return predicted, measured[0]


def _with_gradient(evaluate: Evaluate, boxes: Tensor, graph: bool = False) -> tuple[Tensor, Tensor]:
    values, gradient = evaluate(boxes), None
    if values.requires_grad:
        total = _scalar(values).sum()
        (gradient,) = torch.autograd.grad(total, boxes, create_graph=graph, allow_unused=True)
    if gradient is None:
        raise InputError(
            "autograd cannot differentiate the module's result by the positions, and it returns "
            'no "forces" or "born_charges" of its own'
        )
    return values, gradient


def _scalar(values: Tensor) -> Tensor:
    return values if values.dim() == 1 else values @ values.new_tensor(_DIRECTION)


def _random_move(box: Tensor, seed: int) -> Tensor:
    """Returns uniform numbers between −1 and 1, and leaves torch's own generator alone."""
    generator = torch.Generator().manual_seed(seed)
    return 2 * torch.rand(box.shape, generator=generator, dtype=box.dtype, device=box.device) - 1
