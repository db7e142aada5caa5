"""The harmonic vibrations that a dipole sees, from products with the Hessian.

Positions are [box, atom, 3], displacements are mass-weighted, and all is in atomic units. No
Hessian is stored. Results have first derivatives in the parameters of both modules.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.analysis.perturbation import eigenpairs
from torchcav.dynamics.backend import kernel_of
from torchcav.parameters import Slots, alias
from torchcav.units import WAVENUMBER

Values = Sequence[Tensor] | None  # in place of the potential's parameters

# Every atom is tied to its place by a spring of this frequency while the box relaxes. So bonds
# find their rest length, on which their stiffness depends, and the liquid keeps its structure.
_TETHER = 300 * WAVENUMBER
_RELAXATION = 20  # the iterations, over the ratio of the highest frequency to the tether's


class Hessian:
    """The second derivatives of a potential.

    Args:
        masses: [atom].
        highest: an estimate of the highest frequency.
    """

    def __init__(self, potential: nn.Module, masses: Tensor, highest: float) -> None:
        self._potential, self._weight = potential, masses.rsqrt()[:, None]
        self._kernel = kernel_of(potential)
        self._highest = 1.3 * highest + _TETHER
        self.slots = Slots(potential, buffers=False)
        self.free = any(parameter.requires_grad for parameter in self.slots.tensors)

    def slope(self, positions: Tensor, graph: bool = False, values: Values = None) -> Tensor:
        """The mass-weighted gradient. With `graph`, it can be differentiated again."""
        if self._kernel and not graph:
            return -self._weight * self._kernel.forces(positions)
        with torch.enable_grad():
            place = positions if positions.requires_grad else positions.clone().requires_grad_()
            energy = self.slots.call(self._potential, place, values=values).sum()
            return self._weight * torch.autograd.grad(energy, place, create_graph=graph)[0]

    def times(
        self, positions: Tensor, vector: Tensor, graph: bool = False, values: Values = None
    ) -> Tensor:
        """The mass-weighted Hessian times `vector`."""
        if self._kernel and not graph:
            return self._weight * self._kernel.hessian_vector_product(
                positions, self._weight * vector
            )
        with torch.enable_grad():
            place = positions if positions.requires_grad else positions.clone().requires_grad_()
            slope = self.slope(place, True, values)
            return self._weight * torch.autograd.grad(slope, place, vector, create_graph=graph)[0]

    def relax(self, positions: Tensor) -> Tensor:
        """The minimum of the potential plus the tethers. It moves with the parameters."""
        with torch.no_grad():
            move = self._solve(lambda y: self.slope(positions + self._weight * y), positions)
            relaxed = positions + self._weight * move
        if not (self.free and torch.is_grad_enabled()):
            return relaxed
        # The implicit function theorem: a change of the slope moves the minimum by its product
        # with the inverse Hessian, which the backward pass applies.
        slope = self.slope(relaxed, graph=True)
        change = slope - slope.detach()
        change.register_hook(lambda g: self._solve(lambda y: self.times(relaxed, y) - g, g))
        return relaxed - self._weight * change

    def lines(
        self, positions: Tensor, dipole: nn.Module, steps: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Squared frequencies, strengths (dμ/dQ)² and residuals, each [dipole's axis, box, line].

        They are the poles of Lanczos's approximation to the susceptibility along each axis, after
        `steps` steps. A line stands for modes whose squared frequencies spread by its residual.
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
        if self.free and torch.is_grad_enabled():
            projected = _Projected.apply(self, basis, projected, place, *self.slots.tensors)
        squares, vectors = eigenpairs(projected)
        overlaps = basis.flatten(-2) @ charges.flatten(-2)[..., None]
        residuals = rest * vectors.detach()[..., -1, :].abs()
        return squares, (vectors.mT @ overlaps).squeeze(-1).square(), residuals

    def _solve(self, slope: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        """The displacement at which `slope` and the tethers balance, by Nesterov's descent."""
        inertia = (self._highest - _TETHER) / (self._highest + _TETHER)
        last = ahead = torch.zeros_like(like)
        for _ in range(round(_RELAXATION * self._highest / _TETHER)):
            new = ahead - (slope(ahead) + _TETHER**2 * ahead) / self._highest**2
            last, ahead = new, new + inertia * (new - last)
        return last

    def _lanczos(
        self, positions: Tensor, start: Tensor, steps: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A basis [..., vector, atom, 3], the Hessian in it, and the norm [..., 1] that leaves it.

        Spare vectors are zero.
        """
        steps = min(steps, 3 * start.shape[-2])
        basis = start.new_zeros(*start.shape[:-2], steps, 3 * start.shape[-2])
        products = torch.zeros_like(basis)
        vector = start.flatten(-2)
        for step in range(steps):
            before = vector.norm(dim=-1, keepdim=True)
            for _ in range(2):  # once leaves rounding errors that grow
                vector = vector - (basis.mT @ (basis @ vector[..., None])).squeeze(-1)
            size = vector.norm(dim=-1, keepdim=True)
            basis[..., step, :] = torch.where(size > 1e-10 * before, vector / size, 0.0)
            vector = self.times(positions, basis[..., step, :].view_as(start)).flatten(-2)
            products[..., step, :] = vector
        projected = basis @ products.mT
        rest = (vector - (basis.mT @ projected[..., -1:]).squeeze(-1)).norm(dim=-1, keepdim=True)
        return basis.unflatten(-1, (-1, 3)), (projected + projected.mT) / 2, rest


class _Projected(torch.autograd.Function):
    """The Hessian in a fixed basis. Its backward pass holds the graph of one product at a time.

    The Lanczos basis spans the response, so its own change does not count at first order.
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
        free = [value for value in values if value.requires_grad]
        partners = (gradient @ basis.flatten(-2)).view_as(basis)
        totals = [torch.zeros_like(each) for each in (positions, *free)]
        for box in range(positions.shape[1]):
            place = positions[:, box].detach().requires_grad_()
            for pair in zip(basis[:, box].unbind(1), partners[:, box].unbind(1), strict=True):
                product = ctx.hessian.times(place, pair[0], True, values)
                if product.requires_grad:
                    parts = torch.autograd.grad(
                        product, (place, *free), pair[1], materialize_grads=True
                    )
                    for total, part in zip((totals[0][:, box], *totals[1:]), parts, strict=True):
                        total += part
        found = iter(totals)
        by_positions = next(found)
        return (
            None,
            None,
            None,
            by_positions,
            *(next(found) if x.requires_grad else None for x in values),
        )
