"""The mixing rules, which give the Lennard-Jones constants of two types from those of each."""

import torch
from torch import Tensor


def mixed(rule: str, epsilon: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Returns ε and σ of pairs of types, each `[pair]`, from those of the types, `[pair, 2]`.

    The `rule` is geometric, arithmetic (Lorentz-Berthelot) or sixthpower (Waldman-Hagler).

    A root has no finite derivative at zero. There it gets the derivative 0, so that a type without
    a well cannot turn the gradients by other constants into NaN.
    """
    depth = _product(_root(epsilon, 2))
    if rule == "geometric":
        return depth, _product(_root(sigma, 2))
    if rule == "arithmetic":
        return depth, sigma.mean(1)
    sixth = (sigma**6).mean(1)
    return depth * _product(sigma) ** 3 / torch.where(sixth == 0, 1.0, sixth), _root(sixth, 6)


def _root(values: Tensor, degree: int) -> Tensor:
    zero = values == 0
    return torch.where(zero, 0.0, torch.where(zero, 1.0, values) ** (1 / degree))


def _product(both: Tensor) -> Tensor:
    return both[:, 0] * both[:, 1]  # The gradient of `prod` would wait for the device.
