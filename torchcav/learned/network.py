"""The rotation-equivariant neural network, in the style of the atomic cluster expansion.

The density of each atom's neighbours is expanded in radial functions and spherical harmonics.
Tensor products of that density with itself give many-body features, which a small perceptron gates.
No messages pass between atoms, so an atom sees nothing beyond the cutoff.

Features of degree l have the shape `[2l + 1, channel, atom]` and the parity of a spherical
harmonic. The atom comes last, so that every operation runs along the one long axis.

`torchcav.learned.translation` repeats this calculation for the kernels, and must follow any change.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from e3nn import o3
from torch import Tensor, nn

from torchcav.learned.aggregate import outer_sum_by, sum_by
from torchcav.learned.description import BOND_LIKE, Architecture, Output
from torchcav.learned.graph import Graph

_EDGES_IN_PIECE = 35_000  # on a CPU, so that the temporaries of a large box stay in the cache
_HEADS = {
    "energy": ("energy",),
    "dipole": ("charge", "dipole"),
    "polarizability": ("isotropic", "anisotropic"),
}
_HIGHEST = {"energy": 0, "dipole": 1, "polarizability": 2}  # the degree that each output needs


class Linear(nn.Module):
    """A linear layer that mixes the channels of features `[component, channel, atom]`.

    It works in the precision of its input, and has no bias, which would break equivariance.
    """

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(inputs, outputs, dtype=torch.float64))
        self.spread = gain / math.sqrt(inputs)

    def forward(self, features: Tensor) -> Tensor:
        return torch.bmm(self.weight.T.to(features.dtype).expand(len(features), -1, -1), features)


class ChannelProduct(nn.Module):
    """The channel-wise ("uuu") tensor product of e3nn, with all paths in one matrix product.

    It maps two inputs `[(degree + 1)², channel, atom]` to one output `[2l + 1, path × channel,
    atom]` for each l ≤ `highest`. A path is a pair of input degrees that can couple to l.
    """

    coupling: Tensor

    def __init__(self, degree: int, highest: int) -> None:
        super().__init__()
        irreps = [irrep for _, irrep in o3.Irreps.spherical_harmonics(degree)]
        self.paths = [
            [(a.l, b.l) for a in irreps for b in irreps if result in a * b]
            for result in irreps[: highest + 1]
        ]
        tables = []
        for result, paths in enumerate(self.paths):
            shape = 2 * result + 1, len(paths), (degree + 1) ** 2, (degree + 1) ** 2
            table = torch.zeros(shape, dtype=torch.float64)
            for number, (a, b) in enumerate(paths):
                symbols = o3.wigner_3j(a, b, result, dtype=torch.float64).permute(2, 0, 1)
                table[:, number, _rows(a), _rows(b)] = symbols * math.sqrt(2 * result + 1)
            tables.append(table.flatten(0, 1).flatten(1))
        # Stored with the weights, since e3nn's signs have changed between its releases.
        self.register_buffer("coupling", torch.cat(tables))

    def forward(self, first: Tensor, second: Tensor) -> list[Tensor]:
        outer = (first[:, None] * second).flatten(2).flatten(0, 1)
        coupled = (self.coupling.to(outer.dtype) @ outer).view(-1, *first.shape[1:])
        parts = coupled.split([(2 * n + 1) * len(paths) for n, paths in enumerate(self.paths)])
        return [part.unflatten(0, (2 * n + 1, -1)).flatten(1, 2) for n, part in enumerate(parts)]


class Block(nn.Module):
    """A residual layer that multiplies the features with each other, which doubles their order.

    Its output keeps the degrees up to `highest`.
    """

    def __init__(self, shape: Architecture, highest: int) -> None:
        super().__init__()
        channels = shape.channels
        self.factors = nn.ModuleList(Linear(channels, 2 * channels) for _ in _degrees(shape))
        self.product = ChannelProduct(shape.degree, highest)
        widths = [channels * len(paths) for paths in self.product.paths]
        self.hidden = Linear(channels + widths[0] + len(shape.elements), shape.hidden)
        self.gates = Linear(shape.hidden, channels * (highest + 1), 0.5)
        self.mixes = nn.ModuleList(Linear(width, channels, 0.5) for width in widths[1:])

    def forward(self, features: Sequence[Tensor], element: Tensor) -> list[Tensor]:
        factors = torch.cat([mix(x) for mix, x in zip(self.factors, features, strict=True)])
        invariants, *products = self.product(*factors.chunk(2, dim=1))
        hidden = self.hidden(torch.cat((features[0], invariants, 3 * element[None]), dim=1))
        update, *gates = self.gates(nn.functional.silu(hidden)).chunk(len(products) + 1, dim=1)
        parts = zip(features[1:], self.mixes, products, gates, strict=False)
        return [features[0] + update, *((x + mix(y)) * (1 + gate) for x, mix, y, gate in parts)]


class Network(nn.Module):
    """Maps a `Graph` to the dipole `[frame, 3]` in e·bohr and the energy `[frame]` in hartree.

    Its third output is the polarizability in bohr³, as the six parts `[frame, 6]` that
    `torchcav.learned.tensors` defines. It gives those outputs that its architecture names, in the
    precision of the graph.

    Attributes:
        shape: the architecture.
        charges: `[element]`, the fixed charges in e, to whose dipole the network adds a correction.
        scales: `[2]`, the typical sizes per atom of that correction and of the energy.
        polarizabilities: `[element]`, the fixed isotropic polarizabilities in bohr³, to which the
            network adds a correction. Only a network with that output has this and the next.
        polarizability_scales: `[2]`, the typical sizes per atom of the isotropic and of the
            anisotropic correction.
    """

    charges: Tensor
    scales: Tensor
    polarizabilities: Tensor
    polarizability_scales: Tensor

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.shape, elements = shape, len(shape.elements)
        self._kinds = elements * (2 if shape.size == "environment" else 1)
        self._widths = [2 * degree + 1 for degree in _degrees(shape)]
        self.radial = nn.ModuleList(
            Linear(self._kinds * shape.radial, elements * shape.channels, 2.0)
            for _ in _degrees(shape)
        )
        last = max(_HIGHEST[output] for output in shape.outputs)
        self.blocks = nn.ModuleList(
            Block(shape, highest) for highest in (*[shape.degree] * (shape.blocks - 1), last)
        )
        self.heads = nn.ModuleDict(
            {name: Linear(shape.channels, 1, 0.1) for o in shape.outputs for name in _HEADS[o]}
        )
        self.register_buffer("charges", torch.zeros(elements, dtype=torch.float64))
        self.register_buffer("scales", torch.ones(2, dtype=torch.float64))
        if "polarizability" in shape.outputs:
            self.register_buffer("polarizabilities", torch.zeros_like(self.charges))
            self.register_buffer("polarizability_scales", torch.ones_like(self.scales))

    @torch.no_grad()
    def randomize(self, seed: int) -> None:
        """Draws the initial weights from normal distributions."""
        generator = torch.Generator().manual_seed(seed)
        for module in self.modules():
            if isinstance(module, Linear):
                module.weight.normal_(0, module.spread, generator=generator)

    def forward(self, graph: Graph) -> dict[Output, Tensor]:
        precision, kinds = graph.offset.dtype, len(self.shape.elements)
        choices = torch.arange(kinds, device=graph.element.device)
        element, density = (graph.element == choices[:, None]).to(precision), self._density(graph)
        features = [
            (mix(part).unflatten(1, (kinds, -1)) * element[:, None]).sum(1)
            for mix, part in zip(self.radial, density.split(self._widths), strict=True)
        ]
        for block in self.blocks:
            features = block(features, element)
        scales = self.scales.to(precision)
        per_atom: dict[Output, Tensor] = {}
        if "dipole" in self.shape.outputs:
            learned = scales[0] * self.heads["charge"](features[0])[0, 0]
            charge = self.charges.to(precision) @ element + learned
            own = 2 * scales[0] * self.heads["dipole"](features[1])[:, 0].T
            # The offsets of a molecule add up to zero, so its mean charge drops out of this
            # sum, and every molecule is exactly neutral.
            per_atom["dipole"] = charge[:, None] * graph.offset + own
        if "energy" in self.shape.outputs:
            per_atom["energy"] = scales[1] * self.heads["energy"](features[0])[0, 0]
        if "polarizability" in self.shape.outputs:
            scales = self.polarizability_scales.to(precision)
            isotropic = scales[0] * self.heads["isotropic"](features[0])[:, 0]
            isotropic = isotropic + self.polarizabilities.to(precision) @ element
            anisotropic = scales[1] * self.heads["anisotropic"](features[2])[:, 0]
            unused = 0 * features[1].sum((0, 1))  # so that autograd finds every weight
            per_atom["polarizability"] = torch.cat((isotropic + unused, anisotropic)).T
        return {name: sum_by(x, graph.frame, graph.frames) for name, x in per_atom.items()}

    def _density(self, graph: Graph) -> Tensor:
        """Expands the density of each atom's neighbours. A large graph is taken in pieces on a CPU.

        The result is `[(degree + 1)², kind of neighbour × radial function, atom]`. A neighbour's
        kind is its element and, in an environment model, whether it is in the atom's own molecule.
        """
        kind, atoms = graph.element.index_select(0, graph.neighbour), len(graph.element)
        if self.shape.size == "environment":
            kind = 2 * kind + graph.inside
        pieces = min(round(len(kind) / _EDGES_IN_PIECE), atoms)
        if pieces < 2 or self.shape.size == "molecular" or not kind.is_cpu:
            return self._piece(graph.vector, graph.centre, kind, atoms)
        bounds = torch.arange(pieces + 1, device=kind.device) * atoms // pieces
        sizes = torch.searchsorted(graph.centre, bounds).diff().tolist()
        edges = zip(*(x.split(sizes) for x in (graph.vector, graph.centre, kind)), strict=True)
        parts = [
            self._piece(vector, centre - first, kind, stop - first)
            for (vector, centre, kind), (first, stop) in zip(
                edges, pairwise(bounds.tolist()), strict=True
            )
        ]
        return torch.cat(parts, -1)

    def _piece(self, vector: Tensor, centre: Tensor, kind: Tensor, atoms: int) -> Tensor:
        """Computes `_density` for consecutive atoms, from the edges of which they are centres."""
        shape = self.shape
        square = vector.square().sum(-1, keepdim=True)
        length = square.sqrt()
        harmonics = o3.spherical_harmonics(
            list(_degrees(shape)), vector / length, False, "component"
        )
        order = torch.arange(shape.radial, dtype=square.dtype, device=square.device)
        phase = math.pi * (1 + BOND_LIKE / shape.cutoff) * length / (length + BOND_LIKE)
        # The envelope and its first two derivatives vanish at the cutoff.
        envelope = (1 - (square / shape.cutoff**2).square()).clamp(min=0) ** 3
        radial = (phase * order).cos() * (envelope / (1 + square / BOND_LIKE**2))
        group = centre * self._kinds + kind
        density = outer_sum_by(harmonics, radial, group, atoms * self._kinds)
        density = density.unflatten(0, (atoms, -1)).permute(2, 1, 3, 0).contiguous()
        # Higher orders start smaller, so that the penalty on the weights favours smoothness.
        return (density / (1 + order[:, None] / 2)).flatten(1, 2)


def _degrees(shape: Architecture) -> range:
    return range(shape.degree + 1)


def _rows(degree: int) -> slice:
    """Returns where the 2l + 1 components of one degree lie among those of all degrees."""
    return slice(degree**2, (degree + 1) ** 2)
