"""The atoms, bonds and cell that stay the same while positions change. In bohr."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.learned.description import Architecture
from torchcav.learned.graph import Graph, centred
from torchcav.learned.neighbours import PairsInBoxes


class Structure(nn.Module):
    """Atoms may come in any order, and each may lie in any periodic image.

    Args:
        symbols: the element of each atom.
        bonds: pairs of atoms. What they connect is a molecule.
        cell: [3, 3], three independent rows, even where it is not `periodic`.

    Attributes:
        members: the atoms of each molecule.
        angles: end, vertex and end, for every two bonds that meet.
    """

    molecule: Tensor
    parent: Tensor
    pairs: Tensor
    cell: Tensor
    periodic: Tensor
    reciprocal: Tensor

    def __init__(
        self,
        symbols: Sequence[str],
        bonds: Sequence[Sequence[int]],
        cell: np.ndarray,
        periodic: Sequence[bool],
    ) -> None:
        super().__init__()
        self.symbols, self.bonds = list(symbols), [tuple(bond) for bond in bonds]
        bonded: list[list[int]] = [[] for _ in symbols]
        for i, j in self.bonds:
            bonded[i].append(j)
            bonded[j].append(i)
        self.angles = [(a, v, b) for v, ends in enumerate(bonded) for a, b in combinations(ends, 2)]
        self.members: list[list[int]] = []
        molecule, parent, depth = [-1] * len(symbols), list(range(len(symbols))), [0] * len(symbols)
        for root in range(len(symbols)):
            if molecule[root] < 0:
                molecule[root], found = len(self.members), [root]
                for atom in found:  # it grows meanwhile
                    for other in bonded[atom]:
                        if molecule[other] < 0:
                            molecule[other], parent[other] = molecule[root], atom
                            depth[other] = depth[atom] + 1
                            found.append(other)
                self.members.append(found)
        self._depth = max(depth)
        pairs = [pair for atoms in self.members for pair in permutations(atoms, 2)]
        for name, value in (
            ("molecule", np.array(molecule, np.int64)),
            ("parent", np.array(parent, np.int64)),
            ("pairs", np.array(pairs, np.int64).reshape(-1, 2)),
            ("cell", np.array(cell, np.float64)),
            ("periodic", np.array(periodic, bool)),
            ("reciprocal", np.linalg.inv(cell) * np.array(periodic)),
        ):
            self.register_buffer(name, torch.from_numpy(value), persistent=False)

    def formulas(self) -> list[str]:
        """Of each molecule, with the elements in alphabetical order."""
        counts = (Counter(self.symbols[atom] for atom in atoms) for atoms in self.members)
        return ["".join(f"{e}{n}" if n > 1 else e for e, n in sorted(c.items())) for c in counts]

    def whole(self, positions: Tensor) -> Tensor:
        """Positions [box, atom, 3], with each atom in the image nearest to its bonded partner."""
        fixed = positions.detach()
        images = step = ((fixed - fixed[:, self.parent]) @ self.reciprocal).round()
        for _ in range(self._depth - 1):
            images = step + images[:, self.parent]
        return positions - images @ self.cell

    def elements(self, known: Sequence[str]) -> Tensor:
        """[atom], the index of each atom's element."""
        return torch.tensor([known.index(s) for s in self.symbols], device=self.molecule.device)

    def graph(self, positions: Tensor, element: Tensor, shape: Architecture) -> Graph:
        """Of float64 positions [box, atom, 3], for a network of this shape."""
        boxes, atoms = positions.shape[:2]
        positions, box = self.whole(positions), torch.arange(boxes, device=positions.device)
        molecules = boxes * len(self.members)
        molecule = (self.molecule + len(self.members) * box[:, None]).flatten()
        if shape.size == "environment":
            found = PairsInBoxes.apply(positions.detach(), self.cell, self.periodic, shape.cutoff)
            (centre, neighbour), image = found[:, :2].T.contiguous(), found[:, 2:]
            inside = (molecule[centre] == molecule[neighbour]) & (image == 0).all(1)
            shift: Tensor | float = image.to(positions.dtype) @ self.cell
        else:
            centre, neighbour = (self.pairs.T[:, None] + atoms * box[:, None]).flatten(1)
            inside, shift = torch.ones_like(centre, dtype=torch.bool), 0.0
        flat = positions.flatten(0, 1)
        return Graph(
            element.repeat(boxes),
            molecule,
            box.repeat_interleave(atoms),
            centred(flat, molecule, molecules),
            centre,
            neighbour,
            inside,
            flat.index_select(0, neighbour) - flat.index_select(0, centre) + shift,
            molecules,
            boxes,
        )
