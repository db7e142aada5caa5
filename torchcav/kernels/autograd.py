"""Makes a force-field kernel differentiable.

The backward pass of the kernel's energy is its force, and that of its force is its Hessian-vector
product. Derivatives by parameters, and all derivatives of third order, come from plain torch.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcav.kernels.interface import ForceFieldKernel
from torchcav.parameters import alias

_PAIRS_IN_CHUNK = 100_000


class DifferentiableKernel(NamedTuple):
    """A force-field kernel, together with what autograd needs to differentiate it.

    Attributes:
        kernel: computes the energy, the forces and Hessian-vector products.
        plain: computes the same energy in plain torch. It takes positions, the pair weight, values
            for the parameters, and a flag for each parameter. It may leave out the terms that hold
            no flagged parameter.
        parameters: the force field's parameters from which the kernel was built.
    """

    kernel: ForceFieldKernel
    plain: Callable[[Tensor, float, Sequence[Tensor], Sequence[bool]], Tensor]
    parameters: tuple[Tensor, ...]

    def energy(self, positions: Tensor) -> Tensor:
        """Returns the energy [...] at positions [..., atom, 3]."""
        inputs = positions, *self.parameters
        if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
            return _Energy.apply(self, *inputs)
        return self.kernel.energy(positions)

    def forces(self, positions: Tensor, pair_weight: float, onto: Tensor | None) -> Tensor:
        """Returns the forces [..., atom, 3], plus the forces `onto` if they are given."""
        return _Forces.apply(self, pair_weight, None, onto, positions, *self.parameters)


class _Energy(torch.autograd.Function):
    """The kernel's energy. Its gradient by the positions is minus the kernel's force."""

    @staticmethod
    def forward(ctx: Any, owner: DifferentiableKernel, *inputs: Tensor) -> Tensor:
        energy, forces = owner.kernel.energy_and_forces(inputs[0])
        ctx.owner = owner
        # Because the parameters are saved, torch objects if one changes before the backward pass.
        ctx.save_for_backward(forces, *inputs)
        return energy

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        forces, *inputs = ctx.saved_tensors
        if torch.is_grad_enabled():
            forces = _Forces.apply(ctx.owner, 1.0, forces, None, *inputs)
        wanted = False, *ctx.needs_input_grad[2:]
        by_parameters = _in_torch(ctx.owner, 1.0, inputs, wanted, weight, of_forces=False)[1:]
        return None, -weight[..., None, None] * forces, *by_parameters


class _Forces(torch.autograd.Function):
    """The kernel's forces plus `onto`. If they are already `cached`, the kernel is not run."""

    @staticmethod
    def forward(
        ctx: Any,
        owner: DifferentiableKernel,
        pair_weight: float,
        cached: Tensor | None,
        onto: Tensor | None,
        *inputs: Tensor,
    ) -> Tensor:
        ctx.owner, ctx.pair_weight = owner, pair_weight
        ctx.save_for_backward(*inputs)
        if cached is not None:
            return cached.view_as(cached)
        forces = owner.kernel.forces(inputs[0], pair_weight)
        return forces if onto is None else forces.add_(onto)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, list(ctx.needs_input_grad[4:])
        by_kernel = wanted[0] and not torch.is_grad_enabled()
        wanted[0] = wanted[0] and not by_kernel
        found = _in_torch(ctx.owner, ctx.pair_weight, inputs, wanted, vector, of_forces=True)
        if by_kernel:
            product = ctx.owner.kernel.hessian_vector_product(inputs[0], vector, ctx.pair_weight)
            found[0] = product.neg_()
        return None, None, None, vector if ctx.needs_input_grad[3] else None, *found


def _in_torch(
    owner: DifferentiableKernel,
    pair_weight: float,
    inputs: Sequence[Tensor],
    wanted: Sequence[bool],
    vector: Tensor,
    of_forces: bool,
) -> list[Tensor | None]:
    """Differentiates `vector` times the energy, or times the forces, in plain torch.

    The inputs are the positions and then the parameters. The result has a gradient for each input
    that is `wanted`, and None for the others. Boxes are taken a chunk at a time.
    """
    if not any(wanted):
        return [None] * len(inputs)
    higher, positions = torch.is_grad_enabled(), inputs[0]
    per_chunk = max(1, _PAIRS_IN_CHUNK // positions.shape[-2] ** 2)
    flags = [wanted[0] or each for each in wanted[1:]]
    columns: list[list[Tensor]] = [[] for _ in inputs]
    with torch.enable_grad():
        # With aliases, a derivative is a partial one even where positions depend on a parameter.
        own = [alias(x, higher) for x in inputs]
        own[0].requires_grad_()
        boxes = own[0].reshape(-1, *positions.shape[-2:])
        vectors = vector.reshape(boxes.shape if of_forces else len(boxes))
        for chunk, part in zip(boxes.split(per_chunk), vectors.split(per_chunk), strict=True):
            value = owner.plain(chunk, pair_weight, own[1:], flags)
            if of_forces:
                (value,) = torch.autograd.grad(-value.sum(), chunk, create_graph=True)
            variables = [x for x, need in zip((chunk, *own[1:]), wanted, strict=True) if need]
            options = {"retain_graph": True, "create_graph": higher, "materialize_grads": True}
            found = iter(torch.autograd.grad(value, variables, part, **options))
            for column, need in zip(columns, wanted, strict=True):
                column += [next(found)] if need else []
    by_positions = torch.cat(columns[0]).reshape(positions.shape) if wanted[0] else None
    return [by_positions, *(torch.stack(parts).sum(0) if parts else None for parts in columns[1:])]
