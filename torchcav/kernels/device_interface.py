"""What the kernels of an accelerator offer besides: many steps in one call, baths included.

On a GPU, a return to Python between two steps costs more than the step. All values are in atomic
units. The coordinates of atoms and of photons are both [replica, bead, row, column]: a row is a box
with a column for each coordinate of its atoms, or a mode with one for each polarization.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcav.kernels.interface import ByProducts, StepInputs
from torchcav.state import State

MOST_STEPS = 100  # in one call of `LoopKernel.advance`


class SparseMatrix(NamedTuple):
    """A matrix [input, output], as a list of its entries. The tensors are on the CPU."""

    inputs: Tensor  # [entry]
    outputs: Tensor  # [entry]
    values: Tensor  # [replica or 1, entry]
    shape: tuple[int, int]

    @classmethod
    def of(cls, dense: Tensor) -> "SparseMatrix":
        """Lists the entries of `dense` [replica or 1, input, output] that are not zero."""
        dense = dense.detach().cpu()
        inputs, outputs = (dense != 0).any(0).nonzero().unbind(1)
        return cls(inputs, outputs, dense[:, inputs, outputs], (dense.shape[1], dense.shape[2]))

    @classmethod
    def of_sums(cls, outputs: Tensor, weights: Tensor | None = None) -> "SparseMatrix":
        """Returns the matrix that adds input n, times its weight, to the output `outputs[n]`."""
        ones = outputs.new_ones(1, len(outputs), dtype=torch.float64)
        values = ones if weights is None else weights.detach().cpu().reshape(-1, len(outputs))
        inputs = torch.arange(len(outputs), device="cpu")
        return cls(inputs, outputs, values, (len(outputs), int(outputs.max()) + 1))

    def transposed(self) -> "SparseMatrix":
        return SparseMatrix(self.outputs, self.inputs, self.values, (self.shape[1], self.shape[0]))


class Influences(NamedTuple):
    """What acts on the atoms, or on the photons, from outside.

    Attributes:
        damping: for a Langevin bath, the factors on a momentum and on the noise in one step. They
            broadcast to the coordinates, with the ring polymer's normal modes in place of beads.
        patterns: where the drives act, [signal, row, axis]. For the atoms, this is an electric
            field at each of this rank's boxes.
    """

    damping: tuple[Tensor, Tensor] | None
    patterns: Tensor | None


class LoopInputs(NamedTuple):
    """The system that a `LoopKernel` moves, with its baths and drives.

    Attributes:
        ring: [4, bead, bead]. The first matrix transforms to the ring polymer's normal modes. The
            others are cos ωt, sin(ωt)/ω and −ω sin ωt of the free ring, over one step.
        seed, copies: select the noise, as in `torchcav.noise.normal`. The replicas form `copies`
            groups that all get the same.
        with_gains: whether heat and work are added up.
    """

    system: StepInputs
    ring: Tensor
    seed: int
    copies: int
    atoms: Influences
    photons: Influences
    with_gains: bool


class Stretch(NamedTuple):
    """The result of some steps. All tensors are new, and the caller's own.

    Attributes:
        tensors: the four tensors of the state.
        found: the energies and the dipoles of that state.
        heat, work: for the atoms of each box, [replica, bead, box], and for the photons,
            [replica, bead]. None stands for no change.
    """

    tensors: Sequence[Tensor]
    found: ByProducts
    heat: tuple[Tensor | None, Tensor | None]
    work: tuple[Tensor | None, Tensor | None]


class LoopKernel(Protocol):
    """Keeps a state and its forces on the device, and moves it on without waiting."""

    def start(self, state: State, step: int, pair_weight: float) -> None:
        """Takes a copy of the state, whose clock stands at `step`, and computes its forces."""

    def advance(self, pair_weights: tuple[float, ...], signals: Sequence[Tensor | None]) -> Stretch:
        """Makes one step for each pair weight, which is that at the end of the step.

        Args:
            signals: for the atoms and for the photons, the drives' signals [steps + 1, signal].
        """


class DeviceKernels(Protocol):
    """The further members of the `Kernels` of an accelerator."""

    NAME: str

    def loop(self, inputs: LoopInputs, state: State) -> LoopKernel:
        """Returns the fused steps for states of this shape."""

    def computes_cavity(self, cavity: torch.nn.Module) -> bool:
        """Whether the fused steps find this cavity's forces by themselves, and not from torch."""
