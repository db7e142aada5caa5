"""The first and the last task of a force field: from the atoms to the sites, and back."""

from functools import cache

import torch
import warp as wp
from torch import Tensor

from torchcav.kernels.gpu.launch import Task, Work, task
from torchcav.kernels.gpu.terms.batch import Batch, starts_of
from torchcav.kernels.gpu.terms.bonded import Slots
from torchcav.kernels.gpu.terms.variant import Variant, sites_struct
from torchcav.state import FARTHEST

_TURN = 2 * torch.pi


@cache
def _placing_task(variant: Variant) -> Task:
    (real, vec2, vec3, vec4), tangent = variant.types(), variant.tangent

    @wp.struct
    class Placing:
        positions: wp.array2d[wp.vec3d]
        vector: wp.array2d[wp.vec3d]
        starts: wp.array[int]  # [site + 1]: where its rows in the next two tables start
        atoms: wp.array[int]
        weights: wp.array[wp.float64]
        anchors: wp.array[int]  # [site]: an atom that is the same for its whole molecule
        charges: wp.array[real]
        cell: wp.vec3d
        inverse_cell: wp.vec3d
        sites: sites_struct(variant)
        offsets: wp.array[vec3]
        phases: wp.array3d[vec2]

    @task
    def place(data: Placing, index: int) -> None:
        box, site = index // data.sites.per_box, index % data.sites.per_box
        position, move = wp.vec3d(), wp.vec3d()
        for row in range(data.starts[site], data.starts[site + 1]):
            position += data.weights[row] * data.positions[box, data.atoms[row]]
            if wp.static(tangent):
                move += data.weights[row] * data.vector[box, data.atoms[row]]
        if wp.static(tangent):
            data.sites.moves[index] = vec3(move)
        if not wp.length_sq(position) < wp.float64(FARTHEST * FARTHEST):
            position = wp.vec3d(wp.float64(wp.nan))
        data.offsets[index] = vec3(position - data.positions[box, data.anchors[site]])
        turns = wp.cw_mul(position, data.inverse_cell)
        turns -= wp.vec3d(wp.rint(turns[0]), wp.rint(turns[1]), wp.rint(turns[2]))
        folded = vec3(wp.cw_mul(turns, data.cell))
        data.sites.placed[index] = vec4(folded[0], folded[1], folded[2], data.charges[site])
        for axis in range(3):
            angle = real(turns[axis]) * real(_TURN)
            cos, sin, phase = wp.cos(angle), wp.sin(angle), vec2(real(1.0), real(0.0))
            for order in range(data.phases.shape[1]):
                data.phases[axis, order, index] = phase
                phase = vec2(phase[0] * cos - phase[1] * sin, phase[1] * cos + phase[0] * sin)

    return place


def placing(batch: Batch, offsets: Tensor, phases: Tensor | None) -> Work:
    """Returns the work that places the sites. They are folded in float64, and then rounded.

    Args:
        offsets: receives each site's position relative to its molecule, [box · site, 3].
        phases: receives the cosine and sine of 2π n x / L, [axis, n, box · site, 2].
    """
    tables = batch.tables
    order = tables.site_terms[:, 0].argsort(stable=True)
    owners, atoms = tables.site_terms[order].unbind(1)
    starts = starts_of(owners, batch.per_box)
    return _placing_task(batch.variant).work(
        batch.count,
        positions=batch.positions,
        vector=batch.vector,
        starts=batch.table(starts),
        atoms=batch.table(atoms),
        weights=batch.table(tables.site_weights[order], exact=True),
        anchors=batch.table(atoms[starts[torch.searchsorted(tables.molecule, tables.molecule)]]),
        charges=batch.table(tables.charges[tables.types]),
        cell=tables.cell.tolist(),
        inverse_cell=(1 / tables.cell).tolist(),
        sites=batch.sites,
        offsets=offsets,
        phases=phases,
    )


@cache
def _assembly_task(precision: torch.dtype) -> Task:
    real, _, vec3, _ = Variant(precision, False).types()

    @wp.struct
    class Assembly:
        slot_starts: wp.array[int]  # [atom + 1]: where its rows in the next table start
        slots: wp.array[int]
        slot_gradients: wp.array2d[wp.vec3d]
        slot_energies: wp.array2d[wp.float64]
        site_starts: wp.array[int]  # likewise, for the sites that the atom helps to place
        sites: wp.array[int]
        weights: wp.array[wp.float64]
        per_box: int
        gradients: wp.array2d[vec3]  # [part, box · site], or empty if the pair terms do not act
        part_energies: wp.array2d[real]
        pair_weight: wp.float64
        forces: wp.array2d[wp.vec3d]
        energies: wp.array2d[wp.float64]

    @task
    def assemble(data: Assembly, index: int) -> None:
        box, atom = index // data.forces.shape[1], index % data.forces.shape[1]
        bonded, paired, energy = wp.vec3d(), wp.vec3d(), wp.float64(0.0)
        for row in range(data.slot_starts[atom], data.slot_starts[atom + 1]):
            bonded += data.slot_gradients[box, data.slots[row]]
            if data.slot_energies.shape[0] > 0:
                energy += data.slot_energies[box, data.slots[row]]
        for row in range(data.site_starts[atom], data.site_starts[atom + 1]):
            site, total = box * data.per_box + data.sites[row], vec3()
            for part in range(data.gradients.shape[0]):
                total += data.gradients[part, site]
            paired += data.weights[row] * wp.vec3d(total)
            # The weights of a site add up to 1, so its energy is counted once.
            for part in range(data.part_energies.shape[0]):
                energy += data.weights[row] * wp.float64(data.part_energies[part, site])
        data.forces[box, atom] = -(bonded + data.pair_weight * paired)
        if data.energies.shape[0] > 0:
            data.energies[box, atom] = energy

    return assemble


def assembly(
    batch: Batch,
    slots: Slots,
    parts: tuple[Tensor, Tensor],
    pair_weight: float,
    forces: Tensor,
    energies: Tensor | None,
) -> Work:
    """Returns the work that adds up the `forces` [box, atom, 3] and the `energies` [box, atom].

    Args:
        parts: the gradients [part, box · site, 3] and the energies [part, box · site].
    """
    tables, wanted = batch.tables, energies is not None
    by_atom, slot_numbers = slots.atoms.sort(stable=True)
    placers, order = tables.site_terms[:, 1].sort(stable=True)
    return _assembly_task(tables.precision).work(
        batch.boxes * tables.atoms,
        slot_starts=batch.table(starts_of(by_atom, tables.atoms)),
        slots=batch.table(slot_numbers),
        slot_gradients=slots.gradients,
        slot_energies=slots.energies if wanted else None,
        site_starts=batch.table(starts_of(placers, tables.atoms)),
        sites=batch.table(tables.site_terms[order, 0]),
        weights=batch.table(tables.site_weights[order], exact=True),
        per_box=batch.per_box,
        gradients=parts[0] if pair_weight else None,
        part_energies=parts[1] if wanted else None,
        pair_weight=pair_weight,
        forces=forces,
        energies=energies,
    )
