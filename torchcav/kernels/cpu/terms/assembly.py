"""Sums the bonded terms, places the sites, and passes the sites' gradient on to the atoms."""

from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline_early, like, load, routine
from torchcav.kernels.cpu.simd.vec3 import accumulate, add_to_atom, clear, load_atom, times
from torchcav.kernels.cpu.tables import BondedTable, SiteTable
from torchcav.kernels.cpu.terms.bonded import angles, bonds
from torchcav.kernels.cpu.terms.dihedrals import dihedrals


@inline_early
def bonded_terms(table: BondedTable, positions: Rows, gradient: Rows) -> Lanes:
    """Returns the energy of all bonded terms, and adds its gradient to `gradient`."""
    energy = bonds(table, positions, gradient) + angles(table, positions, gradient)
    return energy + dihedrals(table, positions, gradient)


@routine
def place_sites(table: SiteTable, positions: Rows, sites: Rows) -> None:
    """Sets the positions `sites` from the `positions` of the atoms."""
    clear(sites)
    for term in range(len(table.terms)):
        share = times(load_atom(positions, table.terms[term, 1]), table.weights[term])
        add_to_atom(sites, table.terms[term, 0], share)


@routine
def onto_atoms(table: SiteTable, factor: float, on_sites: Rows, gradient: Rows) -> None:
    """Adds `factor` times the gradient `on_sites` to the atoms' `gradient`, by the chain rule."""
    for term in range(len(table.terms)):
        weight = table.weights[term] * factor
        for axis in range(3):
            on_site = like(load(on_sites, 3 * table.terms[term, 0] + axis), gradient)
            accumulate(gradient, 3 * table.terms[term, 1] + axis, on_site * weight)
