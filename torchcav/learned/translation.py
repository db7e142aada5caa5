"""Translates a network into the tables from which a kernel computes one of its outputs.

This follows `torchcav.learned.network` line by line. All constant factors go into the matrices,
and the last block is multiplied out with the heads, so that its features are never formed.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchcav.kernels.surface_interface import BLOCK, MixedFirst, Molecules, SurfaceTables
from torchcav.kernels.tape import Tape, Vector
from torchcav.learned.description import BOND_LIKE, WIDTHS, Output
from torchcav.learned.structure import Structure

if TYPE_CHECKING:  # e3nn loads only when a network is needed
    from torchcav.learned.network import Network

Features = list[list[Vector]]  # by degree and component; a vector holds the channels
Products = list[tuple[float, Vector, Vector]]  # the terms of one component of a tensor product

# The factors from the harmonics of `surface_interface` to e3nn's, in its "component" normalization.
_NORMS = np.sqrt(
    [1, 3, 3, 3, 15, 15, 5 / 4, 15, 15 / 4, 35 / 8, 105, 21 / 8, 7 / 4, 21 / 8, 105 / 4, 35 / 8]
)
_ROUNDING = 1e-14  # A Clebsch-Gordan coefficient below this is zero.


def translate(
    network: "Network",
    output: Output,
    structure: Structure,
    element: Tensor,
    constant: float,
    precision: torch.dtype,
) -> SurfaceTables:
    """Returns the tables for the network's present weights.

    Args:
        element: the index of each atom's element among those of the network, `[atom]`.
        constant: is added to the output.
    """
    shape = network.shape
    present, renumbered = np.unique(_array(element), return_inverse=True)
    translator, mixed_first = _Translator(network, present), None
    if shape.size == "molecular":
        other = _Translator(network, present, mixed_first=True)
        program = other.tape.program(other.values(output), serial=True)
        mixed_first = MixedFirst(program, other.mixing, _NORMS[: (shape.degree + 1) ** 2])
    molecules = Molecules(
        renumbered,
        np.concatenate(structure.members),
        np.cumsum([0, *map(len, structure.members)]),
        *map(_array, (structure.molecule, structure.parent, structure.cell, structure.periodic)),
    )
    return SurfaceTables(
        translator.tape.program(translator.values(output)),
        molecules,
        WIDTHS[output],
        constant,
        shape.size == "environment",
        shape.cutoff,
        BOND_LIKE,
        shape.degree,
        translator.radial,
        precision,
        mixed_first,
    )


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True).copy()


class _Translator:
    """Records a network on a tape, for a box that holds only the elements `present`.

    With `mixed_first`, the tape starts after the first layer.

    Attributes:
        mixing: that layer, [element, kind, degree, radial function, channel], padded with zeros.
    """

    def __init__(self, network: "Network", present: np.ndarray, mixed_first: bool = False) -> None:
        self._network: Any = network
        self._present, shape = present, network.shape
        both = (2 * present[:, None] + (0, 1)).flatten()
        self._kinds = both if shape.size == "environment" else present
        self._channels, self.radial = shape.channels, -(-shape.radial // BLOCK) * BLOCK
        self._mixed_first, self.mixing = mixed_first, self._first_layer()
        harmonics, channels = (shape.degree + 1) ** 2, self.mixing.shape[-1]
        kinds, functions = (1, channels) if mixed_first else (len(self._kinds), self.radial)
        self.tape = Tape(len(present), kinds, harmonics, functions)
        self._ones = [self.tape.ones] * (channels // BLOCK)

    def values(self, output: Output) -> Vector:
        """Records the whole network, and returns an atom's share of one output."""
        network, tape, features = self._network, self.tape, self._first_features()
        *earlier, last = network.blocks
        for block in earlier:
            features = self._next_features(block, features)
        products, hidden = self._products_and_hidden(last, features)
        update, *gates = self._pieces(last.gates.weight, axis=1)
        heads = {name: _array(head.weight) for name, head in network.heads.items()}
        scales = _array(network.scales)

        def scalar(head: np.ndarray, bias: np.ndarray | None = None) -> Vector:
            return tape.sum([(features[0][0], head), (hidden, update @ head)], bias=bias)

        def directed(degree: int, head: np.ndarray, axes: np.ndarray) -> list[Any]:
            """Returns the linear terms that put each component of a head on one of the `axes`."""
            # The head and the gate act on the transposed mix, once for all components.
            gated = tape.sum([(hidden, gates[degree - 1] * head)], bias=head)
            weights = self._pieces(last.mixes[degree - 1].weight, axis=0)
            components = [[(1.0, gated, feature)] for feature in features[degree]]
            for mix, path in zip(weights, zip(*products[degree], strict=True), strict=True):
                scaled = self._scaled(path, tape.sum([(gated, mix.T)]))
                components = [old + new for old, new in zip(components, scaled, strict=True)]
            return [
                (tape.sum(products=terms), np.tile(axis, (self._channels, 1)))
                for terms, axis in zip(components, axes, strict=True)
            ]

        if output == "energy":
            return scalar(scales[1] * heads["energy"])
        if output == "polarizability":
            scales, axes = _array(network.polarizability_scales), np.eye(WIDTHS[output])
            fixed = _array(network.polarizabilities)[self._present, None]
            isotropic = scalar(scales[0] * heads["isotropic"] * axes[0], fixed * axes[0])
            anisotropic = directed(2, scales[1] * heads["anisotropic"][:, 0], axes[1:])
            return tape.sum(anisotropic, [(1.0, isotropic, [tape.ones])])
        fixed = _array(network.charges)[self._present, None]
        charge = scalar(scales[0] * heads["charge"].repeat(3, 1), fixed.repeat(3, 1))
        own = directed(1, 2 * scales[0] * heads["dipole"][:, 0], np.eye(3))
        return tape.sum(own, [(1.0, charge, [tape.offset])])

    def _scaled(self, path: Sequence[Products], scale: Vector) -> list[Products]:
        """Multiplies the components of a path by a vector, through the side with fewer factors."""
        firsts = {tuple(a) for x in path for _, a, _ in x}
        seconds = {tuple(b) for x in path for _, _, b in x}
        if len(seconds) < len(firsts):
            return self._scaled([[(c, b, a) for c, a, b in x] for x in path], scale)
        scaled = {x: self.tape.sum(products=[(1.0, x, scale)]) for x in sorted(firsts)}
        return [[(c, scaled[tuple(a)], b) for c, a, b in x] for x in path]

    def _pieces(self, weight: Tensor, axis: int) -> list[np.ndarray]:
        """Cuts the inputs or the outputs of a linear layer into runs of one set of channels."""
        return np.split(
            _array(weight), range(self._channels, weight.shape[axis], self._channels), axis
        )

    def _first_layer(self) -> np.ndarray:
        shape, layers = self._network.shape, self._network.radial
        sizes = len(layers), -1, shape.radial, len(shape.elements), shape.channels
        weights = np.stack([_array(layer.weight) for layer in layers]).reshape(sizes)
        weights *= 1 / (1 + np.arange(shape.radial)[:, None, None] / 2)
        mixing = weights.transpose(3, 1, 0, 2, 4)[self._present][:, self._kinds]
        return np.pad(mixing, [(0, 0)] * 3 + [(0, -n % BLOCK) for n in mixing.shape[3:]])

    def _first_features(self) -> Features:
        def feature(degree: int, n: int) -> Vector:
            if self._mixed_first:
                return self.tape.density[0][n]
            by_kind = zip(self.tape.density, self.mixing[:, :, degree].swapaxes(0, 1), strict=True)
            return self.tape.sum([(density[n], _NORMS[n] * matrix) for density, matrix in by_kind])

        degrees = range(self._network.shape.degree + 1)
        return [[feature(x, n) for n in range(x**2, (x + 1) ** 2)] for x in degrees]

    def _products_and_hidden(
        self, block: Any, features: Features
    ) -> tuple[list[list[list[Products]]], Vector]:
        """Returns a block's tensor products [degree][component][path], and its hidden layer."""
        tape, factors = self.tape, []
        for layer, components in zip(block.factors, features, strict=True):
            halves = self._pieces(layer.weight, axis=1)
            factors += [[tape.sum([(x, half)]) for half in halves] for x in components]
        tables = iter(_array(block.product.coupling).reshape(-1, len(factors), len(factors)))

        def coupled() -> Products:
            table = next(tables)
            pairs = np.argwhere(np.abs(table) > _ROUNDING)
            terms = [(table[a, b], factors[a][0], factors[b][1]) for a, b in pairs]
            return terms or [(0.0, self._ones, self._ones)]

        products = [
            [[coupled() for _ in paths] for _ in range(2 * degree + 1)]
            for degree, paths in enumerate(block.product.paths)
        ]
        inputs = features[0][0], *(tape.sum(products=path) for path in products[0][0])
        matrices = self._pieces(block.hidden.weight, axis=0)
        bias = 3 * np.concatenate(matrices[len(inputs) :])[self._present]
        return products, tape.sum(zip(inputs, matrices, strict=False), bias=bias, silu=True)

    def _next_features(self, block: Any, features: Features) -> Features:
        tape, (products, hidden) = self.tape, self._products_and_hidden(block, features)
        update, *gates = self._pieces(block.gates.weight, axis=1)
        found = [[tape.sum([(hidden, update)], [(1.0, features[0][0], self._ones)])]]
        for degree, (gate, layer) in enumerate(zip(gates, block.mixes, strict=True), start=1):
            factor = tape.sum([(hidden, gate)], bias=np.ones(self._channels))
            mixes = self._pieces(layer.weight, axis=0)
            coupled = ([tape.sum(products=path) for path in x] for x in products[degree])
            mixed = (
                tape.sum(zip(paths, mixes, strict=True), [(1.0, x, self._ones)])
                for x, paths in zip(features[degree], coupled, strict=True)
            )
            found.append([tape.sum(products=[(1.0, x, factor)]) for x in mixed])
        return found
