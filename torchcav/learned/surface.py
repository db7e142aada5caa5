"""A trained network as a torch module that gives a box's dipole, energy or polarizability."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError, warn_of_accuracy
from torchcav.kernels.interface import Kernels
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.learned.autograd import differentiable
from torchcav.learned.description import Description, Output
from torchcav.learned.domain import excursions, measure
from torchcav.learned.structure import Structure
from torchcav.learned.table import Table, tabulate
from torchcav.learned.tensors import tensor_of
from torchcav.learned.translation import translate
from torchcav.molecules.chunks import in_chunks
from torchcav.parameters import Slots, derived, is_transformed
from torchcav.state import FARTHEST, check_positions

if TYPE_CHECKING:  # e3nn loads only when a network is needed
    from torchcav.learned.network import Network

# How many atoms are evaluated at once. On a CPU, the temporaries should stay in the cache.
_CHUNK_ATOMS = {"cpu": 1000}
_ACCELERATOR_CHUNK_ATOMS = 50_000
_MOST_ATOMS_KEPT = 50_000  # with more atoms, the backward pass recomputes each chunk


@dataclass(frozen=True, eq=False)
class Trained:
    """The content of the file of a trained surface.

    Attributes:
        name: the name or path that the user gave, for messages.
        content: the bytes of the file.
        description: the architecture, the training range and the reference energies.
        weights: the `state_dict` of the network.
        seen: a checksum of each frame that was used for training or validation.
    """

    name: str
    content: bytes
    description: Description
    weights: dict[str, Tensor]
    seen: Tensor

    def network(self) -> "Network":
        """Builds the network, in float64 on the CPU. Its parameters require no gradient."""
        from torchcav.learned.network import Network

        with torch.device("cpu"), torch.inference_mode(False):
            network = Network(self.description.architecture).requires_grad_(False)
        try:
            network.load_state_dict(self.weights)
        except RuntimeError as error:
            reason = " ".join(str(error).split()[6:40])
            raise InputError(
                f"the weights of {self.name} do not fit its description: {reason}"
            ) from None
        return network

    def require(self, output: Output) -> None:
        """Raises an `InputError` unless the surface has learned this quantity."""
        if output not in (outputs := self.description.architecture.outputs):
            learned = " and the ".join(outputs)
            raise InputError(f"{self.name} has learned the {learned}, and not the {output}")

    def check_elements(self, symbols: Iterable[str]) -> None:
        """Raises an `InputError` if any of these elements was lacking in the training."""
        elements = self.description.architecture.elements
        if unseen := sorted(set(symbols) - set(elements)):
            raise InputError(
                f"{self.name} never saw the element {', '.join(unseen)}. "
                f"It knows {', '.join(elements)}."
            )


class LearnedSurface(nn.Module):
    """A box's dipole, energy or polarizability, from a network. `tc.load_surface` makes one.

    It maps float64 positions `[..., atom, 3]` in bohr to a dipole `[..., 3]` in e·bohr, to an
    energy `[...]` in hartree, or to a polarizability `[..., 3, 3]` in bohr³. The network defines
    the result. The backend replaces it with a kernel that gives the same values, unless a weight
    needs a gradient.

    Attributes:
        network: the neural network. Its weights get gradients only after `requires_grad_()`.
        backend: the `Backend` that chooses between the network and its kernel.
        precision: the floating-point type of the network. Distances and sums over a box are always
            taken in float64.
    """

    element: Tensor
    basis: Tensor

    def __init__(
        self,
        trained: Trained,
        output: Output,
        structure: Structure,
        backend: Any,
        precision: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        trained.require(output)
        trained.check_elements(structure.symbols)
        self.name, self.output, self.domain = trained.name, output, trained.description.domain
        self.network, self.structure = trained.network(), structure
        self.precision, self.backend = precision, backend
        self.register_buffer("element", structure.elements(self.network.shape.elements), False)
        if output == "polarizability":
            self.register_buffer("basis", tensor_of(torch.eye(6).double()).flatten(1), False)
        energies = trained.description.atom_energies
        self._constant = sum(energies[n] for n in self.element.tolist()) * (output == "energy")
        self._warned: set[str] = set()
        self._compiled: tuple[Any, Tensor, SurfaceKernel] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_compiled": None}  # A kernel's memory cannot be copied.

    def forward(self, positions: Tensor) -> Tensor:
        """Evaluates the surface.

        Args:
            positions: float64 positions `[..., atom, 3]`, in bohr.

        Returns:
            The dipole `[..., 3]` in e·bohr, the energy `[...]` in hartree, or the polarizability
                `[..., 3, 3]` in bohr³.
        """
        check_positions(positions, len(self.element))
        boxes = positions.reshape(-1, *positions.shape[-2:])
        kernel, _ = self.backend.surface_kernel(self)
        if kernel:
            values = differentiable(kernel, self._fallback(), boxes)
        else:
            values = self._by_network(boxes) + self._constant
        if self.output == "polarizability":
            return (values @ self.basis).reshape(*positions.shape[:-2], 3, 3)
        return values.reshape(positions.shape[:-2] + (3,) * (self.output == "dipole"))

    def born_charges(self, positions: Tensor) -> Tensor:
        """Computes the Born effective charges, which are the derivatives of the dipole.

        Args:
            positions: float64 positions `[..., atom, 3]`, in bohr.

        Returns:
            The tensors ∂μ_a/∂r_b of all atoms, `[..., atom, a, b]`, in e.
        """
        if self.output != "dipole":
            kind = "an energy" if self.output == "energy" else "a polarizability"
            raise InputError(f"{kind} surface has no Born charges")
        if is_transformed():
            jacobian = torch.func.jacrev(lambda x: self(x).reshape(-1, 3).sum(0))
            return jacobian(positions).movedim(0, -2)
        tracked = any(x.requires_grad for x in (positions, *self.parameters()))
        create_graph = torch.is_grad_enabled() and tracked
        gradient = partial(torch.autograd.grad, retain_graph=True, create_graph=create_graph)
        with torch.inference_mode(False), torch.enable_grad():
            inputs = positions.clone().requires_grad_()
            totals = self(inputs).reshape(-1, 3).sum(0)
            return torch.stack([gradient(total, inputs)[0] for total in totals], -2)

    def warn_outside(
        self, positions: Tensor, report: Callable[[str], None] = warn_of_accuracy
    ) -> None:
        """Warns if the geometries leave the training range, once for each kind of excursion.

        Args:
            positions: positions `[..., atom, 3]`, in bohr.
            report: a function that takes the text of each warning.
        """
        boxes = positions.reshape(-1, *positions.shape[-2:])
        if positions.is_meta or not bool((boxes.abs() < FARTHEST).all()):
            return
        found = excursions(measure(self.structure, boxes, self.network.shape), self.domain)
        for key in sorted(found.keys() - self._warned):
            self._warned.add(key)
            report(f"{self.name} is outside its training range: {found[key]}.")

    @derived
    def _fallback(self) -> Callable[[Tensor], Tensor]:
        """Returns `_by_network` bound to the present weights, for use in a later backward pass."""
        return partial(Slots(self, buffers=False).call, self._by_network)

    def _by_network(self, boxes: Tensor) -> Tensor:
        budget = _CHUNK_ATOMS.get(boxes.device.type, _ACCELERATOR_CHUNK_ATOMS)
        if self.network.shape.size == "molecular":
            budget *= 4
        recompute = boxes.shape[:2].numel() > _MOST_ATOMS_KEPT
        return in_chunks(self, self._chunk, boxes, budget // len(self.element), recompute)

    def _chunk(self, boxes: Tensor) -> Tensor:
        graph = self.structure.graph(boxes, self.element, self.network.shape)
        by_molecule = graph._replace(frame=graph.molecule, frames=graph.molecules)
        values = self.network(by_molecule.cast(self.precision))[self.output].double()
        # A box that has blown up has no neighbour list, so its NaN must be passed on by hand.
        zero_or_nan = torch.where(boxes.abs() < FARTHEST, 0 * boxes, torch.nan).sum((1, 2))
        totals = values.unflatten(0, (len(boxes), -1)).sum(1)
        return totals + zero_or_nan.view(-1, *[1] * (totals.dim() - 1))

    def compiled(self, kernels: Kernels, with_table: bool) -> SurfaceKernel:
        """Returns the kernel for the present weights. It is kept, with its neighbour lists.

        `with_table` puts Chebyshev series in front of it, if the molecules allow that.
        """
        sources = *self.network.parameters(), *self.network.buffers(), self.structure.cell
        now = torch.cat([x.detach().flatten() for x in sources])
        with_table &= self.output != "polarizability"  # The series hold no tensor.
        key = kernels, with_table, self.precision
        kept = self._compiled
        if kept is None or kept[0] != key or not torch.equal(now, kept[1]):
            box = self.structure, self.element, self._constant
            tables = translate(self.network, self.output, *box, self.precision)
            kernel, trained = kernels.surface(tables), (self.structure, self.domain)
            if with_table and (series := tabulate(kernels, self.network, self.output, *trained)):
                kernel = Table(series, kernel)
            kept = self._compiled = key, now, kernel
        return kept[2]
