"""Puts a kernel behind autograd.

The backward pass of its energy is its force, and that of its force is its Hessian-vector product.
Derivatives by parameters, and all of third order, come from the plain torch terms.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcav.kernels.interface import Kernel
from torchcav.parameters import alias

_PAIRS_IN_CHUNK = 100_000


class Operator(NamedTuple):
    """A kernel, with the parameters from which it was built.

    Attributes:
        plain: positions, values for the parameters, and which of them matter → the energy of at
            least the terms that hold those, in plain torch.
        pair_weight: on the forces of Lennard-Jones and Coulomb, in `plain` too.
    """

    kernel: Kernel
    plain: Callable[[Tensor, Sequence[Tensor], Sequence[bool]], Tensor]
    parameters: tuple[Tensor, ...]
    pair_weight: float

    def energy(self, positions: Tensor) -> Tensor:
        """[...] at positions [..., atom, 3]. For a weight of 1, and no free parameter."""
        return _Energy.apply(self, positions)

    def forces(self, positions: Tensor, other: Tensor | None) -> Tensor:
        """[..., atom, 3], with `other` added."""
        return _Forces.apply(self, None, other, positions, *self.parameters)


class _Energy(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, operator: Operator, positions: Tensor) -> Tensor:
        energy, forces = operator.kernel.energy_and_forces(positions)
        ctx.operator = operator
        # Saved, the parameters make torch object if one is changed before the backward pass.
        ctx.save_for_backward(forces, positions, *operator.parameters)
        return energy

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        forces, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            forces = _Forces.apply(ctx.operator, forces, None, *inputs)
        return None, -weight[..., None, None] * forces


class _Forces(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, operator: Operator, known: Tensor | None, other: Tensor | None, *inputs: Tensor
    ) -> Tensor:
        ctx.operator = operator
        ctx.save_for_backward(*inputs)
        if known is not None:
            return known.view_as(known)
        return operator.kernel.forces(inputs[0], other, operator.pair_weight)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, list(ctx.needs_input_grad[3:])
        by_kernel = wanted[0] and not torch.is_grad_enabled()
        wanted[0] = wanted[0] and not by_kernel
        products: list[Tensor | None] = [None] * len(inputs)
        if any(wanted):
            products = _plain_products(ctx.operator, inputs, wanted, vector)
        if by_kernel:
            products[0] = ctx.operator.kernel.force_slope(
                inputs[0], vector, ctx.operator.pair_weight
            )
        return None, None, vector if ctx.needs_input_grad[2] else None, *products


def _plain_products(
    operator: Operator, inputs: Sequence[Tensor], wanted: Sequence[bool], vector: Tensor
) -> list[Tensor | None]:
    """The derivatives of force · vector by the wanted inputs, a chunk of boxes at a time."""
    higher, positions = torch.is_grad_enabled(), inputs[0]
    per_chunk = max(1, _PAIRS_IN_CHUNK // positions.shape[-2] ** 2)
    matter = [wanted[0] or each for each in wanted[1:]]
    columns: list[list[Tensor]] = [[] for _ in inputs]
    with torch.enable_grad():
        # Aliases, so that a derivative is partial even where positions depend on a parameter.
        own = [alias(x, higher) for x in inputs]
        own[0].requires_grad_()
        chunks = (x.reshape(-1, *x.shape[-2:]).split(per_chunk) for x in (own[0], vector))
        for chunk, direction in zip(*chunks, strict=True):
            energy = operator.plain(chunk, own[1:], matter).sum()
            (slope,) = torch.autograd.grad(energy, chunk, create_graph=True)
            variables = [x for x, need in zip((chunk, *own[1:]), wanted, strict=True) if need]
            options = {"retain_graph": True, "create_graph": higher, "materialize_grads": True}
            found = iter(torch.autograd.grad(slope, variables, -direction, **options))
            for column, need in zip(columns, wanted, strict=True):
                column += [next(found)] if need else []
    by_positions = torch.cat(columns[0]).reshape(positions.shape) if wanted[0] else None
    return [by_positions, *(torch.stack(parts).sum(0) if parts else None for parts in columns[1:])]
