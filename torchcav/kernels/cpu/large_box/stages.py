"""The stages in which threads work through a few large boxes, each box in a slot of memory.

All threads finish one stage before the next one starts:

- SORT builds the clusters.
- TERMS computes the terms within molecules and the real-space terms. It also does the direct Ewald
  sum, or else spreads the charges on the mesh and transforms them along z and y.
- CONVOLVE multiplies the transformed charges by the influence function.
- POTENTIAL transforms the result back, which gives the potential on the mesh.
- COLLECT sums the gradients of the parts and of the mesh.
- FINISH passes the gradient from the sites to the atoms, and sums the energy.
"""

import math
from typing import Any, NamedTuple

from numba import boolean, int64

from torchcav.kernels.cpu.large_box.cluster_pairs import between_clusters
from torchcav.kernels.cpu.large_box.cluster_sums import cluster_wave_sums, mesh_sums
from torchcav.kernels.cpu.large_box.clusters import CHARGE, Clusters, ClusterTable, build, packs
from torchcav.kernels.cpu.large_box.mesh import convolve, transform_plane
from torchcav.kernels.cpu.large_box.molecule_lanes import molecule_group
from torchcav.kernels.cpu.large_box.splines import SITE_ENERGIES, add_mesh_gradient, spread_charges
from torchcav.kernels.cpu.simd.functions import nearest_integer
from torchcav.kernels.cpu.simd.horizontal import scalar, set_lane, splat
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Rows, inline, inline_early, item, like, load, routine
from torchcav.kernels.cpu.simd.vec3 import accumulate, clear
from torchcav.kernels.cpu.tables import Integers, Wanted, WaveTable
from torchcav.kernels.cpu.terms.reciprocal_space import reciprocal, set_phases, some_waves
from torchcav.kernels.cpu.terms.table_sums import write_sums
from torchcav.parameters import Doubles

SORT, TERMS, CONVOLVE, POTENTIAL, COLLECT, FINISH = range(6)


class Workspace(NamedTuple):
    """The memory of the kernel for large boxes.

    The fields from `places` to `rows` are those of `Clusters`, for each slot and each set of sites.
    Those from `queue` to `scratch` are each task's scratch memory. For a Hessian-vector product,
    all fields are dual except centres, bounds, indices, energies, the queue and the sums.
    """

    places: Any
    order: Integers
    centres: Doubles
    bounds: Any
    rows: Any
    valid: Integers  # [slot, set]: whether the clusters were built
    gradients: Any  # [slot, set, part, 3 cluster, WIDTH]
    energies: Doubles  # [slot, part]
    grid: Any  # [slot, row, WIDTH]: the charges on the mesh, and later the potential
    waves: Any  # [slot, row, WIDTH]: the Hartley transform of the grid
    queue: Doubles
    doubles: Any
    scratch: Any
    sums: Doubles  # [slot, part, sum, WIDTH]: those of `terms.table_sums`, if they are wanted


@inline
def is_needed(stage: int, energy: bool, gradient: bool, on_mesh: bool) -> bool:
    """Tells whether a stage must run to give the pair terms' energy or gradient."""
    needed = gradient or (energy and stage not in (POTENTIAL, COLLECT))
    return stage == TERMS or (needed and (on_mesh or stage not in (CONVOLVE, POTENTIAL)))


@inline
def _clusters(table: ClusterTable, work: Workspace, slot: int, n: int) -> Clusters:
    return Clusters(
        table.sets[n, 0],
        table.sets[n, 1],
        work.places[slot, n],
        work.order[slot, n],
        work.centres[slot, n],
        work.bounds[slot, n],
        work.rows[slot, n],
    )


