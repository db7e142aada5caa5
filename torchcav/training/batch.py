"""Turns frames into batches for a network, and computes its predictions for their labels."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcav.learned.description import Description
from torchcav.learned.graph import Graph
from torchcav.learned.network import Network
from torchcav.training.frames import Frame, compositions

ATOMS_IN_BATCH = 800
_OF_ATOMS = {"born", "forces"}  # These are derivatives. All other labels belong to a whole frame.


class Batch(NamedTuple):
    """Some frames as the input of a network, with their labels in atomic units.

    Attributes:
        graph: the atoms of all frames.
        labels: for each label, the concatenated values of those frames that have it.
        rows: for each label, the frame or the atom of the graph to which each value belongs.
    """

    graph: Graph
    labels: dict[str, Tensor]
    rows: dict[str, Tensor]

    @classmethod
    def of(cls, frame: Frame, description: Description, precision: torch.dtype) -> "Batch":
        """Makes a batch of one frame.

        The reference energies of the atoms are subtracted before the cast to `precision`, because
        float32 would round away the small changes of a total energy.
        """
        labels = dict(frame.labels)
        if "energy" in labels:
            labels["energy"] = labels["energy"] - _atom_energy([frame], description)
        labels = {name: values.to(precision) for name, values in labels.items()}
        rows = {name: torch.arange(len(values)) for name, values in labels.items()}
        structure, shape = frame.structure, description.architecture
        graph = structure.graph(frame.positions[None], structure.elements(shape.elements), shape)
        return cls(graph.cast(precision), labels, rows)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        """Concatenates batches into one."""
        labels: dict[str, list[Tensor]] = {}
        rows: dict[str, list[Tensor]] = {}
        frames = atoms = 0
        for batch in batches:
            for name, values in batch.labels.items():
                first = frames if name not in _OF_ATOMS else atoms
                labels.setdefault(name, []).append(values)
                rows.setdefault(name, []).append(batch.rows[name] + first)
            frames, atoms = frames + batch.graph.frames, atoms + len(batch.graph.element)
        parts = ({name: torch.cat(x) for name, x in table.items()} for table in (labels, rows))
        return cls(Graph.joined([batch.graph for batch in batches]), *parts)

    def bytes(self) -> int:
        """Returns the memory that its tensors take."""
        parts = *self.graph, *self.labels.values(), *self.rows.values()
        return sum(part.nbytes for part in parts if isinstance(part, Tensor))

    def predict(self, network: Network) -> dict[str, Tensor]:
        """Predicts the values of `labels`, in the same shapes.

        Born charges and forces are derivatives of the network's outputs. Unless gradients are
        switched off, the predictions can be differentiated with respect to the weights.
        """
        create_graph = torch.is_grad_enabled()
        gradient = partial(torch.autograd.grad, retain_graph=True, create_graph=create_graph)
        if not self.labels.keys() & _OF_ATOMS:
            found: dict[str, Tensor] = network(self.graph)
        else:
            with torch.enable_grad():
                shift = torch.zeros_like(self.graph.offset).requires_grad_()
                found = network(self.graph.moved(shift))
                if "born" in self.labels:
                    totals = found["dipole"].sum(0)
                    found["born"] = torch.stack([gradient(x, shift)[0] for x in totals], 1)
                if "forces" in self.labels:
                    found["forces"] = -gradient(found["energy"].sum(), shift)[0]
        if (parts := found.get("polarizability")) is not None:
            found |= {"isotropic": parts[:, 0], "anisotropic": parts[:, 1:]}
        return {name: found[name][rows] for name, rows in self.rows.items()}


def _atom_energy(frames: Sequence[Frame], description: Description) -> Tensor:
    """Adds up the reference energies of the atoms of each frame, `[frame]`, in hartree."""
    counts = compositions(frames, description.architecture.elements)
    return counts @ counts.new_tensor(description.atom_energies)


def groups(frames: Sequence[Frame]) -> Iterator[slice]:
    """Divides the frames into consecutive groups of about `ATOMS_IN_BATCH` atoms."""
    start = atoms = 0
    for stop, frame in enumerate(frames, 1):
        atoms += len(frame.positions)
        if atoms >= ATOMS_IN_BATCH or stop == len(frames):
            yield slice(start, stop)
            start, atoms = stop, 0


@torch.no_grad()
def predictions(
    network: Network, description: Description, frames: Sequence[Frame]
) -> dict[str, Tensor]:
    """Predicts each label for the frames that have it, concatenated, in float64 on the CPU."""
    parts: dict[str, list[Tensor]] = {}
    for group in groups(frames):
        batch = Batch.joined([Batch.of(f, description, torch.float64) for f in frames[group]])
        for name, values in batch.predict(network).items():
            parts.setdefault(name, []).append(values)
    found = {name: torch.cat(values) for name, values in parts.items()}
    if "energy" in found:
        found["energy"] += _atom_energy([f for f in frames if "energy" in f.labels], description)
    return found
