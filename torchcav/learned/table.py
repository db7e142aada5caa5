"""Replaces the molecular network of triatomics with Chebyshev series, which take less work.

A triatomic has three shape coordinates: two bond lengths and the cosine of the angle between the
bonds. Its energy is one function of them. Its dipole lies in its plane, so it is the sum of the two
bond vectors, each multiplied by such a function. Each function is expanded in a Chebyshev series
over the training range.
"""

import math
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy.fft import dctn
from torch import Tensor

from torchcav.kernels.interface import BoxSums, ChebyshevSeries, Kernels, TriatomicKernel
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.learned.description import Domain, Output
from torchcav.learned.domain import ANGLE_MARGIN, BOND_MARGIN, name_of
from torchcav.learned.structure import Structure
from torchcav.parameters import doubles

if TYPE_CHECKING:  # e3nn loads only when it is needed
    from torchcav.learned.network import Network

# A table is used only if it matches the network this well at random shapes, in atomic units.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 1e-7, 1e-5
_ORDERS = (20, 32)
_SMALLEST_TERMS = (1e-8, 1e-9, 1e-10, 1e-11)
_PROBES = 500


class Table:
    """A `SurfaceKernel` with one series for each kind of molecule in a box.

    A box with a molecule outside the range of the series goes to `network`, the network's kernel.
    """

    def __init__(self, series: list[TriatomicKernel], network: SurfaceKernel) -> None:
        self._series, self._network, self.tables = series, network, network.tables

    def sums(self, boxes: Tensor, *arguments: Tensor | None) -> BoxSums:
        """Calls every series with these arguments, and adds the results."""
        total, *others = (kernel(boxes, *arguments) for kernel in self._series)
        for other in others:
            total = type(total)(*map(torch.add, total, other))
        return total

    def __call__(
        self, boxes: Tensor, weights: Tensor | None = None, direction: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        values, gradient, outside = self.sums(boxes, weights, direction)
        values = values.view(len(boxes), self.tables.width)
        if direction is None and self.tables.constant:
            values += self.tables.constant
        if outside.any():
            own = (x if x is None else x.detach()[outside] for x in (weights, direction))
            values[outside], found = self._network(boxes.detach()[outside], *own)
            if weights is not None:
                gradient[outside] = found
        return values, gradient


def tabulate(
    kernels: Kernels, network: "Network", output: Output, structure: Structure, domain: Domain
) -> list[TriatomicKernel] | None:
    """Tabulates one output of a molecular network for the molecules of a structure.

    It returns None unless every molecule is a chain of three atoms and every series converges.
    """
    molecules = len(structure.members)
    if {*map(len, structure.members)} != {3} or len(structure.angles) != molecules:
        return None
    kinds = defaultdict(list)
    for atoms in structure.angles:
        kinds[tuple(structure.symbols[atom] for atom in atoms)].append(atoms)
    parts = []
    for symbols, members in kinds.items():
        with torch.device("cpu"), torch.inference_mode(False):
            series = _fit(kernels, network, output, symbols, domain)
        if series is None:
            return None
        atoms_of = structure.molecule.new_tensor(members)
        parts.append(kernels.triatomic(series, atoms_of, structure.cell, structure.reciprocal))
    return parts


def _fit(
    kernels: Kernels, network: "Network", output: Output, symbols: tuple[str, ...], domain: Domain
) -> ChebyshevSeries | None:
    """Finds the first Chebyshev series that matches the network for one kind of triatomic.

    The coefficients are the discrete cosine transform of the network's values at the Chebyshev
    nodes. Ever more terms are kept until the values and gradients at random shapes agree within the
    tolerances. The result is None if they never do, or if the training lacked this molecule.
    """
    bonds = [domain.bonds.get(name_of(pair)) for pair in (symbols[:2], symbols[1:])]
    angle = domain.angles.get(name_of(symbols))
    if angle is None or None in bonds:
        return None
    widest, narrowest = min(angle[1] + ANGLE_MARGIN, 180), max(angle[0] - ANGLE_MARGIN, 1)
    limits = [[bond[0] - BOND_MARGIN, bond[1] + BOND_MARGIN] for bond in bonds if bond]
    limits.append([math.cos(math.radians(x)) for x in (widest, narrowest)])
    middle, half = np.mean(limits, axis=1), np.diff(limits)[:, 0] / 2
    molecule = Structure(symbols, [(0, 1), (1, 2)], np.eye(3), [False] * 3)
    element = molecule.elements(network.shape.elements)

    def exact(positions: Tensor) -> Tensor:
        graphs = (molecule.graph(x, element, network.shape) for x in positions.split(2000))
        return torch.cat([network(graph)[output] for graph in graphs])

    random = np.random.default_rng(0)
    probes = _positions(middle + half * random.uniform(-1, 1, (_PROBES, 3))).requires_grad_()
    with torch.enable_grad():
        values = exact(probes)
        weights = torch.from_numpy(random.choice((-1.0, 1.0), values.shape))
        (gradient,) = torch.autograd.grad(values, probes, weights)
    for order in _ORDERS:
        nodes = np.cos(np.pi * (np.arange(order) + 0.5) / order)
        grid = np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1).reshape(-1, 3)
        positions = _positions(middle + half * grid)
        with torch.no_grad():
            samples = exact(positions)
        if output == "dipole":
            samples = torch.linalg.solve(positions[:, ::2, :2].mT, samples[:, :2])
        series = dctn(samples.numpy().T.reshape(-1, order, order, order), axes=(1, 2, 3))
        for axis in (1, 2, 3):
            series.swapaxes(0, axis)[0] /= 2
        for smallest in _SMALLEST_TERMS:
            fit = ChebyshevSeries(doubles(series / order**3), doubles(limits), smallest)
            alone = molecule.molecule.new_tensor([[0, 1, 2]]), molecule.cell, molecule.reciprocal
            found = kernels.triatomic(fit, *alone)(probes, weights)
            errors = (found.values - values).abs().max(), (found.gradient - gradient).abs().max()
            if errors[0] < VALUE_TOLERANCE and errors[1] < GRADIENT_TOLERANCE:
                return fit
    return None


def _positions(shapes: np.ndarray) -> Tensor:
    """Builds triatomics in the xy plane from two bond lengths and a cosine, `[shape, 3]`.

    The result is `[shape, atom, 3]`, with the atoms in the order end, vertex, end.
    """
    first, second, cosine = shapes.T
    positions = np.zeros((len(shapes), 3, 3))
    positions[:, 0, 0] = first
    positions[:, 2, 0], positions[:, 2, 1] = second * cosine, second * np.sqrt(1 - cosine**2)
    return torch.from_numpy(positions)
