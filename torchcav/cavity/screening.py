"""The energy ½ b·(1 + K)⁻¹b of photons that polarizable boxes screen.

Here K = Mᵀ χ M, where M turns a vector over the photon coordinates into the field at each box, and
χ is each box's polarizability. Vectors are `[..., mode, 2]`, and the energies are `[...]`.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcav.parameters import all_true

_MOST_TERMS = 100
_ROUNDING = 1e-16


def by_matrix(vector: Tensor, fields: Tensor, polarizabilities: Tensor) -> Tensor:
    """Builds the whole matrix K, and solves the linear system.

    Args:
        fields: M, as `[..., 2 mode, box, 3]`.
        polarizabilities: `[..., box, 3, 3]`.
    """
    induced = torch.einsum("...gab,...kgb->...kga", polarizabilities, fields)
    matrix = fields.flatten(-2) @ induced.flatten(-2).mT
    flat = vector.flatten(-2)
    unit = torch.eye(flat.shape[-1], dtype=flat.dtype, device=flat.device)
    solved, _ = torch.linalg.solve_ex(unit + matrix, flat[..., None])  # This never waits for a GPU.
    return (flat * solved[..., 0]).sum(-1) / 2


def by_series(vector: Tensor, times_matrix: Callable[[Tensor], Tensor]) -> Tensor:
    """Sums the Neumann series 1 − K + K² − ... until its terms are lost in the rounding.

    K is symmetric, so each product with it gives two terms. The series converges while all
    eigenvalues of K lie between −1 and 1. Otherwise the result is NaN, which a rollout reports.
    """
    total = first = vector.square().sum((-2, -1))
    for _ in range(_MOST_TERMS):
        last, vector = vector, times_matrix(vector)
        size = vector.square().sum((-2, -1))
        total = total - (last * vector).sum((-2, -1)) + size
        if all_true(~(open_ := size > _ROUNDING * first)):
            return total / 2
    return total * torch.where(open_, torch.nan, 0.5)