@inline
def _share(count: int, first: int, stop: int, parts: int) -> range:
    """Returns the share of range(count) that falls to the parts from `first` to `stop`."""
    return range(first * count // parts, stop * count // parts)


@routine
def _fill_phases(table: WaveTable, clusters: Clusters, phases: Rows) -> None:
    for cluster in range(len(table.charged)):
        first = clusters.stride * cluster
        for axis in range(3):
            over_edge = 1.0 / table.cell[axis]
            turns = load(clusters.rows, first + axis) * over_edge
            turns += clusters.centres[cluster, axis] * over_edge
            charges = load(clusters.rows, first + CHARGE)
            turns -= nearest_integer(turns)
            set_phases(table, phases, 3 * cluster + axis, turns, charges)


@inline_early
def _pair_terms(
    tables: Any, wanted: Wanted, work: Workspace, slot: int, first: int, stop: int, task: int
) -> None:
    """Computes the pair terms between molecules, for the parts from `first` to `stop` of a box.

    With a mesh, the reciprocal sum is only begun: the charges are spread and transformed.
    """
    (_, _, pairs, _), table, waves, mesh = tables
    parts, scratch = work.energies.shape[1], work.scratch[task]
    charges = _clusters(table, work, slot, 0)
    queue, sums = work.queue[task], work.sums[slot]
    for n in range(2):
        clusters = _clusters(table, work, slot, n)
        form = table.sets[n, 2], table.sets[n, 3], table.sets[n, 4]
        for part in range(first, stop):
            gradient = work.gradients[slot, n, part, : 3 * packs(clusters.sites)]
            clear(gradient)
            for i in range(part, packs(clusters.sites), parts):
                work.energies[slot, part] += between_clusters(
                    pairs,
                    table.cell,
                    form,
                    wanted,
                    clusters,
                    i,
                    queue,
                    scratch,
                    gradient,
                    sums[part],
                )
    if mesh.order:
        planes = _share(mesh.sizes[0], first, stop, parts)
        spread_charges(mesh, table.cell, charges, planes, work.grid[slot], scratch)
        for x in planes:
            transform_plane(mesh, x, boolean(0), work.grid[slot], work.waves[slot], scratch)
    elif len(waves.columns):
        _fill_phases(waves, charges, scratch)
        for part in range(first, stop):
            own, gradient = some_waves(waves, table.wave_parts, part), work.gradients[slot, 0, part]
            energy = reciprocal(own, wanted, int64(WIDTH), gradient, scratch)
            work.energies[slot, part] += scalar(energy)
            if sums.size:
                cluster_wave_sums(scratch, own, wanted.energy, charges, sums[part])


@inline_early
def _collect(
    tables: Any, of_energy: bool, work: Workspace, slot: int, share: int, task: int
) -> None:
    """Sums the gradients of the parts and of the mesh, for the clusters of one part's `share`.

    It also undoes the sorting into clusters.
    """
    _, table, _, mesh = tables
    for n in range(2):
        clusters, gradients = _clusters(table, work, slot, n), work.gradients[slot, n]
        total, sums = gradients[0], work.sums[slot, share]
        for cluster in _share(packs(clusters.sites), share, share + 1, len(gradients)):
            for part in range(1, len(gradients)):
                for row in range(3 * cluster, 3 * cluster + 3):
                    accumulate(total, row, load(gradients[part], row))
            if n == 0 and mesh.order:
                grid, scratch = work.grid[slot], work.scratch[task]
                add_mesh_gradient(
                    mesh, table.cell, clusters, cluster, grid, total, len(sums) > 0, scratch
                )
                if len(sums):
                    mesh_sums(scratch[SITE_ENERGIES:], of_energy, clusters, cluster, sums)
            for lane in range(min(WIDTH, clusters.sites - WIDTH * cluster)):
                member = item(clusters.order, WIDTH * cluster + lane)
                for axis in range(3):
                    value = splat(total, WIDTH * (3 * cluster + axis) + lane)
                    set_lane(clusters.places, 3 * member + axis, like(value, clusters.places))


@routine
def _onto_atoms(table: ClusterTable, n: int, factor: float, gradient: Any, forces: Any) -> None:
    """Subtracts `factor` times the gradient on the sites of set n from the forces on the atoms."""
    members = table.members[n]
    for member in range(table.sets[n, 0]):
        site = item(members, member)
        for term in range(item(table.first_term, site), item(table.first_term, site + 1)):
            first = 3 * item(table.term_atoms, term)
            weight = item(table.term_weights, term) * factor
            for axis in range(3):
                grad = splat(gradient, 3 * member + axis) * weight
                set_lane(forces, first + axis, splat(forces, first + axis) - grad)


@routine
def run_stage(first_task: int, stop_task: int, job: Any) -> None:
    """Does these tasks' share of one stage, for the boxes from number `start` on."""
    stage, start, tables, work, constant, pair_weight, positions, energies, forces, sums = job
    molecules, table, _, mesh = tables
    wanted = Wanted(len(energies) > 0, len(forces) > 0, pair_weight)
    of_pairs = Wanted(wanted.energy, wanted.gradient and pair_weight != 0, pair_weight)
    with_pairs = of_pairs.energy or of_pairs.gradient
    slots, task = min(len(work.energies), len(positions) - start), first_task
    parts = 2 if stage == SORT else 1 if stage == FINISH else work.energies.shape[1]
    items = _share(slots * parts, first_task, stop_task, len(work.queue))
    for slot in range(items.start // parts, (items.stop + parts - 1) // parts):
        first, stop = max(items.start - slot * parts, 0), min(items.stop - slot * parts, parts)
        box, scratch, values = start + slot, work.scratch[task], work.energies[slot]
        result = forces[box] if wanted.gradient else positions[box, :0]
        if stage == SORT:
            for n in range(first, stop):
                members = table.members[n, : table.sets[n, 0]]
                clusters = _clusters(table, work, slot, n)
                work.valid[slot, n] = build(table, members, positions[box], clusters)
        elif with_pairs and not (work.valid[slot, 0] and work.valid[slot, 1]):
            for row in _share(len(result), first, stop, parts):
                set_lane(result, row, splat(positions[box], row) * math.nan)
            for row in range(sums.shape[1]):
                sums[box, row] = math.nan
            if wanted.energy:
                energies[box] = math.nan
        elif stage == TERMS:
            for part in range(first, stop):
                values[part], own_sums = 0.0, work.sums[slot, part]
                clear(own_sums)
                for group in _share(len(molecules[3].groups), part, part + 1, parts):
                    arrays = positions[box], result, work.doubles[task], scratch, own_sums
                    values[part] += molecule_group(molecules, wanted, group, *arrays)
            if with_pairs:
                _pair_terms(tables, of_pairs, work, slot, first, stop, task)
        elif stage == CONVOLVE:
            for part in range(first, stop):
                for y in _share(mesh.sizes[1], part, part + 1, parts):
                    values[part] += convolve(mesh, y, work.waves[slot], scratch)
        elif stage == POTENTIAL:
            for x in _share(mesh.sizes[0], first, stop, parts):
                transform_plane(mesh, x, boolean(1), work.grid[slot], work.waves[slot], scratch)
        elif stage == COLLECT:
            for part in range(first, stop):
                _collect(tables, wanted.energy, work, slot, part, task)
        else:
            for n in range(2 if of_pairs.gradient else 0):
                _onto_atoms(table, n, pair_weight, work.places[slot, n], result)
            write_sums(scratch, work.sums[slot], int64(WIDTH), sums[box : box + 1])
            if wanted.energy:
                energies[box] = constant
                for energy in values:
                    energies[box] += energy
