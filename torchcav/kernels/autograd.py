"""Makes a force-field kernel differentiable.

The backward pass of the kernel's energy is its force, and that of its force is its Hessian-vector
product. The kernel also gives the gradients of both by the tables of the pair terms, and autograd
carries those on to the parameters. Plain torch gives the gradients by bonded parameters, and all
gradients of forces or by parameters that must themselves be differentiable.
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
        bonded: for each parameter, whether a bonded term holds it.
        tables: the charges, repulsion, dispersion, site weights, own coefficients and constant of
            the kernel's `ForceFieldTables`, as differentiable functions of the parameters. It is
            empty if no parameter of a pair term needed a gradient when the kernel was built.
    """

    kernel: ForceFieldKernel
    plain: Callable[[Tensor, float, Sequence[Tensor], Sequence[bool]], Tensor]
    parameters: tuple[Tensor, ...]
    bonded: tuple[bool, ...]
    tables: tuple[Tensor, ...]

    def energy(self, positions: Tensor) -> Tensor:
        """Returns the energy [...] at positions [..., atom, 3]."""
        tracked = torch.is_grad_enabled()
        moves = tracked and positions.requires_grad
        energy = _Energy.apply(self, positions) if moves else self.kernel.energy(positions)
        if tracked and any(x.requires_grad for x in self.parameters):
            return energy + _ByParameters.apply(self, [positions], *self.parameters, *self.tables)
        return energy

    def forces(
        self,
        positions: Tensor,
        pair_weight: float,
        onto: Tensor | None,
        cached: Tensor | None = None,
    ) -> Tensor:
        """Returns the forces [..., atom, 3], plus the forces `onto` if they are given.

        If the result is already `cached`, the kernel is not run.
        """
        inputs = positions, *self.parameters, *self.tables
        return _Forces.apply(self, pair_weight, cached, onto, *inputs)


class _Energy(torch.autograd.Function):
    """The kernel's energy as a function of the positions. Its gradient is minus the force."""

    @staticmethod
    def forward(ctx: Any, owner: DifferentiableKernel, positions: Tensor) -> Tensor:
        energy, forces = owner.kernel.energy_and_forces(positions)
        ctx.owner = owner
        # Because the parameters are saved, torch objects if one changes before the backward pass.
        ctx.save_for_backward(forces, positions, *owner.parameters)
        return energy

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        forces, positions, *_ = ctx.saved_tensors
        if torch.is_grad_enabled():
            forces = ctx.owner.forces(positions, 1.0, None, forces)
        return None, -weight[..., None, None] * forces


class _ByParameters(torch.autograd.Function):
    """A zero that has the energy's gradient by the parameters.

    It is a node of its own, so that autograd skips it when only the forces are asked for. For the
    same reason, the positions are hidden from autograd in a list.
    """

    @staticmethod
    def forward(
        ctx: Any, owner: DifferentiableKernel, hidden: list[Tensor], *_inputs: Tensor
    ) -> Tensor:
        ctx.owner, (positions,) = owner, hidden
        ctx.save_for_backward(positions, *owner.parameters)
        return positions.new_zeros(positions.shape[:-2])

    @staticmethod
    def backward(ctx: Any, weight: Tensor) -> Any:
        wanted = False, *ctx.needs_input_grad[2:]
        found = _gradients(ctx.owner, 1.0, ctx.saved_tensors, wanted, weight, of_forces=False)
        return None, None, *found[1:]


class _Forces(torch.autograd.Function):
    """Carries out `DifferentiableKernel.forces`."""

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
        ctx.save_for_backward(inputs[0], *owner.parameters)
        if cached is not None:
            return cached.view_as(cached)
        forces = owner.kernel.forces(inputs[0], pair_weight)
        return forces if onto is None else forces.add_(onto)

    @staticmethod
    def backward(ctx: Any, vector: Tensor) -> Any:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[4:]
        found = _gradients(ctx.owner, ctx.pair_weight, inputs, wanted, vector, of_forces=True)
        return None, None, None, vector if ctx.needs_input_grad[3] else None, *found


def _gradients(
    owner: DifferentiableKernel,
    pair_weight: float,
    inputs: Sequence[Tensor],
    wanted: Sequence[bool],
    vector: Tensor,
    of_forces: bool,
) -> list[Tensor | None]:
    """Differentiates `vector` times the energy, or times the forces.

    The inputs are the positions and then the parameters. `wanted` and the result have an entry for
    each of them, and then for each of `owner.tables`. The gradient of the pair terms goes either to
    the tables or straight to the parameters.
    """
    by_tables: list[Tensor | None] = [None] * len(owner.tables)
    if torch.is_grad_enabled():
        return (
            _in_torch(owner, pair_weight, inputs, wanted[: len(inputs)], vector, of_forces)
            + by_tables
        )
    flags = wanted[1 : len(inputs)]
    if owner.tables:
        flags = [need and bonded for need, bonded in zip(flags, owner.bonded, strict=True)]
    in_torch = 0.0 if owner.tables else pair_weight
    found = _in_torch(owner, in_torch, inputs, [False, *flags], vector, of_forces)
    if owner.tables and pair_weight:
        positions, *tables = owner.kernel.table_gradients(inputs[0], vector, pair_weight, of_forces)
        found[0], by_tables = positions, [*tables, None if of_forces else vector.sum()]
    elif wanted[0]:
        found[0] = owner.kernel.hessian_vector_product(inputs[0], vector, pair_weight).neg_()
    return [x if need else None for x, need in zip(found + by_tables, wanted, strict=True)]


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
