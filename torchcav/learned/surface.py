"""A trained network as the dipole or the potential of one kind of box."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError, warn_of_accuracy
from torchcav.kernels.interface import Kernels
from torchcav.learned.description import Description, Output
from torchcav.learned.domain import excursions, measure
from torchcav.learned.structure import Structure
from torchcav.learned.table import Table
from torchcav.molecules.chunks import in_chunks
from torchcav.parameters import Slots, derived, is_transformed
from torchcav.state import FARTHEST, check_positions

if TYPE_CHECKING:  # e3nn loads only when a network is needed
    from torchcav.learned.network import Network

# Atoms in a chunk of boxes: on a CPU, so few that its temporaries stay in the cache.
_CHUNK_ATOMS = {"cpu": 1000}
_ACCELERATOR_CHUNK_ATOMS = 50_000
_MOST_ATOMS_KEPT = 50_000  # beyond, the backward pass computes each chunk again


@dataclass(frozen=True, eq=False)
class Trained:
    """What a surface's file holds.

    Attributes:
        name: what the user called it.
        content: the file.
        seen: a checksum of each frame that had a part in its training.
    """

    name: str
    content: bytes
    description: Description
    weights: dict[str, Tensor]
    seen: Tensor

    def network(self) -> "Network":
        """A new one, in float64 on the CPU, with frozen parameters."""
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
        if output not in (outputs := self.description.architecture.outputs):
            raise InputError(f"{self.name} has learned the {outputs[0]}, and not the {output}")

    def admit(self, structure: Structure) -> None:
        known = self.description.architecture.elements
        if unseen := sorted(set(structure.symbols) - set(known)):
            raise InputError(
                f"{self.name} never saw the element {', '.join(unseen)}. "
                f"It knows {', '.join(known)}."
            )


class LearnedSurface(nn.Module):
    """Float64 positions [..., atom, 3] in bohr → dipole [..., 3] in e·bohr, or energy [...].

    The network defines the result. For a molecular model of triatomics, the backend may replace it
    with a table of Chebyshev series that gives the same values.

    Attributes:
        network: its parameters are frozen until a gradient is asked for.
        backend: a `torchcav.dynamics.backend.Backend`.
        precision: that of the network. Distances and sums over a box are taken in float64.
    """

    element: Tensor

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
        trained.admit(structure)
        self.name, self.output, self.domain = trained.name, output, trained.description.domain
        self.network, self.structure = trained.network(), structure
        self.precision, self.backend = precision, backend
        self.register_buffer("element", structure.elements(self.network.shape.elements), False)
        energies = trained.description.atom_energies
        self._constant = sum(energies[n] for n in self.element.tolist()) * (output == "energy")
        self._warned: set[str] = set()
        self._tabulated: tuple[Tensor, Table | None] | None = None

    def forward(self, positions: Tensor) -> Tensor:
        check_positions(positions, len(self.element))
        boxes = positions.reshape(-1, *positions.shape[-2:])
        table, _ = self.backend.table(self)
        values = table(boxes, self._held_plain()) if table else self._plain(boxes)
        return values.reshape(positions.shape[:-2] + values.shape[1:]) + self._constant

    def born_charges(self, positions: Tensor) -> Tensor:
        """[..., atom, a, b] = ∂μ_a/∂r_b, in e."""
        if self.output != "dipole":
            raise InputError("an energy surface has no Born charges")
        if is_transformed():
            return torch.func.jacrev(lambda x: self(x).reshape(-1, 3).sum(0))(positions).movedim(
                0, -2
            )
        tracked = torch.is_grad_enabled() and (
            positions.requires_grad or any(p.requires_grad for p in self.parameters())
        )
        slope = partial(torch.autograd.grad, retain_graph=True, create_graph=tracked)
        with torch.inference_mode(False), torch.enable_grad():
            place = positions.clone().requires_grad_()
            totals = self(place).reshape(-1, 3).sum(0)
            return torch.stack([slope(total, place)[0] for total in totals], -2)

    def warn_outside(
        self, positions: Tensor, report: Callable[[str], None] = warn_of_accuracy
    ) -> None:
        """Reports each way in which positions leave the training range, the first time it does."""
        boxes = positions.reshape(-1, *positions.shape[-2:])
        if positions.is_meta or not bool((boxes.abs() < FARTHEST).all()):
            return
        found = excursions(measure(self.structure, boxes, self.network.shape), self.domain)
        for key in sorted(found.keys() - self._warned):
            self._warned.add(key)
            report(f"{self.name} is outside its training range: {found[key]}.")

    @derived
    def _held_plain(self) -> Callable[[Tensor], Tensor]:
        return partial(Slots(self, buffers=False).call, self._plain)

    def _plain(self, boxes: Tensor) -> Tensor:
        budget = _CHUNK_ATOMS.get(boxes.device.type, _ACCELERATOR_CHUNK_ATOMS)
        if self.network.shape.size == "molecular":
            budget *= 4
        again = boxes.shape[:2].numel() > _MOST_ATOMS_KEPT
        return in_chunks(self, self._chunk, boxes, budget // len(self.element), again)

    def _chunk(self, boxes: Tensor) -> Tensor:
        graph = self.structure.graph(boxes, self.element, self.network.shape)
        by_molecule = graph._replace(frame=graph.molecule, frames=graph.molecules)
        values = self.network(by_molecule.cast(self.precision))[self.output].double()
        # An atom that is nowhere has no neighbours, so its NaN would not reach the result.
        poison = torch.where(boxes.abs() < FARTHEST, 0 * boxes, torch.nan).sum((1, 2))
        totals = values.unflatten(0, (len(boxes), -1)).sum(1)
        return totals + poison.view(-1, *[1] * (totals.dim() - 1))

    def tabulated(self, kernels: Kernels) -> Table | None:
        """Returns the table for the present weights, or None if the molecules do not allow one."""
        network = self.network
        now = torch.cat([x.detach().flatten() for x in (*network.parameters(), *network.buffers())])
        if self._tabulated is None or not torch.equal(now, self._tabulated[0]):
            table = Table.of(kernels, network, self.output, self.structure, self.domain)
            self._tabulated = now, table
        return self._tabulated[1]
