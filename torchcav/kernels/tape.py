"""Records the arithmetic of a network, differentiates it, and lays it out as a `NetworkProgram`.

The gradient comes from reverse-mode automatic differentiation. The derivative of a linear term is a
linear term, and that of a product is two products, so the backward pass needs no new instructions.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby, product

import numpy as np

from torchcav.kernels.surface_interface import BLOCK, NetworkProgram, Places

Vector = Sequence[int]  # the blocks that hold the components of a vector, padded with zeros
_ONES, _OFFSET, _WEIGHTS, _VALUES, _BY_OFFSET, _DENSITY = range(6)


@dataclass
class _Sum:
    """One instruction. Its blocks are numbered in the order of their creation."""

    linear: list[tuple[int, int]] = field(default_factory=list)  # a block and a matrix
    products: list[tuple[float, int, int]] = field(default_factory=list)
    bias: int = 0
    slope: int | None = None  # the block for the derivative of the SiLU function, if it is applied

    def sources(self) -> list[int]:
        return [block for block, _ in self.linear] + [x for _, *two in self.products for x in two]


class Tape:
    """Records the calculation for one atom.

    Args:
        elements: how many elements the atom may have.
        kinds, harmonics, radial: the shape of the density. `radial` is a multiple of BLOCK.

    Attributes:
        ones, offset: the blocks that `Places` describes.
        density: its blocks, [kind, harmonic, block].
    """

    ones, offset = _ONES, _OFFSET

    def __init__(self, elements: int, kinds: int, harmonics: int, radial: int) -> None:
        self._per_kind, self._kinds = harmonics * radial // BLOCK, kinds
        self._fixed = self._blocks = _DENSITY + kinds * self._per_kind
        self.density = np.arange(_DENSITY, self._fixed).reshape(kinds, harmonics, -1).tolist()
        self._sums: dict[int, _Sum] = {}
        self._matrices: list[np.ndarray] = []
        self._numbers: dict[bytes, int] = {}
        self._number(np.zeros((elements, BLOCK, BLOCK)))

    def sum(
        self,
        linear: Iterable[tuple[Vector, np.ndarray]] = (),
        products: Iterable[tuple[float, Vector, Vector]] = (),
        bias: np.ndarray | None = None,
        silu: bool = False,
    ) -> Vector:
        """Records a sum of terms, and returns the vector that holds it.

        Args:
            linear: vectors, each with a matrix [input, output] or [element, input, output].
            products: a number and two vectors, which are multiplied component by component.
            bias: [output] or [element, output].
            silu: whether the SiLU function is applied to the sum.
        """
        sums = defaultdict[int, _Sum](_Sum)
        for vector, matrix in linear:
            for (row, column), number in np.ndenumerate(self._tiles(matrix)):
                sums[column].linear += [(vector[row], int(number))] if number else []
        for coefficient, *factors in products:
            for column, (first, second) in enumerate(zip(*factors, strict=False)):
                sums[column].products.append((coefficient, first, second))
        for column, number in enumerate(() if bias is None else self._tiles(bias[..., None, :])[0]):
            sums[column].bias = int(number)
        for each in sums.values() if silu else ():
            each.slope = self._block()
        return [self._record(sums[column]) for column in range(len(sums))]

    def program(self, values: Vector, serial: bool = False) -> NetworkProgram:
        """Returns the program for these values, which fill one block. This ends the recording.

        Its ranges of independent instructions are as few as possible, which suits a GPU. A `serial`
        program uses each result as soon as it can, so that its memory stays in a CPU's first cache.
        """
        shares, forward = defaultdict[int, _Sum](_Sum), {}
        shares[values[0]].products.append((1.0, _WEIGHTS, _ONES))
        recorded, self._sums = self._sums, {}
        for block, own in reversed(recorded.items()):
            if block in shares:  # The values do not depend on any other block.
                forward[block] = own
                self._pull_back(own, shares[block], shares)
        places = {block: block for block in range(self._fixed)} | {values[0]: _VALUES}
        for block, place in (
            (_OFFSET, _BY_OFFSET),
            *((x, x) for x in range(_DENSITY, self._fixed)),
        ):
            places[self._record(shares[block])] = place
        sums, readers = dict(reversed(forward.items())) | self._sums, defaultdict(list)
        for block, own in self._sums.items():
            for source in own.sources():
                readers[source].append(block)
        # A gradient replaces its block of the density only after the last use of that block.
        needs = {
            block: own.sources() + [x for x in readers[places.get(block, -1)] if x != block]
            for block, own in sums.items()
        }
        order = _one_by_one if serial else _levels
        passes = (order({x: needs[x] for x in sums if x in each}) for each in (forward, self._sums))
        return self._laid_out(sums, next(passes), next(passes), places)

    def _block(self) -> int:
        self._blocks += 1
        return self._blocks - 1

    def _record(self, own: _Sum) -> int:
        self._sums[block := self._block()] = own
        return block

    def _number(self, matrix: np.ndarray) -> int:
        """Returns the number of a matrix [element, BLOCK, BLOCK]. That of zeros is 0."""
        number = self._numbers.setdefault((matrix + 0.0).tobytes(), len(self._matrices))
        self._matrices += [matrix] * (number == len(self._matrices))
        return number

    def _tiles(self, matrix: np.ndarray) -> np.ndarray:
        """Cuts a matrix into tiles, and returns their numbers, [input block, output block]."""
        inputs, outputs = matrix.shape[-2:]
        numbers = np.zeros((-(-inputs // BLOCK), -(-outputs // BLOCK)), int)
        for row, column in product(*map(range, numbers.shape)):
            piece = matrix[..., BLOCK * row :, BLOCK * column :][..., :BLOCK, :BLOCK]
            tile = np.zeros_like(self._matrices[0])
            tile[:, : piece.shape[-2], : piece.shape[-1]] = piece
            numbers[row, column] = self._number(tile)
        return numbers

    def _pull_back(self, own: _Sum, total: _Sum, shares: dict[int, _Sum]) -> None:
        """Records `total`, the gradient by the result of `own`, and gives each source its share."""
        is_copy = not total.linear and [(c, x) for c, _, x in total.products] == [(1.0, _ONES)]
        gradient = total.products[0][1] if is_copy else self._record(total)
        if own.slope is not None:
            gradient = self._record(_Sum(products=[(1.0, gradient, own.slope)]))
        for block, matrix in own.linear:
            shares[block].linear.append((gradient, self._number(self._matrices[matrix].mT)))
        for coefficient, first, second in own.products:
            shares[first].products.append((coefficient, gradient, second))
            shares[second].products.append((coefficient, gradient, first))

    def _kind(self, block: int) -> int:
        dense = _DENSITY <= block < self._fixed
        return (block - _DENSITY) // self._per_kind if dense else self._kinds

    def _laid_out(
        self,
        sums: dict[int, _Sum],
        forward: list[list[int]],
        backward: list[list[int]],
        places: dict[int, int],
    ) -> NetworkProgram:
        """Gives each block a place in the memory, which is used again once the block is dead."""
        levels, size = forward + backward, self._fixed
        last = {x: n for n, level in enumerate(levels) for y in level for x in sums[y].sources()}
        needed = {block for level in backward for block in level}  # by the gradient
        for block in (x for level in reversed(levels) for x in level):
            if block in needed or sums[block].slope in needed:
                needed |= {block, *sums[block].sources()}
        dying, free = defaultdict[int, list[int]](list), list[int]()
        instructions, ranges = list[tuple[int, ...]](), []
        terms, coefficients = list[tuple[int, int, int]](), list[float]()
        for number, level in enumerate(levels):
            for block in level:
                own, first = sums[block], len(terms)
                for new in (x for x in (block, own.slope) if x is not None and x not in places):
                    places[new], size = (free.pop(), size) if free else (size, size + 1)
                    dying[last.get(new, number)].append(places[new])
                terms += [(BLOCK * places[x], matrix, self._kind(x)) for x, matrix in own.linear]
                terms += [(BLOCK * places[x], BLOCK * places[y], 0) for _, x, y in own.products]
                coefficients += [0.0] * len(own.linear) + [x for x, _, _ in own.products]
                slope = -1 if own.slope is None else BLOCK * places[own.slope]
                kind = self._kind(places[block]) if block in needed else self._kinds + 1
                head = BLOCK * places[block], slope, kind, own.bias
                instructions.append((*head, first, first + len(own.linear), len(terms)))
            ranges.append(range(len(instructions) - len(level), len(instructions)))
            free += dying[number]
        return NetworkProgram(
            np.array(instructions, np.int32),
            np.array(terms, np.int32).reshape(-1, 3),
            np.array(coefficients),
            np.stack(self._matrices, 1),
            ranges[: len(forward)],
            ranges[len(forward) :],
            Places(*range(0, BLOCK * (_DENSITY + 1), BLOCK)),
            BLOCK * size,
        )


def _levels(needs: dict[int, list[int]]) -> list[list[int]]:
    """Sorts blocks into levels, each of which needs only earlier ones, and blocks that exist."""
    depth: dict[int, int] = {}
    for (block,) in _one_by_one(needs):
        depth[block] = 1 + max((depth.get(x, 0) for x in needs[block]), default=0)
    ordered = sorted(needs, key=depth.__getitem__)
    return [list(level) for _, level in groupby(ordered, depth.__getitem__)]


def _one_by_one(needs: dict[int, list[int]]) -> list[list[int]]:
    """Gives each block a level of its own, by a depth-first search from the results."""
    done: dict[int, None] = {}

    def visit(block: int) -> None:
        if block in needs and block not in done:
            for other in needs[block]:
                visit(other)
            done[block] = None

    needed = {x for others in needs.values() for x in others}
    for result in (x for x in needs if x not in needed):
        visit(result)
    return [[block] for block in done]
