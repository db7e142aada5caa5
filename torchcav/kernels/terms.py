"""All terms of the force field, for one group of boxes in lanes."""

from torchcav.kernels.algebra import accumulate, add_to_atom, clear, load_atom, times
from torchcav.kernels.bonded import angles, bonds, dihedrals
from torchcav.kernels.lanes import Lanes, Rows, like, load, nearest_integer, routine, store
from torchcav.kernels.real_space import (
    between_molecules,
    between_molecules_in_wide_cell,
    within_molecules,
)
from torchcav.kernels.reciprocal_space import reciprocal
from torchcav.kernels.tables import Tables, Wanted


@routine
def _pair_terms(
    tables: Tables, wanted: Wanted, sites: Rows, gradient: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient`, which like `scratch` has the precision of the pair terms."""
    wrapped, spare = scratch[: len(sites)], scratch[len(sites) :]  # spare: for one term at a time
    for row in range(len(sites)):
        edge, exact = tables.waves.cell[row % 3], load(sites, row)
        store(wrapped, row, like(exact - edge * nearest_integer(exact * (1.0 / edge)), wrapped))
    clear(gradient)
    energy = within_molecules(tables.pairs, sites, gradient)
    if len(tables.pairs.shifts) == 1:
        energy += between_molecules_in_wide_cell(tables.pairs, wanted, wrapped, gradient, sites)
    else:
        energy += between_molecules(tables.pairs, wanted, wrapped, gradient, spare, sites)
    return energy + like(reciprocal(tables.waves, wanted, wrapped, gradient, spare), sites)


@routine
def all_terms(
    tables: Tables, wanted: Wanted, positions: Rows, gradient: Rows, sites: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient` and returns the energy. `sites` and `scratch` are overwritten."""
    clear(gradient)
    energy = like(0.0, positions)
    if wanted.energy or wanted.pair_weight != 0:
        energy += _through_sites(tables, wanted, positions, gradient, sites, scratch)
    energy += bonds(tables.bonded, positions, gradient)
    energy += angles(tables.bonded, positions, gradient)
    energy += dihedrals(tables.bonded, positions, gradient)
    return energy + tables.constant


@routine
def _through_sites(
    tables: Tables, wanted: Wanted, positions: Rows, gradient: Rows, sites: Rows, scratch: Rows
) -> Lanes:
    """Adds the weighted gradient of the pair terms, and returns their energy."""
    terms, weights = tables.sites
    clear(sites)
    for term in range(len(terms)):
        share = times(load_atom(positions, terms[term, 1]), weights[term])
        add_to_atom(sites, terms[term, 0], share)
    on_sites = scratch[: len(sites)]
    energy = _pair_terms(tables, wanted, sites, on_sites, scratch[len(sites) :])
    for term in range(len(terms)):
        weight = weights[term] * wanted.pair_weight
        for axis in range(3):
            on_site = like(load(on_sites, 3 * terms[term, 0] + axis), gradient)
            accumulate(gradient, 3 * terms[term, 1] + axis, on_site * weight)
    return energy
