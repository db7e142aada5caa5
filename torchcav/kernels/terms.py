"""All terms of the force field, for one group of boxes in lanes."""

from torchcav.kernels.algebra import accumulate, add_to_atom, clear, load_atom, times
from torchcav.kernels.bonded import angles, bonds, dihedrals
from torchcav.kernels.lanes import Lanes, Rows, inline, like, load, nearest_integer, routine, store
from torchcav.kernels.real_space import (
    between_molecules,
    between_molecules_in_wide_cell,
    within_molecules,
)
from torchcav.kernels.reciprocal_space import fill_phases, reciprocal
from torchcav.kernels.tables import BondedTable, SiteTable, Tables, Wanted


@inline
def bonded_terms(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Adds to `gradient` and returns the energy."""
    energy = bonds(table, positions, gradient) + angles(table, positions, gradient)
    return energy + dihedrals(table, positions, gradient)


@routine
def place_sites(table: SiteTable, positions: Rows, sites: Rows) -> None:
    clear(sites)
    for term in range(len(table.terms)):
        share = times(load_atom(positions, table.terms[term, 1]), table.weights[term])
        add_to_atom(sites, table.terms[term, 0], share)


@routine
def onto_atoms(table: SiteTable, factor: float, on_sites: Rows, gradient: Rows) -> None:
    """Adds `factor` times the gradient by the sites to that by the atoms."""
    for term in range(len(table.terms)):
        weight = table.weights[term] * factor
        for axis in range(3):
            on_site = like(load(on_sites, 3 * table.terms[term, 0] + axis), gradient)
            accumulate(gradient, 3 * table.terms[term, 1] + axis, on_site * weight)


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
    fill_phases(tables.waves, wrapped, spare)
    return energy + like(reciprocal(tables.waves, wanted, False, gradient, spare), sites)


@routine
def all_terms(
    tables: Tables, wanted: Wanted, positions: Rows, gradient: Rows, sites: Rows, scratch: Rows
) -> Lanes:
    """Sets `gradient` and returns the energy. `sites` and `scratch` are overwritten."""
    clear(gradient)
    energy = like(0.0, positions)
    if wanted.energy or wanted.pair_weight != 0:
        place_sites(tables.sites, positions, sites)
        on_sites = scratch[: len(sites)]
        energy += _pair_terms(tables, wanted, sites, on_sites, scratch[len(sites) :])
        onto_atoms(tables.sites, wanted.pair_weight, on_sites, gradient)
    return energy + bonded_terms(tables.bonded, positions, gradient) + tables.constant
