"""Whether a grid of boxes keeps the in-plane symmetry of a planar cavity."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchcav.cavity.modes import FabryPerotCavity

_NONZERO = 1e-3  # as in the paper's Table II
_LARGEST_OVERLAP = 0.05


@dataclass(frozen=True)
class SymmetryError:
    """How strongly a grid of boxes mixes the modes along one axis.

    For N boxes, the measure is Err(k) = (1/N) Σ_boxes Σ_{k' ≠ k} sin(k' x) sin(k x), from Li, JCTC
    20, 7016. It is zero for a uniform liquid.

    Attributes:
        mean_abs: the mean of |Err(k)| over the modes of the axis.
        nonzero_fraction: the fraction of these modes whose |Err(k)| is above 0.001.
    """

    mean_abs: float
    nonzero_fraction: float


def symmetry_errors(cavity: nn.Module | None) -> dict[str, SymmetryError]:
    """Returns the errors of a Fabry-Pérot cavity for "x" and, in 2D, for "y". Others have none.

    On an even grid the sines are exactly orthogonal, so their table, which may be huge, is not
    made.
    """
    if not isinstance(cavity, FabryPerotCavity):
        return {}
    if cavity.resolves_its_modes():
        return dict.fromkeys("xy" if cavity.positions[:, 1].any() else "x", SymmetryError(0.0, 0.0))
    errors = {}
    for axis, waves in zip("xy", _standing_waves(cavity), strict=False):
        sizes = (waves * (waves.sum(1, keepdim=True) - waves)).mean(0).abs()
        errors[axis] = SymmetryError(float(sizes.mean()), float((sizes > _NONZERO).double().mean()))
    return errors


def asymmetry(cavity: nn.Module | None) -> str | None:
    """Returns a warning if the grid of boxes cannot stand for a planar cavity, or else None."""
    if not isinstance(cavity, FabryPerotCavity) or cavity.resolves_its_modes():
        return None
    reasons = [
        f"Err(k) along {axis} is not zero for {error.nonzero_fraction:.0%} of the modes "
        f"(mean {error.mean_abs:.2g})"
        for axis, error in symmetry_errors(cavity).items()
        if error.nonzero_fraction
    ]
    if not reasons:
        if _are_orthogonal(_standing_waves(cavity)):
            return None
        reasons = ["Err(k) vanishes, but the boxes do not sample all modes evenly and apart"]
    return (
        f"this grid cannot stand for a planar cavity: {', and '.join(reasons)}. Modes of different "
        "in-plane frequency then mix, or miss the molecules, as they do not in a uniform liquid. "
        "For a planar cavity, space the boxes evenly, with at least one for each mode of an axis."
    )


def _standing_waves(cavity: FabryPerotCavity) -> list[Tensor]:
    """Returns sin(π l x) as `[box, l]`, for each axis along which the cavity extends."""
    positions, counts = cavity.positions.detach().cpu(), cavity.numbering()[:2]
    axes = 2 if counts[1] > 1 or positions[:, 1].any() else 1
    orders = (torch.arange(1, count + 1, device="cpu") for count in counts[:axes])
    return [(math.pi * positions[:, n, None] * order).sin() for n, order in enumerate(orders)]


def _are_orthogonal(waves: list[Tensor]) -> bool:
    """Whether the modes are orthogonal over the boxes, and all have the same norm.

    Err(k) alone misses a mode with a node at every box, and 2D boxes that all lie on a diagonal.
    """
    if math.prod(each.shape[1] for each in waves) > len(waves[0]):
        return False
    products = waves[0] if len(waves) == 1 else (waves[0][:, None] * waves[1][..., None]).flatten(1)
    overlaps = products.T @ products
    norm = float(overlaps.diagonal().mean())
    overlaps.diagonal().sub_(norm)
    return float(overlaps.abs().max()) < _LARGEST_OVERLAP * norm
