"""Converts between a symmetric tensor and its irreducible parts, 0e + 2e in the terms of e3nn.

The six parts are the isotropic one, which is a third of the trace, and five anisotropic ones. These
are the components of the traceless rest in an orthonormal basis, in the order of e3nn's spherical
harmonics of degree 2. The sum of their squares is therefore that of the rest's nine entries.
"""

import numpy as np
from torch import Tensor

_BASIS = np.array(
    [
        [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[-1, 0, 0], [0, 2, 0], [0, 0, -1]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[-1, 0, 0], [0, 0, 0], [0, 0, 1]],
    ]
).reshape(6, 9) / np.sqrt([[1], [2], [2], [6], [2], [2]])
_DUAL = np.linalg.pinv(_BASIS)


def tensor_of(parts: Tensor) -> Tensor:
    """Returns the symmetric tensors `[..., 3, 3]` that have these parts, `[..., 6]`."""
    return (parts @ parts.new_tensor(_BASIS)).unflatten(-1, (3, 3))


def parts_of(tensor: Tensor) -> Tensor:
    """Returns the parts `[..., 6]` of tensors `[..., 3, 3]`, and drops what is antisymmetric."""
    return tensor.flatten(-2) @ tensor.new_tensor(_DUAL)
