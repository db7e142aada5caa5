"""The first layer of a molecular network, pair by pair, for one molecule in each lane.

It follows `torchcav.kernels.surface_interface.MixedFirst`. The two atoms of a pair share its
geometry. Its arm points to the later atom, so the matrices of that atom carry the parity (−1)^l.

The rows of a pair are a slot and two bases, as `density` describes them. The second basis gathers
the gradients by the harmonics, and its first row that by the length, since Y₀ is constant.

`layer` is the shape of the density, the number of channels, the norms, and the matrices [side,
element of the atom, element of the neighbour, degree, block of channels, radial function, BLOCK].
"""

from typing import Any

from torchcav.kernels.cpu.simd.blocks import (
    BLOCK,
    Block,
    add_matrix_product,
    block_dot,
    block_product,
    block_sum,
    load_block,
    store_block,
    zero_block,
)
from torchcav.kernels.cpu.simd.lanes import Rows, fixed, inline, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import accumulate, add_to_atom, dot, load_atom, minus
from torchcav.kernels.cpu.surface.density import RADIAL_ROW, SLOT_ROWS, basis, by_arm, measure


@inline
def pair_rows(radial: int) -> int:
    """Returns how many rows a pair has."""
    return SLOT_ROWS + 2 * (RADIAL_ROW + radial)


@routine
def measure_pairs(layer: Any, atoms: int, positions: Rows, pairs: Rows, backward: bool) -> None:
    """Fills the rows of all pairs of the whole molecules at `positions`."""
    (shape, _, norms, _), at = layer, 0
    size, second = pair_rows(shape[1]), RADIAL_ROW + shape[1]
    for later in range(atoms):
        for earlier in range(later):
            x, y, z = minus(load_atom(positions, later), load_atom(positions, earlier))
            arm = like(x, pairs), like(y, pairs), like(z, pairs)
            measure(shape, pairs, at, arm, dot(arm, arm))
            at += size
    for first in range(0, at, size):  # Apart from this loop, the long chains above can overlap.
        bases = pairs[first + SLOT_ROWS :]
        basis(shape, pairs, first, bases, backward)
        for harmonic in range(len(norms)):
            store(bases, harmonic, load(bases, harmonic) * fixed(norms, harmonic))
            if backward:
                store(bases, second + harmonic, like(0.0, pairs))


@routine
def pull_atoms(layer: Any, atoms: int, pairs: Rows, gradient: Rows) -> None:
    """Adds the gradients that the pairs have gathered to those by the positions."""
    (shape, _, norms, _), at = layer, 0
    for later in range(atoms):
        for earlier in range(later):
            first = at + SLOT_ROWS + RADIAL_ROW + shape[1]
            for harmonic in range(1, len(norms)):
                row = first + harmonic
                store(pairs, row, load(pairs, row) * fixed(norms, harmonic))
            x, y, z = by_arm(shape, pairs, at, load(pairs, first), pairs, first)
            add_to_atom(gradient, later, (x, y, z))
            add_to_atom(gradient, earlier, (0.0 - x, 0.0 - y, 0.0 - z))
            at += pair_rows(shape[1])


@inline
def _mixed(pairs: Rows, first: int, radial: int, matrices: Any, matrix: int) -> Block:
    """Returns a block of channels from the radial functions that start at row `first`."""
    total = zero_block(pairs)
    for n in range(0, radial, BLOCK):
        functions = load_block(pairs, first + n)
        total = add_matrix_product(total, functions, matrices, matrix + BLOCK * n)
    return total


@routine
def features(layer: Any, partners: Any, pairs: Rows, mixed: Rows, found: Rows) -> None:
    """Sets one atom's features [harmonic, channel].

    Args:
        partners: for each other atom, the first basis of the pair and the first of its matrices.
        mixed: receives the channels of the pairs, [degree, block, partner, BLOCK].
    """
    (shape, channels, _, matrices), row, matrix = layer, 0, 0
    for degree in range(shape[0] + 1):
        for first in range(0, channels, BLOCK):
            for n in range(len(partners)):
                at, own = fixed(partners, 2 * n), fixed(partners, 2 * n + 1) + matrix
                block = _mixed(pairs, at + RADIAL_ROW, shape[1], matrices, own)
                store_block(mixed, row + BLOCK * n, block)
            for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
                total = zero_block(found)
                for n in range(len(partners)):
                    factor = load(pairs, fixed(partners, 2 * n) + harmonic)
                    term = block_product(load_block(mixed, row + BLOCK * n), factor)
                    total = block_sum(total, term)
                store_block(found, harmonic * channels + first, total)
            row, matrix = row + BLOCK * len(partners), matrix + BLOCK * shape[1]


@routine
def pull_pairs(layer: Any, partners: Any, pairs: Rows, mixed: Rows, by_features: Rows) -> None:
    """Adds the gradient by one atom's features to its pairs, after `features` has set `mixed`."""
    (shape, channels, _, matrices), row, matrix = layer, 0, 0
    second = RADIAL_ROW + shape[1]
    for degree in range(shape[0] + 1):
        for first in range(0, channels, BLOCK):
            for n in range(len(partners)):
                at, own = fixed(partners, 2 * n), fixed(partners, 2 * n + 1) + matrix
                slopes = _mixed(pairs, at + second + RADIAL_ROW, shape[1], matrices, own)
                outward = load(pairs, at + second)
                for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
                    weights = load_block(by_features, harmonic * channels + first)
                    outward += block_dot(weights, slopes) * load(pairs, at + harmonic)
                store(pairs, at + second, outward)
            for n in range(len(partners) if degree else 0):
                at, block = fixed(partners, 2 * n), load_block(mixed, row + BLOCK * n)
                for harmonic in range(degree * degree, (degree + 1) * (degree + 1)):
                    weights = load_block(by_features, harmonic * channels + first)
                    accumulate(pairs, at + second + harmonic, block_dot(weights, block))
            row, matrix = row + BLOCK * len(partners), matrix + BLOCK * shape[1]
