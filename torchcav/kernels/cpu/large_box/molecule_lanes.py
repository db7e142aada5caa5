"""The terms within the molecules of a large box, with one molecule in each lane."""

from typing import Any

from torchcav.kernels.cpu.simd.across_lanes import one, scalar, set_one
from torchcav.kernels.cpu.simd.algebra import clear
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, routine, store
from torchcav.kernels.cpu.tables import (
    BondedTable,
    Integers,
    MoleculeTable,
    PairTable,
    SiteTable,
    Wanted,
)
from torchcav.kernels.cpu.terms.assembly import bonded_terms, onto_atoms, place_sites
from torchcav.kernels.cpu.terms.real_space import within_molecules


@inline
def _bonded(table: BondedTable, first: Integers, stop: Integers) -> BondedTable:
    return BondedTable(
        table.bond_atoms[first[0] : stop[0]],
        table.bond_constants[first[0] : stop[0]],
        table.angle_atoms[first[1] : stop[1]],
        table.angle_constants[first[1] : stop[1]],
        table.dihedral_atoms[first[2] : stop[2]],
        table.dihedral_constants[first[2] : stop[2]],
    )


@inline
def _pairs(table: PairTable, first: Integers, stop: Integers) -> PairTable:
    return PairTable(
        table.cell,
        table.cutoff_squared,
        table.shifts,
        table.molecule_end[first[4] : stop[4]],
        table.types[first[4] : stop[4]],
        table.charges[first[4] : stop[4]],
        table.repulsion,
        table.dispersion,
        table.power,
        table.weights[first[5] : stop[5]],
        table.screening,
        table.screening_slope,
        table.far,
    )


@routine
def molecule_group(
    tables: tuple[BondedTable, SiteTable, PairTable, MoleculeTable],
    wanted: Wanted,
    group: int,
    positions: Any,
    forces: Any,
    doubles: Rows,
    scratch: Rows,
) -> float:
    """Sets the forces on one group of molecules, and returns their energy.

    `positions` and `forces` are [3 atom]. `doubles` and `scratch` are overwritten.
    """
    bonded, all_sites, pairs, (starts, groups) = tables
    first, stop = starts[groups[group, 0]], starts[groups[group, 0] + 1]
    start, count, size = 3 * groups[group, 1], groups[group, 2], 3 * groups[group, 3]
    own, gradient = doubles[:size], doubles[size : 2 * size]
    for lane in range(WIDTH):
        offset = start + size * min(lane, count - 1)  # spare lanes repeat the last molecule
        for row in range(size):
            set_one(own, WIDTH * row + lane, one(positions, offset + row))
    clear(gradient)
    energy = bonded_terms(_bonded(bonded, first, stop), own, gradient)
    if wanted.energy or wanted.pair_weight != 0:
        table = SiteTable(
            all_sites.terms[first[3] : stop[3]], all_sites.weights[first[3] : stop[3]]
        )
        on_sites = scratch[: 3 * (stop[4] - first[4])]
        sites = doubles[2 * size : 2 * size + len(on_sites)]
        place_sites(table, own, sites)
        clear(on_sites)
        energy += within_molecules(_pairs(pairs, first, stop), sites, on_sites)
        onto_atoms(table, wanted.pair_weight, on_sites, gradient)
    store(own, 0, energy)
    result = 0.0
    for lane in range(count):
        result += scalar(one(own, lane))
        for row in range(size if wanted.gradient else 0):
            set_one(forces, start + size * lane + row, 0.0 - one(gradient, WIDTH * row + lane))
    return result
