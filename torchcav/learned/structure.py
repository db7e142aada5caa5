"""The elements, bonds and cell of a structure, which stay the same while its atoms move."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np
import torch
from torch import Tensor, nn

from torchcav.learned.description import Architecture
from torchcav.learned.graph import Graph, centred
from torchcav.molecules.neighbours import PairsInBoxes


class Structure(nn.Module):
    """The elements, bonds and cell of a box of molecules.

    The atoms may come in any order, and each may lie in any periodic image.

    Args:
        symbols: the element of each atom.
        bonds: pairs of atom indices. Atoms that are connected by bonds form a molecule.
        cell: `[3, 3]`, three independent lattice vectors in bohr, even if some are not periodic.
        periodic: whether the structure repeats along each lattice vector.

    Attributes:
        members: the atoms of each molecule.
        angles: the atoms (end, vertex, end) of every two bonds that meet.
        molecule: `[atom]`, the molecule to which each atom belongs.
        parent: `[atom]`, the previous atom in a breadth-first search along the bonds.
        pairs: `[pair, 2]`, every ordered pair of atoms within a molecule.
        reciprocal: `[3, 3]`, the inverse of the cell, with zeros for axes that are not periodic.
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
                for atom in found:  # a breadth-first search: the list grows during the loop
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
        """Returns the formula of each molecule, with the elements in alphabetical order."""
        counts = (Counter(self.symbols[atom] for atom in atoms) for atoms in self.members)
        return ["".join(f"{e}{n}" if n > 1 else e for e, n in sorted(c.items())) for c in counts]

    def whole(self, positions: Tensor) -> Tensor:
        """Unwraps positions `[box, atom, 3]`, so that no boundary of the cell cuts a molecule."""
        fixed = positions.detach()
        images = step = ((fixed - fixed[:, self.parent]) @ self.reciprocal).round()
        for _ in range(self._depth - 1):
            images = step + images[:, self.parent]
        return positions - images @ self.cell

    def elements(self, elements: Sequence[str]) -> Tensor:
        """Returns the index of each atom's element in a list of chemical symbols, `[atom]`."""
        return torch.tensor([elements.index(s) for s in self.symbols], device=self.molecule.device)

    def graph(self, positions: Tensor, element: Tensor, shape: Architecture) -> Graph:
        """Builds a network's input from float64 positions `[box, atom, 3]` in bohr.

        `element` is the result of `elements`. The edges of an environment model come from a
        neighbour list, and those of a molecular model join all atoms of each molecule.
        """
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
