"""Gradients by charges, Lennard-Jones coefficients and site weights, for the kernels of any device.

The energy is linear in the coefficients and in the products of charges. So its derivatives follow
from a few sums, which a kernel can collect while it computes a Hessian-vector product. For T types,
each box has T + 3 T² of them, in this order:

- for each type, the sum over its sites of the charge times the reciprocal-space potential;
- for each pair of types, the real-space energy that it would have with a charge product of 1, with
  a repulsion of 1, and with a dispersion of 1. A pair of sites counts once, as [a, b] or as [b, a].

A pair with Lennard-Jones coefficients of its own is not in the last two sums. There are few such
pairs, so plain torch finds the derivatives by their coefficients.

The derivatives of vector · forces need the derivatives of these sums along the vector.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchcav.kernels.interface import ForceFieldKernel, ForceFieldTables, TableGradients
from torchcav.kernels.switching import lennard_jones_energy


class SumsKernel(ForceFieldKernel, Protocol):
    """A kernel that also gives the sums."""

    def sums(
        self, positions: Tensor, direction: Tensor | None, pair_weight: float
    ) -> tuple[Tensor, Tensor]:
        """Returns the forces [box, atom, 3] and the sums [box, sum], which have no pair weight.

        With a `direction` [box, atom, 3], it returns the derivatives of both along that.
        """


# Kernels skip what is zero, but a derivative by it is not. This takes the place of a zero: it is
# far below rounding, and yet its products stay normal floats.
NEARLY_ZERO = {torch.float32: 2.0**-36, torch.float64: 2.0**-100}


class TableDerivatives:
    """Implements `ForceFieldKernel.table_gradients` with a kernel that gives the sums.

    Args:
        tables: the force field, which must have pair terms.
        kernel_for: builds that kernel. It gets the same force field in an easier form.
            Every site is an atom, every type occurs, and no charge or dispersion is zero.
    """

    def __init__(
        self, tables: ForceFieldTables, kernel_for: Callable[[ForceFieldTables], SumsKernel]
    ) -> None:
        self._tables, (self._site, self._atom) = tables, tables.site_terms.unbind(1)
        self._used, types = tables.types.unique(return_inverse=True)
        self._virtual = len(types) != tables.atoms
        self._pairs = self._used[:, None], self._used
        numbers = torch.arange(len(types), device=types.device)
        alone = self._site.bincount()[self._site] == 1
        own_site = numbers.new_zeros(tables.atoms).index_put(
            (self._atom[alone],), self._site[alone]
        )

        def nonzero(values: Tensor) -> Tensor:
            return torch.where(values == 0, NEARLY_ZERO[tables.precision], values)

        self._charges = nonzero(tables.charges[self._used])
        on_sites = tables._replace(
            atoms=len(types),
            bonded={name: (own_site[x], rest) for name, (x, rest) in tables.bonded.items()},
            site_terms=numbers[:, None].repeat(1, 2),
            site_weights=tables.cell.new_ones(len(types)),
            types=types,
            repulsion=tables.repulsion[self._pairs],
            dispersion=nonzero(tables.dispersion[self._pairs]),
            charges=self._charges,
        )
        self._kernel = kernel_for(on_sites)

    def __call__(
        self, positions: Tensor, vector: Tensor, pair_weight: float, of_forces: bool
    ) -> TableGradients:
        boxes = positions.detach().reshape(-1, *positions.shape[-2:])
        vector = vector.detach().reshape(boxes.shape if of_forces else (-1, 1, 1))
        direction = self._onto_sites(vector) if of_forces else None
        sites = self._onto_sites(boxes)
        on_sites, sums = self._kernel.sums(sites, direction, pair_weight)
        if of_forces:
            sums = sums.sum(0) * -pair_weight
        else:
            on_sites, sums = -vector * on_sites, (vector[:, 0] * sums).sum(0) * pair_weight
        by_weights = torch.zeros_like(self._tables.site_weights)
        if self._virtual:
            by_weights = (boxes[:, self._atom] * on_sites[:, self._site]).sum((0, 2))
            if of_forces:
                forces = self._kernel.forces(sites, pair_weight)
                by_weights += (vector[:, self._atom] * forces[:, self._site]).sum((0, 2))
            on_sites = self._weighted(on_sites, self._site, self._atom, boxes.shape[1])
        by_own = self._by_own_coefficients(sites, vector, direction) * pair_weight
        by_types = self._by_types(sums)
        return TableGradients(on_sites.view(positions.shape), *by_types, by_weights, by_own)

    def _by_own_coefficients(
        self, sites: Tensor, vector: Tensor, direction: Tensor | None
    ) -> Tensor:
        """Differentiates Σ vector · energy or, if there is a `direction`, Σ direction · forces."""
        tables, (_, first, second) = self._tables, self._tables.own_pairs.unbind(1)
        if not len(first):
            return torch.zeros_like(tables.own_coefficients)
        arms = sites[:, first] - sites[:, second]
        with torch.enable_grad():
            # The last axis holds a pair with a repulsion of 1, and one with a dispersion of 1.
            squared = arms.square().sum(-1, keepdim=True).repeat(1, 1, 2).requires_grad_()
            units = torch.eye(2, dtype=arms.dtype, device=arms.device)
            terms = lennard_jones_energy(squared, units[0], units[1], tables.power, tables.switch)
            if direction is not None:
                moves = direction[:, first] - direction[:, second]
                (terms,) = torch.autograd.grad(terms.sum(), squared)
                vector = -2 * (arms * moves).sum(-1, keepdim=True)
        return (vector * terms.detach() * (squared < tables.cutoff**2)).sum(0)

    def _by_types(self, sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Turns the sums into the gradients by the charges, the repulsion and the dispersion."""
        used, everyone = len(self._used), len(self._tables.charges)
        coulomb, *both = sums[used:].view(used, used, 3).unbind(2)
        charges = sums[:used] / self._charges + (coulomb + coulomb.T) @ self._charges
        if used < everyone:
            charges = charges.new_zeros(everyone).index_put((self._used,), charges)
            both = [x.new_zeros(everyone, everyone).index_put(self._pairs, x) for x in both]
        return charges, both[0], both[1]

    def _onto_sites(self, on_atoms: Tensor) -> Tensor:
        if not self._virtual:
            return on_atoms
        return self._weighted(on_atoms, self._atom, self._site, len(self._tables.types))

    def _weighted(self, values: Tensor, source: Tensor, target: Tensor, count: int) -> Tensor:
        """Adds each term's weight times its `source` row to its `target` row."""
        parts = values[:, source] * self._tables.site_weights[:, None]
        return sums_by_index(parts, target, count)


def sums_by_index(values: Tensor, index: Tensor, count: int) -> Tensor:
    """Adds `values` [box, n, ...] into [box, count, ...] by `index` [n], in a fixed order."""
    total = values.new_zeros(count, len(values), *values.shape[2:])
    total.index_put_((index,), values.transpose(0, 1), accumulate=True)
    return total.transpose(0, 1).contiguous()
