"""The terms of the force field for one group of boxes in lanes, with the pair terms in parts."""

import numpy as np
from numba import boolean

from torchcav.kernels.cpu.simd.algebra import accumulate, add_to_atom, clear, load_atom, times
from torchcav.kernels.cpu.simd.lanes import (
    Lanes,
    Rows,
    inline,
    like,
    load,
    nearest_integer,
    pasted,
    routine,
    store,
)
from torchcav.kernels.cpu.tables import BondedTable, Integers, SiteTable, Tables, Wanted
from torchcav.kernels.cpu.terms.bonded import angles, bonds, dihedrals
from torchcav.kernels.cpu.terms.real_space import (
    between_molecules,
    within_molecules,
)
from torchcav.kernels.cpu.terms.reciprocal_space import fill_phases, reciprocal
from torchcav.parameters import Doubles

# In units of a pair with two images: a charge with a wave, and a pair with one image.
_WAVE_WORK, _WIDE_CELL_WORK = 0.27, 0.6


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
def wrap(cell: Doubles, sites: Rows, wrapped: Rows) -> None:
    """Folds the sites into the cell while they are still float64."""
    for axis in range(3):
        edge = cell[axis]
        for row in range(axis, len(sites), 3):
            exact = load(sites, row)
            store(wrapped, row, like(exact - edge * nearest_integer(exact * (1.0 / edge)), wrapped))


def pair_parts(tables: Tables, parts: int) -> Integers:
    """[part + 1]: the first site of parts with about equal work, for `pair_part`."""
    pairs, waves = tables.pairs, tables.waves
    partners = len(pairs.types) - pairs.molecule_end
    first = len(waves.charged) * (len(waves.weights) + len(waves.columns) + 12) * _WAVE_WORK
    work = first + np.cumsum([0, *partners]) * (1.0 if len(pairs.shifts) > 1 else _WIDE_CELL_WORK)
    inner = np.searchsorted(work, work[-1] * np.arange(1, parts) / parts)
    return np.array([0, *inner, len(partners)])


@pasted
def pair_part(
    tables: Tables,
    wanted: Wanted,
    starts: Integers,
    part: int,
    sites: Rows,
    gradient: Rows,
    scratch: Rows,
) -> Lanes:
    """Sets `gradient` from the part's first site on, and returns the part's energy.

    The first part also has the pairs within molecules, and the waves. `scratch` starts with the
    wrapped sites, and like `gradient` has the precision of the pair terms.
    """
    wrapped, spare = scratch[: len(sites)], scratch[len(sites) :]  # spare: for one term at a time
    clear(gradient[3 * starts[part] :])
    own = range(starts[part], starts[part + 1])
    energy = between_molecules(tables.pairs, wanted, own, wrapped, gradient, spare, sites)
    if part == 0:
        energy += within_molecules(tables.pairs, sites, gradient)
        fill_phases(tables.waves, wrapped, spare)
        energy += like(reciprocal(tables.waves, wanted, boolean(0), gradient, spare), sites)
    return energy
