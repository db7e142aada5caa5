"""The input of a network: a graph whose nodes are atoms and whose edges join neighbours."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchcav.learned.aggregate import sum_by


class Graph(NamedTuple):
    """The atoms of any number of structures, and the vectors between neighbours, in bohr.

    The graph holds no absolute position, so no result can depend on the origin or on how the atoms
    are wrapped into the cell.

    Attributes:
        element: `[atom]`, an index into the network's list of elements.
        molecule: `[atom]`, the molecule to which each atom belongs.
        frame: `[atom]`, the structure to which each atom belongs.
        offset: `[atom, 3]`, the position relative to the centroid of the molecule.
        centre: `[edge]`, the first atom of each edge. Each pair comes in both orders. Edges from a
            neighbour list are sorted by centre.
        neighbour: `[edge]`, the second atom of each edge.
        inside: `[edge]`, whether both atoms lie in the same periodic image of one molecule.
        vector: `[edge, 3]`, from the centre to the neighbour.
        molecules: the number of molecules.
        frames: the number of structures.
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
        """Returns the graph with its atoms displaced by `[atom, 3]`. The edges stay the same."""
        ends = (displacement.index_select(0, end) for end in (self.neighbour, self.centre))
        return self._replace(
            offset=self.offset + centred(displacement, self.molecule, self.molecules),
            vector=self.vector + torch.sub(*ends),
        )

    def cast(self, precision: torch.dtype) -> "Graph":
        """Returns the graph with its vectors in another floating-point type."""
        return self._replace(offset=self.offset.to(precision), vector=self.vector.to(precision))

    @classmethod
    def joined(cls, graphs: Sequence["Graph"]) -> "Graph":
        """Concatenates graphs, and renumbers their atoms, molecules and frames."""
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


def centred(values: Tensor, molecule: Tensor, molecules: int) -> Tensor:
    """Subtracts from the values `[atom, ...]` their mean over each molecule."""
    sizes = sum_by(torch.ones_like(values), molecule, molecules)
    return values - (sum_by(values, molecule, molecules) / sizes).index_select(0, molecule)
