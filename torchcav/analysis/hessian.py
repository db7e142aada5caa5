"""The infrared-active harmonic vibrations of a box, by the Lanczos method.

Positions are `[box, atom, 3]`, displacements are mass-weighted, and all is in atomic units. Only
Hessian-vector products are needed, so no Hessian is stored. The results have first derivatives in
the parameters of the potential and of the dipole.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.analysis.perturbation import eigenpairs
from torchcav.dynamics.backend import kernel_of
from torchcav.external.bound import bound_models
from torchcav.parameters import Slots, alias
from torchcav.units import WAVENUMBER

Values = Sequence[Tensor] | None  # tensors that stand in for the potential's parameters

_TETHER = 300 * WAVENUMBER  # the frequency of the spring that holds each atom in `relax`
_STEP = 0.005  # bohr, the largest move in a finite difference of forces
_RELAXATION = 20  # iterations, per ratio of the highest frequency to the tether's


class Hessian:
    """The mass-weighted Hessian of a potential, as an operator.

    Args:
        potential: maps positions to an energy. Its kernel is used wherever no graph is needed.
            If it holds a torch model that gives only forces, their differences are used there.
        masses: `[atom]`.
        highest: an estimate of the highest vibrational frequency.
    """

    def __init__(self, potential: nn.Module, masses: Tensor, highest: float) -> None:
        self._potential, self._weight = potential, masses.rsqrt()[:, None]
        self._kernel = kernel_of(potential)
        self._only_forces = not all(x.differentiable for x in bound_models(potential).values())
        self._highest = 1.3 * highest + _TETHER
        self.slots = Slots(potential, buffers=False)
        self.requires_grad = any(parameter.requires_grad for parameter in self.slots.tensors)

    def gradient(self, positions: Tensor, graph: bool = False, values: Values = None) -> Tensor:
        """Returns the mass-weighted gradient. With `graph`, it can be differentiated again."""
        if self._kernel and not graph:
            return -self._weight * self._kernel.forces(positions)
        with torch.enable_grad():
            place = positions if positions.requires_grad else positions.clone().requires_grad_()
            energy = self.slots.call(self._potential, place, values=values).sum()
            return self._weight * torch.autograd.grad(energy, place, create_graph=graph)[0]

    def times(
        self, positions: Tensor, vector: Tensor, graph: bool = False, values: Values = None
    ) -> Tensor:
        """Returns the product of the mass-weighted Hessian with `vector`."""
        if self._kernel and not graph:
            product = self._kernel.hessian_vector_product(positions, self._weight * vector)
            return self._weight * product
        if self._only_forces and not graph:
            move = self._weight * vector
            step = _STEP / move.abs().amax((-2, -1), keepdim=True).clamp(min=1e-100)
            ahead, behind = (self.gradient(positions + sign * step * move) for sign in (1, -1))
            return (ahead - behind) / (2 * step)
        with torch.enable_grad():
            place = positions if positions.requires_grad else positions.clone().requires_grad_()
            first = self.gradient(place, True, values)
            return self._weight * torch.autograd.grad(first, place, vector, create_graph=graph)[0]

    def relax(self, positions: Tensor) -> Tensor:
        """Minimizes the potential while a weak spring tethers each atom to its position.

        Bonds then find their rest length, on which their stiffness depends, while the liquid keeps
        its structure. The minimum is differentiable by the implicit function theorem: a change of
        the gradient moves it by the inverse Hessian times that change.
        """
        with torch.no_grad():
            move = self._minimize(lambda y: self.gradient(positions + self._weight * y), positions)
            relaxed = positions + self._weight * move
        if not (self.requires_grad and torch.is_grad_enabled()):
            return relaxed
        gradient = self.gradient(relaxed, graph=True)
        change = gradient - gradient.detach()
        change.register_hook(lambda g: self._minimize(lambda y: self.times(relaxed, y) - g, g))
        return relaxed - self._weight * change

    def lines(self, positions: Tensor, dipole: nn.Module, steps: int) -> tuple[Tensor, ...]:
        """Returns squared frequencies, strengths (dμ/dQ)² and residuals, each `[axis, box, line]`.

        The lines are the poles of the Lanczos approximation, after `steps` steps, to the
        susceptibility along each axis. A line stands for a group of normal modes, whose squared
        frequencies spread by its residual.
        """
        tracked = torch.is_grad_enabled() and (
            positions.requires_grad or any(p.requires_grad for p in dipole.parameters())
        )
        with torch.enable_grad():
            place = positions.expand(3, *positions.shape).clone().requires_grad_()
            along_axes = dipole(place).diagonal(dim1=0, dim2=-1).sum()
            charges = self._weight * torch.autograd.grad(along_axes, place, create_graph=tracked)[0]
        with torch.no_grad():
            basis, projected, rest = self._lanczos(place.detach(), charges.detach(), steps)
        if self.requires_grad and torch.is_grad_enabled():
            projected = _Projected.apply(self, basis, projected, place, *self.slots.tensors)
        squares, vectors = eigenpairs(projected)
        overlaps = basis.flatten(-2) @ charges.flatten(-2)[..., None]
        residuals = rest * vectors.detach()[..., -1, :].abs()
        return squares, (vectors.mT @ overlaps).squeeze(-1).square(), residuals

    def _minimize(self, gradient: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """Finds the displacement at which `gradient` balances the tethers, by Nesterov's method."""
        momentum = (self._highest - _TETHER) / (self._highest + _TETHER)
        last = ahead = torch.zeros_like(like)
        for _ in range(round(_RELAXATION * self._highest / _TETHER)):
            new = ahead - (gradient(ahead) + _TETHER**2 * ahead) / self._highest**2
            last, ahead = new, new + momentum * (new - last)
        return last

    def _lanczos(self, positions: Tensor, start: Tensor, steps: int) -> tuple[Tensor, ...]:
        """Runs the Lanczos iteration from `start`, with full reorthogonalization.

        Returns the basis `[..., vector, atom, 3]`, the Hessian in that basis, and the norm `[...,
        1]` of the last residual. If the Krylov space is exhausted early, the remaining vectors are
        zero.
        """
        steps = min(steps, 3 * start.shape[-2])
        basis = start.new_zeros(*start.shape[:-2], steps, 3 * start.shape[-2])
        products = torch.zeros_like(basis)
        vector = start.flatten(-2)
        for step in range(steps):
            before = vector.norm(dim=-1, keepdim=True)
            for _ in range(2):  # a single orthogonalization leaves rounding errors that grow
                vector = vector - (basis.mT @ (basis @ vector[..., None])).squeeze(-1)
            size = vector.norm(dim=-1, keepdim=True)
            basis[..., step, :] = torch.where(size > 1e-10 * before, vector / size, 0.0)
            vector = self.times(positions, basis[..., step, :].view_as(start)).flatten(-2)
            products[..., step, :] = vector
        projected = basis @ products.mT
        rest = (vector - (basis.mT @ projected[..., -1:]).squeeze(-1)).norm(dim=-1, keepdim=True)
        return basis.unflatten(-1, (-1, 3)), (projected + projected.mT) / 2, rest


