"""Rearranges the tables of a force field for the kernel of large boxes."""

from typing import NamedTuple

import numpy as np

from torchcav.kernels.cpu.large_box.clusters import LENNARD_JONES, ClusterTable
from torchcav.kernels.cpu.large_box.mesh import MeshTable, mesh_table
from torchcav.kernels.cpu.large_box.molecule_lanes import MoleculeTable
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.tables import BondedTable, PairTable, SiteTable, Tables, WaveTable
from torchcav.kernels.cpu.terms.reciprocal_space import wave_parts
from torchcav.parameters import Doubles

_PARTS = {0: 4, 1200: 8, 1800: 16}  # the number of parts, from each number of sites on


class LargeTables(NamedTuple):
    """All tables of the kernel for large boxes.

    `bonded`, `sites` and `pairs` hold one molecule from each run of identical molecules, with its
    atoms and sites numbered from 0.
    """

    bonded: BondedTable
    sites: SiteTable
    pairs: PairTable
    molecules: MoleculeTable
    clusters: ClusterTable
    waves: WaveTable  # in which each cluster counts as one charge
    mesh: MeshTable
    constant: float


def large_tables(tables: Tables, mesh: tuple[int, Doubles] | None) -> LargeTables | None:
    """Returns the tables for a large box, or None if its molecules cannot be treated one by one.

    That is so if a bonded term or a site joins two molecules, or is listed out of their order.

    Args:
        tables: the tables of the whole box.
        mesh: the order of the splines and the influence function [x, y, z], or None for the direct
            sum over `tables.waves`.
    """
    runs = _runs(tables)
    if runs is None:
        return None
    waves = tables.waves
    if not len(waves.charged):
        mesh, waves = None, waves._replace(columns=waves.columns[:0], weights=waves.weights[:0])
    clusters = _sets(tables, waves)
    waves = waves._replace(charged=np.arange(0 if mesh else -(-clusters.sets[0, 0] // WIDTH)))
    on_mesh = mesh_table(*(mesh or (0, np.zeros((1, 1, 1)))), waves.charges.dtype)
    return LargeTables(*runs, clusters, waves, on_mesh, tables.constant)


def _sets(tables: Tables, waves: WaveTable) -> ClusterTable:
    """Chooses the sets of sites that are clustered: the charges and the Lennard-Jones centres.

    If most sites are both, all go into the first set.
    """
    pairs, (terms, weights) = tables.pairs, tables.sites
    both = np.stack((pairs.repulsion, pairs.dispersion), -1)
    charged, repelled = pairs.charges != 0, np.abs(both).sum((1, 2))[pairs.types] != 0
    coulomb, power = len(pairs.screening_derivative), pairs.power
    chosen, forms = [charged, repelled], [(coulomb, 0, 0), (0, power, pairs.switch)]
    if 2 * (charged & repelled).sum() > (charged | repelled).sum():  # one pass serves both terms
        chosen, forms[0] = [charged | repelled, np.zeros_like(charged)], (coulomb, *forms[1][1:])
    types = np.unique(pairs.types[chosen[0 if forms[0][1] else 1]])
    members, sets = np.zeros((2, max(1, *(int(mask.sum()) for mask in chosen))), np.int64), []
    for row, mask, form in zip(members, chosen, forms, strict=True):
        row[: mask.sum()] = np.flatnonzero(mask)
        sets.append((mask.sum(), LENNARD_JONES + 2 * len(types) * bool(form[1]), *form))
    parts = max(count for sites, count in _PARTS.items() if len(charged) >= sites)
    return ClusterTable(
        waves.cell,
        np.array(sets),
        members,
        np.searchsorted(terms[:, 0], np.arange(len(charged) + 1)),
        terms[:, 1].copy(),
        weights,
        pairs.charges,
        np.cumsum(np.diff(pairs.molecule_end, prepend=0) > 0).astype(pairs.charges.dtype),
        np.searchsorted(types, pairs.types),
        both[np.ix_(types, types)].ravel(),
        wave_parts(waves, parts),
    )


def _runs(tables: Tables) -> tuple[BondedTable, SiteTable, PairTable, MoleculeTable] | None:
    """Finds the runs of consecutive identical molecules, and keeps the tables of one from each."""
    bonded, (terms, weights), pairs = tables.bonded, tables.sites, tables.pairs
    ends, of_site = np.unique(pairs.molecule_end, return_inverse=True)
    of_atom = np.zeros(terms[:, 1].max() + 1, np.int64)
    of_atom[terms[:, 1]] = of_site[terms[:, 0]]
    sites, atoms = np.diff(ends, prepend=0), np.bincount(of_atom)
    first_site, first_atom = ends - sites, np.cumsum(atoms) - atoms

    # For each table, find the molecule of each row, and renumber its atoms within that molecule.
    local: list[tuple[np.ndarray, tuple[np.ndarray, ...]]] = []
    for members, constants in zip(bonded[::2], bonded[1::2], strict=True):
        owner = of_atom[members[:, 0]]
        if (of_atom[members] != owner[:, None]).any():
            return None
        local.append((owner, (members - first_atom[owner, None], constants)))
    owner = of_site[terms[:, 0]]
    local.append((owner, (terms - np.column_stack((first_site, first_atom))[owner], weights)))
    local.append((of_site, (sites[of_site], pairs.types, pairs.charges)))
    local.append((np.repeat(np.arange(len(ends)), sites * (sites - 1) // 2), (pairs.weights,)))
    ordered = of_atom, terms[:, 0], *(rows for rows, _ in local)
    if (of_atom[terms[:, 1]] != owner).any() or any((np.diff(x) < 0).any() for x in ordered):
        return None

    counts = np.column_stack([np.bincount(rows, minlength=len(ends)) for rows, _ in local])
    new = np.abs(np.diff(counts, axis=0, prepend=-1)).sum(1) > 0  # whether a molecule starts a run
    for count, (owner, columns) in zip(counts.T, local, strict=True):
        before = np.arange(len(owner)) - count[owner]
        for column in columns:
            new[owner[np.nonzero(column != column[before])[0]]] = True
    kept = [column[new[owner]] for owner, columns in local for column in columns]
    firsts = np.flatnonzero(new)
    groups = [
        (run, first_atom[molecule], min(WIDTH, stop - molecule), atoms[molecule])
        for run, (first, stop) in enumerate(zip(firsts, [*firsts[1:], len(ends)], strict=True))
        for molecule in range(first, stop, WIDTH)
    ]
    starts = np.cumsum(np.pad(counts[new], ((1, 0), (0, 0))), axis=0)
    own = pairs._replace(molecule_end=kept[8], types=kept[9], charges=kept[10], weights=kept[11])
    runs = MoleculeTable(np.ascontiguousarray(starts), np.array(groups))
    return BondedTable(*kept[:6]), SiteTable(*kept[6:8]), own, runs
