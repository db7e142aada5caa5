"""The angles from which the terms of four atoms are built, with derivatives that are never NaN.

Each function takes vectors `[..., 3]` in bohr, and returns tensors `[...]`. Angles are in radians.
"""

import torch
from torch import Tensor

from torchcav.kernels.bonded_tables import STRAIGHT


def length(vector: Tensor) -> Tensor:
    """Returns the length of a vector that is not zero."""
    return vector.square().sum(-1).sqrt()


def root(square: Tensor) -> Tensor:
    """Returns the square root. Below `STRAIGHT`, that and all of its derivatives are zero."""
    zero = square < STRAIGHT
    return torch.where(zero, 0.0, torch.where(zero, 1.0, square).sqrt())


def bond_angle(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the angle between two unit vectors, and its squared sine."""
    square = torch.linalg.cross(first, second).square().sum(-1)
    return torch.atan2(root(square), (first * second).sum(-1)), square


def dihedral_angle(first: Tensor, axis: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the dihedral angle of three consecutive bonds, and whether it is defined.

    It has IUPAC's sign, and is 180° for trans. If two bonds lie on a line, it is a constant 0.
    """
    u, v = torch.linalg.cross(first, axis), torch.linalg.cross(axis, last)
    defined = ~(u.square().sum(-1) * v.square().sum(-1) < STRAIGHT)  # A NaN must get through.
    sine, cosine = length(axis) * (first * v).sum(-1), (u * v).sum(-1)
    return torch.atan2(torch.where(defined, sine, 0.0), torch.where(defined, cosine, 1.0)), defined
