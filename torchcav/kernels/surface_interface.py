"""What the kernel of a learned surface must offer, and the tensors that describe its work.

A kernel expands the density of each atom's neighbours, and then runs a program: a list of simple
instructions that computes the rest of the network. So one compiled kernel serves every network.

A neighbour at the distance r and in the direction (x, y, z) adds Y · R_n to the density. With the
cutoff c and the softening length b, the radial functions are

    R_n = cos(n π (1 + b/c) r / (r + b)) · (1 − r⁴/c⁴)³ / (1 + r²/b²)

The harmonics Y are the real spherical harmonics of e3nn, without their normalization:

    1;  x, y, z;  xz, xy, 2y² − x² − z², yz, z² − x²;  x(3z² − x²), xyz, x(4y² − x² − z²),
    y(2y² − 3x² − 3z²), z(4y² − x² − z²), y(z² − x²), z(z² − 3x²)

The kind of a neighbour is its element. In an environment model, it is twice the element, plus one
if the neighbour lies in the atom's own molecule. Each kind has its own density.
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

BLOCK = 8  # The memory of a program is cut into blocks of this many rows, with a number in each.
SKIN = 1.0  # bohr; a neighbour list reaches this far beyond the cutoff
LONGEST_MOVE = 0.49 * SKIN  # A list is built anew as soon as one atom has moved this far.


class Places(NamedTuple):
    """The first rows of the blocks through which a kernel talks to a program."""

    ones: int  # The kernel fills this block with 1.
    offset: int  # the atom's position relative to the centroid of its molecule, and then zeros
    weights: int  # a weight for each value, and then zeros
    values: int  # receives the atom's share of the values
    by_offset: int  # receives the gradient of weights · values by the offset
    density: int  # [kind, harmonic, radial function]; it is replaced by the gradient by it


class NetworkProgram(NamedTuple):
    """The instructions that turn the density of one atom's neighbours into values and gradients.

    An instruction sets one block to a bias, plus linear terms, plus product terms. A linear term is
    a block times a matrix. A product term is a number times two blocks, row by row. A block is
    named by its first row. Instructions and linear terms also name the kind whose density they
    touch, or else the number of kinds, so that a kernel may skip a kind with no neighbours. An
    instruction that the gradient does not need names the number of kinds plus one.

    Attributes:
        instructions: [instruction, 7]. The columns are the target; a second target or −1; the kind;
            the matrix whose first row is the bias; the first linear term; the first product term;
            and the end of the terms. With a second target, the first gets the SiLU function of the
            sum, and the second gets the derivative of that function.
        terms: [term, 3]. A linear term has its block, its matrix and its kind. A product term has
            its two blocks.
        coefficients: [term], the numbers of the product terms.
        matrices: [element of the atom, matrix, input, output].
        forward, backward: the ranges of the instructions that give the values, and after them the
            gradients. The instructions within one range do not depend on each other.
        rows: the size of the memory.
    """

    instructions: np.ndarray
    terms: np.ndarray
    coefficients: np.ndarray
    matrices: np.ndarray
    forward: list[range]
    backward: list[range]
    places: Places
    rows: int


class MixedFirst(NamedTuple):
    """A molecular network whose first layer acts on each neighbour, and not on their density.

    The layer is linear, so the result is the same, and a few neighbours take less work this way.

    Attributes:
        program: its density has one kind, and holds the channels in place of the radial functions.
            It is laid out for a kernel that runs one instruction after another.
        mixing: [element of the atom, element of the neighbour, degree, radial function, channel].
            The last two axes are padded to multiples of BLOCK.
        norms: the factor on each harmonic.
    """

    program: NetworkProgram
    mixing: np.ndarray
    norms: np.ndarray


class Molecules(NamedTuple):
    """The atoms, molecules and cell of a box. The atoms may lie in any periodic image."""

    element: np.ndarray  # [atom], counting only the elements that occur
    members: np.ndarray  # [atom]: the atoms, molecule by molecule, each one after its parent
    starts: np.ndarray  # [molecule + 1]: where each molecule starts in `members`
    molecule: np.ndarray  # [atom]
    parent: np.ndarray  # [atom]: an atom that it is bonded to, or itself for the first member
    cell: np.ndarray  # [3, 3]: a lattice vector in each row, also for an axis that is not periodic
    periodic: np.ndarray  # [3]

    def reciprocal(self) -> np.ndarray:
        """Returns the inverse of the cell, with zeros for the axes that are not periodic."""
        return np.linalg.inv(self.cell) * self.periodic

    def widths(self) -> np.ndarray:
        """Returns the distances between opposite faces of the cell, [3]."""
        return 1 / np.linalg.norm(np.linalg.inv(self.cell), axis=0)

    def partners(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Lists the other atoms of each atom's molecule, sorted by element.

        Returns:
            The atoms [atom, slot], their numbers [atom, element], and the slot at which each
            element starts, [element + 1].
        """
        elements = np.arange(self.element.max() + 1)
        sizes = np.zeros((len(self.starts) - 1, len(elements)), np.int32)
        np.add.at(sizes, (self.molecule, self.element), 1)
        counts = sizes[self.molecule] - (self.element[:, None] == elements)
        bounds = np.concatenate(([0], counts.max(0).cumsum()))
        entries = np.zeros((len(self.element), bounds[-1]), np.int32)
        for atoms in np.split(self.members, self.starts[1:-1]):
            for element in np.unique(self.element[atoms]):
                others = atoms[self.element[atoms] == element]
                apart = atoms[:, None] != others
                rows, columns = apart.nonzero()
                entries[atoms[rows], bounds[element] + apart.cumsum(1)[apart] - 1] = others[columns]
        return entries, counts, bounds


class SurfaceTables(NamedTuple):
    """One output of a network, for one box of molecules. All lengths are in bohr."""

    program: NetworkProgram
    molecules: Molecules
    width: int  # the number of values, at most BLOCK: 1 for an energy, and 3 for a dipole
    constant: float  # is added to each value
    environment: bool  # whether an atom sees other molecules than its own
    cutoff: float
    softening: float
    degree: int  # the highest degree of the harmonics
    radial: int  # the number of radial functions, rounded up to a multiple of BLOCK
    precision: torch.dtype  # the type of everything but the distances and the sums over a box
    mixed_first: MixedFirst | None  # another form of a molecular network, which a kernel may use

    @property
    def kinds(self) -> int:
        """The number of kinds of neighbour."""
        return len(self.program.matrices) * (1 + self.environment)


class SurfaceKernel(Protocol):
    """Evaluates one learned surface. It may keep neighbour lists, on which no result depends."""

    tables: SurfaceTables

    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns the values [box, width] at the float64 positions `boxes` [box, atom, 3].

        The second result is the gradient of weights · values, for `weights` [box, width], or is
        empty without them. With a `direction` [box, atom, 3], whose components should be near 1,
        both results are replaced by their derivatives along it. If a coordinate is not finite, or
        lies beyond `torchcav.state.FARTHEST`, all results of its box are NaN.
        """
