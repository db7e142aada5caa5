"""Computes the terms within the molecules of a large box, with one molecule in each lane."""

from typing import Any, NamedTuple

from torchcav.kernels.cpu.simd.horizontal import scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, routine, store
from torchcav.kernels.cpu.simd.vec3 import clear
from torchcav.kernels.cpu.tables import BondedTable, Integers, PairTable, SiteTable, Wanted
from torchcav.kernels.cpu.terms.assembly import bonded_terms, onto_atoms, place_sites
from torchcav.kernels.cpu.terms.real_space import within_molecules
from torchcav.kernels.cpu.terms.table_sums import internal_sums


class MoleculeTable(NamedTuple):
    """Divides a box into runs of consecutive identical molecules, and these into groups.

    Attributes:
        starts: [run + 1, 6], where the bonds, angles, dihedrals, site terms, sites and internal
            pairs of each run's molecule start in the other tables.
        groups: [group, 4], the run, the first atom, the number of molecules (up to WIDTH), and the
            number of atoms in each.
    """

    starts: Integers
    groups: Integers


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
        table.switch,
        table.switch_constants,
        table.weights[first[5] : stop[5]],
        table.screening,
        table.screening_derivative,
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
    sums: Rows,
) -> float:
    """Sets the forces from within the molecules of one group, and returns their energy.

    `positions` and `forces` are [3 atom]. `doubles` and `scratch` are overwritten. If there are
    `sums`, the terms of `table_sums` are added to them.
    """
    bonded, all_sites, pairs, (starts, groups) = tables
    first, stop = starts[groups[group, 0]], starts[groups[group, 0] + 1]
    start, count, size = 3 * groups[group, 1], groups[group, 2], 3 * groups[group, 3]
    own, gradient = doubles[:size], doubles[size : 2 * size]
    for lane in range(WIDTH):
        offset = start + size * min(lane, count - 1)  # unused lanes repeat the last molecule
        for row in range(size):
            set_lane(own, WIDTH * row + lane, splat(positions, offset + row))
    clear(gradient)
    energy = bonded_terms(_bonded(bonded, first, stop), own, gradient)
    if wanted.energy or wanted.pair_weight != 0:
        low, high = first[3], stop[3]
        table = SiteTable(all_sites.terms[low:high], all_sites.weights[low:high])
        on_sites = scratch[: 3 * (stop[4] - first[4])]
        sites = doubles[2 * size : 2 * size + len(on_sites)]
        place_sites(table, own, sites)
        clear(on_sites)
        energy += within_molecules(_pairs(pairs, first, stop), sites, on_sites)
        if len(sums):
            internal_sums(sites, _pairs(pairs, first, stop), wanted.energy, count, sums)
        onto_atoms(table, wanted.pair_weight, on_sites, gradient)
    store(own, 0, energy)
    result = 0.0
    for lane in range(count):
        result += scalar(splat(own, lane))
        for row in range(size if wanted.gradient else 0):
            set_lane(forces, start + size * lane + row, 0.0 - splat(gradient, WIDTH * row + lane))
    return result
