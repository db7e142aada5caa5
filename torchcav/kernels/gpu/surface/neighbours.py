"""Verlet neighbour lists on the device, which reach a skin beyond the cutoff.

The task that places the atoms marks a box as stale once an atom may have crossed the skin, and the
next stage then builds its list anew. If a list has no room for all neighbours of an atom, that atom
visits every atom of the box instead. Either way it meets its neighbours in the order of their
numbers, so no result depends on when a list was built, or on its length.
"""

import math
from typing import Any

import numpy as np
import torch
import warp as wp
from torch import Tensor

from torchcav.kernels.gpu.launch import filled, task
from torchcav.kernels.surface_interface import SKIN, SurfaceTables

f64 = wp.float64
_ROOM = 0.03  # atoms per bohr³ that a list can hold, which is twice the density of water
_LEAST_ROOM = 16  # further atoms of each element


@wp.struct
class Neighbours:
    environment: bool
    placed: wp.array[wp.vec3d]  # [centre]: its position in the whole molecule, or NaN
    element: wp.array[int]  # [atom]
    molecule: wp.array[int]
    cell: wp.mat33d
    reciprocal: wp.mat33d
    shifts: wp.array[wp.vec3d]  # from the nearest periodic image to those that may be within reach
    near_shifts: int  # The first of them may be within the cutoff.
    reach_squared: f64
    partners: wp.array2d[int]  # [slot, atom]; these three are `Molecules.partners`
    partner_counts: wp.array2d[int]  # [element, atom]
    partner_bounds: wp.array[int]
    by_element: wp.array[int]  # the atoms, sorted by element
    element_bounds: wp.array[int]
    entries: wp.array2d[int]  # [slot, centre]: the atoms of which an image is within reach
    counts: wp.array2d[int]  # [element, centre]; it may exceed the room
    bounds: wp.array[int]  # [element + 1]: its first slot
    anchors: wp.array[wp.vec3d]  # [centre]: where it was when the list was built
    stale: wp.array[int]  # [box]


@wp.func(inline=True)
def nearest_image(data: Neighbours, arm: wp.vec3d) -> wp.vec3d:
    """Returns by how many lattice vectors an arm must be moved to its nearest periodic image."""
    along = arm * data.reciprocal
    return -wp.vec3d(wp.rint(along[0]), wp.rint(along[1]), wp.rint(along[2]))


@wp.func(inline=True)
def is_inside(data: Neighbours, kind: int) -> bool:
    """Whether neighbours of this kind lie in the centre's own molecule."""
    return not data.environment or kind % 2 == 1


@wp.func(inline=True)
def candidates(data: Neighbours, centre: int, kind: int) -> int:
    """Returns how many atoms a centre must visit to meet all its neighbours of one kind."""
    element = wp.where(data.environment, kind // 2, kind)
    if is_inside(data, kind):
        return data.partner_counts[element, centre % data.element.shape[0]]
    if data.counts[element, centre] <= data.bounds[element + 1] - data.bounds[element]:
        return data.counts[element, centre]
    return data.element_bounds[element + 1] - data.element_bounds[element]


@wp.func(inline=True)
def candidate(data: Neighbours, centre: int, kind: int, number: int) -> int:
    """Returns one of the `candidates`, as an atom of the centre's box."""
    element = wp.where(data.environment, kind // 2, kind)
    if is_inside(data, kind):
        return data.partners[data.partner_bounds[element] + number, centre % data.element.shape[0]]
    if data.counts[element, centre] <= data.bounds[element + 1] - data.bounds[element]:
        return data.entries[data.bounds[element] + number, centre]
    return data.by_element[data.element_bounds[element] + number]


@task
def build(data: Neighbours, index: int) -> None:
    centre, element = index % data.placed.shape[0], index // data.placed.shape[0]
    box = centre // data.element.shape[0]
    if data.stale[box] == 0:
        return
    slot = int(data.bounds[element])
    for number in range(data.element_bounds[element], data.element_bounds[element + 1]):
        arm = (
            data.placed[box * data.element.shape[0] + data.by_element[number]] - data.placed[centre]
        )
        images, near = nearest_image(data, arm), int(0)
        for shift in range(data.shifts.shape[0]):
            if wp.length_sq(arm + (images + data.shifts[shift]) * data.cell) < data.reach_squared:
                near = 1
        if near == 1 and slot < data.bounds[element + 1]:
            data.entries[slot, centre] = data.by_element[number]
        slot += near
    data.counts[element, centre] = slot - data.bounds[element]
    if element == 0:
        data.anchors[centre] = data.placed[centre]


def neighbours_of(tables: SurfaceTables, positions: Tensor) -> Any:
    """Returns the struct of the neighbours for positions [box, atom, 3], with stale lists."""
    molecules, reach, centres = tables.molecules, tables.cutoff + SKIN, positions.shape[:2].numel()
    sizes, (partners, counts, bounds) = np.bincount(molecules.element), molecules.partners()
    near, far = (
        np.ceil(radius / molecules.widths() - 0.5).astype(int) * molecules.periodic
        for radius in (tables.cutoff * (1 + 1e-9), reach)
    )
    shifts = np.array(list(np.ndindex(*2 * far + 1))) - far
    is_far = (np.abs(shifts) > near).any(1)
    expected = _ROOM * 4 / 3 * math.pi * reach**3 * sizes / sizes.sum()
    room = np.minimum(sizes, expected.astype(int) + _LEAST_ROOM) * tables.environment
    integers = {
        "element": molecules.element,
        "molecule": molecules.molecule,
        "partners": partners.T,
        "partner_counts": counts.T,
        "partner_bounds": bounds,
        "by_element": molecules.element.argsort(kind="stable"),
        "element_bounds": np.cumsum([0, *sizes]),
        "bounds": np.cumsum([0, *room]),
    }
    listed = centres * tables.environment
    return filled(
        Neighbours,
        environment=tables.environment,
        placed=positions.new_zeros(centres, 3),
        cell=wp.mat33d(molecules.cell),
        reciprocal=wp.mat33d(molecules.reciprocal()),
        shifts=positions.new_tensor(shifts[is_far.argsort(kind="stable")]),
        near_shifts=int((~is_far).sum()),
        reach_squared=reach**2,
        entries=positions.new_zeros(int(room.sum()), listed, dtype=torch.int32),
        counts=positions.new_zeros(len(sizes), listed, dtype=torch.int32),
        anchors=positions.new_full((listed, 3), math.nan),
        stale=positions.new_zeros(len(positions), dtype=torch.int32),
        **{name: positions.new_tensor(x.copy(), dtype=torch.int32) for name, x in integers.items()},
    )