class _Projected(torch.autograd.Function):
    """Gives derivatives to the Hessian that was projected onto a fixed Lanczos basis.

    The basis spans the response, so its own change does not count at first order. To save memory,
    the backward pass holds the graph of only one Hessian-vector product at a time.
    """

    @staticmethod
    def forward(ctx: Any, hessian: Hessian, basis: Tensor, value: Tensor, *inputs: Tensor) -> Any:
        ctx.hessian = hessian
        ctx.save_for_backward(basis, *inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        basis, positions, *parameters = ctx.saved_tensors
        values = [alias(parameter, history=False) for parameter in parameters]
        wanted = [value for value in values if value.requires_grad]
        partners = (gradient @ basis.flatten(-2)).view_as(basis)
        by_positions, totals = torch.zeros_like(positions), [torch.zeros_like(x) for x in wanted]
        for box in range(positions.shape[1]):
            place = positions[:, box].detach().requires_grad_()
            inputs, pairs = (place, *wanted), (x[:, box].unbind(1) for x in (basis, partners))
            for vector, partner in zip(*pairs, strict=True):
                product = ctx.hessian.times(place, vector, True, values)
                if product.requires_grad:
                    parts = torch.autograd.grad(product, inputs, partner, materialize_grads=True)
                    for total, part in zip((by_positions[:, box], *totals), parts, strict=True):
                        total += part
        by_parameters = [totals.pop(0) if x.requires_grad else None for x in values]
        return None, None, None, by_positions, *by_parameters
