"""Functions of the positions, such as an energy or a dipole, together with their gradients.

The gradient of a function with several values is taken as a vector-Jacobian product: that of the
sum of the values, each times a weight. The flag `graph` says whether the result must itself be
differentiable, as it must be for a gradient through a trajectory.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcav.errors import InputError
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.parameters import alias, is_transformed
from torchcav.state import check_positions

# Takes a weight for each value of a function, and returns the gradient by each of its inputs.
PullBack = Callable[[Tensor], Sequence[Tensor]]


def linearize(
    name: str, function: Callable[..., Tensor], *inputs: Tensor, graph: bool
) -> tuple[Tensor, PullBack]:
    """Returns the function's value, and the means to differentiate it by autograd."""
    if is_transformed():
        return torch.func.vjp(function, *inputs)[:2]
    with torch.enable_grad():
        # With aliases, each derivative is a partial one even if one input depends on another.
        copies = (x.clone() if x.is_inference() else x for x in inputs)
        variables = [alias(x, graph).requires_grad_() for x in copies]
        value = function(*variables)
    if not value.requires_grad:
        raise InputError(f"{name} must be differentiable by torch in its inputs")

    def pull_back(weights: Tensor) -> Sequence[Tensor]:
        options = {"create_graph": graph, "materialize_grads": True}
        return torch.autograd.grad(value, variables, weights, **options)

    return value if graph else value.detach(), pull_back


def checked(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Returns a module's result in float64. Refuses one that would broadcast to a wrong number."""
    if not isinstance(value, Tensor) or value.shape != shape:
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(f"{name} must return a tensor of shape {list(shape)}, got {found}")
    return value.double()


class BoxFunction:
    """Maps positions [..., atom, 3] to values [..., *shape], and takes gradients by autograd."""

    def __init__(self, name: str, function: Callable[[Tensor], Tensor], *shape: int) -> None:
        self.name, self._function, self._shape = name, function, shape

    def __call__(self, positions: Tensor) -> Tensor:
        return checked(self.name, self._function(positions), (*positions.shape[:-2], *self._shape))

    def linearize(self, positions: Tensor, graph: bool) -> tuple[Tensor, PullBack]:
        """Returns the values first, for a caller whose weights depend on them."""
        return linearize(self.name, self, positions, graph=graph)

    def gradient(
        self, positions: Tensor, weights: Tensor, graph: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Returns the gradient [..., atom, 3], and the values if they were found on the way."""
        values, pull_back = self.linearize(positions, graph)
        return pull_back(weights.expand_as(values))[0], values


class PointCharges(BoxFunction):
    """The dipole of fixed charges. Its gradient is the charges, so it needs no autograd."""

    def __init__(self, dipole: PointChargeDipole) -> None:
        super().__init__("dipole", dipole.forward, 3)
        self._forces, self.charges = dipole.forces, dipole.on_atoms

    def linearize(self, positions: Tensor, graph: bool) -> tuple[Tensor, PullBack]:
        return self._function(positions), lambda field: (self._forces(field),)

    def gradient(
        self, positions: Tensor, weights: Tensor, graph: bool
    ) -> tuple[Tensor, Tensor | None]:
        return self._forces(weights), None


class OnKernel(BoxFunction):
    """A learned surface whose kernel gives gradients directly, unless they need a graph.

    Attributes:
        engine: the name of the kernels to which `kernel` belongs.
    """

    def __init__(
        self,
        name: str,
        surface: Callable[[Tensor], Tensor],
        kernel: SurfaceKernel,
        engine: str,
        *shape: int,
    ) -> None:
        super().__init__(name, surface, *shape)
        self.kernel, self.engine = kernel, engine

    def linearize(self, positions: Tensor, graph: bool) -> tuple[Tensor, PullBack]:
        if graph:
            return super().linearize(positions, graph)
        return self(positions.detach()), lambda weights: self.gradient(positions, weights, graph)[
            :1
        ]

    def gradient(
        self, positions: Tensor, weights: Tensor, graph: bool
    ) -> tuple[Tensor, Tensor | None]:
        if graph:
            return super().gradient(positions, weights, graph)
        check_positions(positions, len(self.kernel.tables.molecules.element))
        boxes, shape = (
            positions.reshape(-1, *positions.shape[-2:]),
            positions.shape[:-2] + self._shape,
        )
        each = weights.expand(shape).reshape(len(boxes), self.kernel.tables.width)
        values, gradient = self.kernel(boxes, each)
        return gradient.view(positions.shape), values.view(shape)
