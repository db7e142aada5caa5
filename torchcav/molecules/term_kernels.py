"""Builds one kernel for any choice of the force field's built-in terms."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.kernels.autograd import DifferentiableKernel
from torchcav.kernels.bonded_tables import merged
from torchcav.kernels.interface import ForceFieldTables, Kernels
from torchcav.molecules.bonded_term import BondedTerm
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.parameters import Slots

PAIR_TERMS = "lennard_jones", "coulomb"


def kernel_for(
    pairs: PeriodicPairs, terms: Mapping[str, Any], kernels: Kernels
) -> DifferentiableKernel | None:
    """Returns the kernel for these terms, or None if the device has no method for this box."""
    with torch.no_grad():
        kernel = kernels.force_field(_tables(pairs, dict(terms)))
    slots = Slots(nn.ModuleDict(terms), buffers=False)
    held = {name: {*map(id, term.parameters())} for name, term in terms.items()}

    def plain(
        positions: Tensor, pair_weight: float, values: Sequence[Tensor], flags: Sequence[bool]
    ) -> Tensor:
        flagged = {id(x) for x, flag in zip(slots.tensors, flags, strict=True) if flag}
        needed = {name: term for name, term in terms.items() if held[name] & flagged}
        return slots.call(plain_energy, pairs, needed, positions, pair_weight, values=values)

    if kernel is None:
        return None
    of_bonded = {key for name in terms if name not in PAIR_TERMS for key in held[name]}
    bonded = tuple(id(x) in of_bonded for x in slots.tensors)
    paired = [terms[name] for name in PAIR_TERMS if name in terms]
    tracked = torch.is_grad_enabled() and any(
        x.requires_grad for term in paired for x in term.parameters()
    )
    tables = _pair_tables(pairs, *map(terms.get, PAIR_TERMS)) if tracked else ()
    return DifferentiableKernel(kernel, plain, slots.tensors, bonded, tables)


def plain_energy(
    pairs: PeriodicPairs, terms: Mapping[str, Any], positions: Tensor, pair_weight: float = 1.0
) -> Tensor:
    """Adds up built-in terms in plain torch. The pair terms share one set of distances."""
    parts = [term.energy(positions) for name, term in terms.items() if name not in PAIR_TERMS]
    if pair_weight and (pair_terms := [terms[name] for name in PAIR_TERMS if name in terms]):
        distances = pairs(positions)
        parts += [pair_weight * term(positions, distances) for term in pair_terms]
    # An empty sum is written so that it still has second derivatives.
    return sum(parts[1:], parts[0]) if parts else (0 * positions[..., 0, 0]).square()


def _bonded_tables(terms: Iterable[BondedTerm]) -> dict[str, tuple[Tensor, Tensor]]:
    """Collects the atoms and the constants of all terms by the kernels' general forms."""
    found: dict[str, list[tuple[Tensor, Tensor]]] = {}
    for term in (term for term in terms if len(term.atoms)):
        for form, constants in zip(term.KERNEL_FORMS, term.kernel_constants(), strict=True):
            found.setdefault(form, []).append((term.atoms, constants))
    return {form: merged(tables) for form, tables in found.items()}


def _pair_tables(pairs: PeriodicPairs, lennard_jones: Any, coulomb: Any) -> tuple[Tensor, ...]:
    """Returns the charges, repulsion, dispersion, site weights, own coefficients and constant.

    An absent term gets coefficients of zero. If both are absent, there are no sites.
    """
    zeros, either = pairs.cell.new_zeros, coulomb or lennard_jones
    kinds = len(coulomb.charges if coulomb else lennard_jones.kinds) if either else 1
    placed, sites = (pairs.sites, len(either.types)) if either else (None, 0)
    return (
        coulomb.charges if coulomb else zeros(kinds),
        *(lennard_jones.coefficients() if lennard_jones else zeros(2, kinds, kinds)),
        placed.shares() if placed else 1 + zeros(sites),
        lennard_jones.own_coefficients() if lennard_jones else zeros(0, 2),
        sum((term.constant() for term in (coulomb, lennard_jones) if term), zeros(())),
    )


def _tables(pairs: PeriodicPairs, terms: dict[str, Any]) -> ForceFieldTables:
    lennard_jones, coulomb = (terms.pop(name, None) for name in PAIR_TERMS)
    of_pairs = _pair_tables(pairs, lennard_jones, coulomb)
    charges, repulsion, dispersion, weights, own_coefficients, constant = of_pairs
    zeros, either = pairs.cell.new_zeros, coulomb or lennard_jones
    types = either.types if either else pairs.molecule[:0]
    placed = pairs.sites if either else None
    atoms = torch.arange(len(types), device=types.device)[:, None].repeat(1, 2)
    own = lennard_jones.own_pairs if lennard_jones else types[:0]
    waves = coulomb.waves if coulomb else types.new_zeros(0, 3)
    signs = 2 ** waves.count_nonzero(1)  # how many wave vectors each wave stands for
    return ForceFieldTables(
        atoms=pairs.atoms,
        bonded=_bonded_tables(terms.values()),
        site_terms=placed.terms[:, :2] if placed else atoms,
        site_weights=weights,
        molecule=pairs.molecule[: len(types)],
        types=types,
        cell=pairs.cell,
        cutoff=pairs.cutoff,
        precision=pairs.precision,
        shifts=pairs.shifts,
        pair_shares=pairs.weights,
        needs_neighbour_search=pairs.large and either is not None,
        repulsion=repulsion,
        dispersion=dispersion,
        power=lennard_jones.power if lennard_jones else 12,
        switch=lennard_jones.switch if lennard_jones else None,
        own_pairs=torch.stack((own, pairs.first[own], pairs.second[own]), 1),
        own_coefficients=own_coefficients,
        charges=charges.clone(),
        alpha=coulomb.alpha if coulomb else 2 / pairs.cutoff,
        waves=waves,
        wave_weights=coulomb.weights(waves) * signs if coulomb else zeros(0),
        mesh=(coulomb.mesh.order, coulomb.mesh.influence) if coulomb and coulomb.mesh else None,
        constant=float(constant),
    )
