"""What a network sees of any number of structures: atoms, and vectors between them."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchcav.learned.aggregate import sum_by


class Graph(NamedTuple):
    """No absolute position is kept, so nothing can depend on the origin or on wrapping. In bohr.

    Attributes:
        element: [atom], an index into the network's elements.
        molecule, frame: [atom], the molecule and the structure to which each belongs.
        offset: [atom, 3], from the centroid of the molecule.
        centre, neighbour: [edge], the two atoms. Each pair comes in both orders. From a neighbour
            list, they are sorted by centre.
        inside: [edge], whether both are in one and the same image of a molecule.
        vector: [edge, 3], from the centre to the neighbour.
    """

    element: Tensor
    molecule: Tensor
    frame: Tensor
    offset: Tensor
    centre: Tensor
    neighbour: Tensor
    inside: Tensor
    vector: Tensor
    molecules: int
    frames: int

    def moved(self, displacement: Tensor) -> "Graph":
        """With the atoms moved by [atom, 3], and the same edges."""
        ends = (displacement.index_select(0, end) for end in (self.neighbour, self.centre))
        return self._replace(
            offset=self.offset + centred(displacement, self.molecule, self.molecules),
            vector=self.vector + torch.sub(*ends),
        )

    def cast(self, precision: torch.dtype) -> "Graph":
        return self._replace(offset=self.offset.to(precision), vector=self.vector.to(precision))

    @classmethod
    def joined(cls, graphs: Sequence["Graph"]) -> "Graph":
        atoms = [len(graph.element) for graph in graphs]
        molecules, frames = [g.molecules for g in graphs], [g.frames for g in graphs]
        counts = {"molecule": molecules, "frame": frames, "centre": atoms, "neighbour": atoms}
        columns = {}
        for name in cls._fields[:-2]:
            parts = [getattr(graph, name) for graph in graphs]
            if name in counts:
                parts = list(map(torch.add, parts, accumulate(counts[name], initial=0)))
            columns[name] = torch.cat(parts)
        return cls(**columns, molecules=sum(molecules), frames=sum(frames))


def centred(positions: Tensor, molecule: Tensor, molecules: int) -> Tensor:
    """Positions [atom, 3] of whole molecules, each less its molecule's centroid."""
    sizes = sum_by(torch.ones_like(positions), molecule, molecules)
    return positions - (sum_by(positions, molecule, molecules) / sizes).index_select(0, molecule)
