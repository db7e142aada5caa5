"""Frames as a network takes them, and its predictions for their labels."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchcav.learned.description import Architecture, Description
from torchcav.learned.graph import Graph
from torchcav.learned.network import Network
from torchcav.training.frames import Frame, compositions

ATOMS_IN_BATCH = 800


class Batch(NamedTuple):
    """A graph, the labels of those frames that have them, and the rows to which each belongs."""

    graph: Graph
    labels: dict[str, Tensor]
    rows: dict[str, Tensor]

    @classmethod
    def of(cls, frame: Frame, description: Description, precision: torch.dtype) -> "Batch":
        """The atoms' own energies are taken off first, since float32 could not hold them."""
        labels = dict(frame.labels)
        if "energy" in labels:
            labels["energy"] = labels["energy"] - _atom_energy([frame], description)
        labels = {name: values.to(precision) for name, values in labels.items()}
        rows = {name: torch.arange(len(values)) for name, values in labels.items()}
        return cls(_graph(frame, description.architecture).cast(precision), labels, rows)

    @classmethod
    def joined(cls, batches: Sequence["Batch"]) -> "Batch":
        labels: dict[str, list[Tensor]] = {}
        rows: dict[str, list[Tensor]] = {}
        frames = atoms = 0
        for batch in batches:
            for name, values in batch.labels.items():
                first = frames if name in ("dipole", "energy") else atoms
                labels.setdefault(name, []).append(values)
                rows.setdefault(name, []).append(batch.rows[name] + first)
            frames, atoms = frames + batch.graph.frames, atoms + len(batch.graph.element)
        parts = ({name: torch.cat(x) for name, x in table.items()} for table in (labels, rows))
        return cls(Graph.joined([batch.graph for batch in batches]), *parts)

    def predict(self, network: Network) -> dict[str, Tensor]:
        """Shaped as `labels`. They have gradients in the weights if torch records any."""
        predicted = _predict(network, self.graph, self.labels)
        return {name: predicted[name][rows] for name, rows in self.rows.items()}


def _atom_energy(frames: Sequence[Frame], description: Description) -> Tensor:
    counts = compositions(frames, description.architecture.elements)
    return counts @ counts.new_tensor(description.atom_energies)


def _graph(frame: Frame, shape: Architecture) -> Graph:
    structure = frame.structure
    return structure.graph(frame.positions[None], structure.elements(shape.elements), shape)


def _predict(network: Network, graph: Graph, labels: Collection[str]) -> dict[str, Tensor]:
    if "born" not in labels and "forces" not in labels:
        return {**network(graph)}
    tracked = torch.is_grad_enabled()
    with torch.enable_grad():
        shift = torch.zeros_like(graph.offset).requires_grad_()
        found: dict[str, Tensor] = {**network(graph.moved(shift))}

        def slope(total: Tensor) -> Tensor:
            return torch.autograd.grad(total, shift, retain_graph=True, create_graph=tracked)[0]

        if "born" in labels:
            found["born"] = torch.stack([slope(total) for total in found["dipole"].sum(0)], 1)
        if "forces" in labels:
            found["forces"] = -slope(found["energy"].sum())
    return found if tracked else {name: values.detach() for name, values in found.items()}


def groups(frames: Sequence[Frame]) -> Iterator[slice]:
    """Consecutive frames with about `ATOMS_IN_BATCH` atoms."""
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
    """In float64 on the CPU: for each label, the values of the frames that have it, joined."""
    parts: dict[str, list[Tensor]] = {}
    for group in groups(frames):
        batch = Batch.joined([Batch.of(f, description, torch.float64) for f in frames[group]])
        for name, values in batch.predict(network).items():
            parts.setdefault(name, []).append(values)
    found = {name: torch.cat(values) for name, values in parts.items()}
    if "energy" in found:
        found["energy"] += _atom_energy([f for f in frames if "energy" in f.labels], description)
    return found
