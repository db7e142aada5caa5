"""The terms of the molecules' potential energy. Each one finds its forces in its own way."""

from collections.abc import Callable
from typing import Protocol

from torch import Tensor

from torchcav.dynamics.forces.functions import BoxFunction
from torchcav.kernels.autograd import DifferentiableKernel


class Term(Protocol):
    """One part of the potential, for positions [..., atom, 3].

    Attributes:
        has_pairs: whether it holds Lennard-Jones or Coulomb forces. In multiple time stepping,
            those are multiplied by the pair weight.
    """

    has_pairs: bool

    @property
    def energy(self) -> Callable[[Tensor], Tensor]:
        """Maps the positions to the energy of each box, [...]."""

    def add_forces(
        self, positions: Tensor, pair_weight: float, graph: bool, onto: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """Returns `onto` plus its forces, and its energy if that was found on the way.

        Args:
            graph: whether the results must be differentiable.
            onto: the sum of other forces. None stands for zero, in the result too.
        """


class TorchTerm:
    """A term whose forces are minus the gradient of a function."""

    def __init__(self, energy: BoxFunction, has_pairs: bool = False) -> None:
        self.energy, self.has_pairs = energy, has_pairs

    def add_forces(
        self, positions: Tensor, pair_weight: float, graph: bool, onto: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        weight = pair_weight if self.has_pairs else 1.0
        if not weight:
            return onto, None
        forces, energy = self.energy.gradient(positions, positions.new_full((), -weight), graph)
        return forces if onto is None else forces + onto, energy


class KernelTerm:
    """The terms of a force field that one kernel computes together."""

    has_pairs = True

    def __init__(self, differentiable: DifferentiableKernel) -> None:
        self._differentiable, self.kernel = differentiable, differentiable.kernel
        self.energy = differentiable.energy

    def add_forces(
        self, positions: Tensor, pair_weight: float, graph: bool, onto: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        return self._differentiable.forces(positions, pair_weight, onto), None
