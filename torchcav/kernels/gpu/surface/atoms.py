"""The tasks that carry numbers between the atoms and the memory of the program."""

from functools import cache

import warp as wp

from torchcav.kernels.gpu.launch import Task, task
from torchcav.kernels.gpu.surface.neighbours import Neighbours, nearest_image
from torchcav.kernels.gpu.surface.numbers import arithmetic
from torchcav.kernels.gpu.terms.variant import Variant

f64 = wp.float64


@cache
def atom_tasks(variant: Variant) -> tuple[Task, Task, Task]:
    """Returns `place`, a task for each molecule, and `exchange` and `assemble` for each centre."""
    (real, number, paired, _, _), tangent = arithmetic(variant), variant.tangent
    vec3, last = variant.types()[2], int(tangent)

    @wp.struct
    class Atoms:
        neighbours: Neighbours
        members: wp.array[int]  # These three are as in `Molecules`.
        starts: wp.array[int]
        parent: wp.array[int]
        farthest: f64
        longest_move: f64
        positions: wp.array[wp.vec3d]  # [centre]
        moves: wp.array[wp.vec3d]  # [centre]: the direction of the tangent variant
        offset_rows: wp.array2d[number]  # [row, centre]; these four are the rows of `Places`
        weight_rows: wp.array2d[number]
        value_rows: wp.array2d[number]
        by_offset_rows: wp.array2d[number]
        weights: wp.array3d[f64]  # [·, ·, value], repeated until the first two axes cover the boxes
        shares: wp.array2d[f64]  # [centre, value]
        values: wp.array2d[f64]  # [box, value]
        parts: wp.array2d[vec3]  # [part, centre]
        gradient: wp.array[wp.vec3d]  # [centre]

    @task
    def place(data: Atoms, index: int) -> None:
        """Makes a molecule whole, and finds the offsets of its atoms from the centroid."""
        box, molecule = index // (data.starts.shape[0] - 1), index % (data.starts.shape[0] - 1)
        first, total, total_move = box * data.parent.shape[0], wp.vec3d(), wp.vec3d()
        for member in range(data.starts[molecule], data.starts[molecule + 1]):
            centre, parent = first + data.members[member], first + data.parent[data.members[member]]
            here = wp.vec3d(data.positions[centre])
            for axis in range(3):
                if not wp.abs(here[axis]) < data.farthest:
                    here = wp.vec3d(f64(wp.nan))
            if parent != centre:
                bond = here - data.neighbours.placed[parent]
                here += nearest_image(data.neighbours, bond) * data.neighbours.cell
            data.neighbours.placed[centre] = here
            total += here
            if wp.static(tangent):
                total_move += data.moves[centre]
            if data.neighbours.environment:  # noqa: SIM102, since the anchors may be empty
                if not wp.length(here - data.neighbours.anchors[centre]) < data.longest_move:
                    data.neighbours.stale[box] = 1
        size = f64(data.starts[molecule + 1] - data.starts[molecule])
        for member in range(data.starts[molecule], data.starts[molecule + 1]):
            centre = first + data.members[member]
            offset, move = data.neighbours.placed[centre] - total / size, wp.vec3d()
            if wp.static(tangent):
                move = data.moves[centre] - total_move / size
            for axis in range(3):
                data.offset_rows[axis, centre] = paired(real(offset[axis]), real(move[axis]))

    @task
    def exchange(data: Atoms, centre: int) -> None:
        """Gives a centre its weights if there are any, or else takes its share of the values."""
        box, columns = centre // data.parent.shape[0], data.weights.shape[1]
        for n in range(data.shares.shape[1]):
            if data.weights.shape[0] > 0:
                weight = data.weights[box // columns % data.weights.shape[0], box % columns, n]
                data.weight_rows[n, centre] = paired(real(weight), real(0.0))
            else:
                zero_or_nan = f64(0.0) * data.neighbours.placed[centre][0]
                data.shares[centre, n] = f64(data.value_rows[n, centre][last]) + zero_or_nan

    @wp.func(inline=True)
    def by_offset(data: Atoms, centre: int) -> wp.vec3d:
        found = wp.vec3d()
        for axis in range(3):
            found[axis] = f64(data.by_offset_rows[axis, centre][last])
        return found

    @task
    def assemble(data: Atoms, centre: int) -> None:
        """Adds up the gradient by one atom. If a value of its box is NaN, so is the gradient."""
        box, atom = centre // data.parent.shape[0], centre % data.parent.shape[0]
        molecule, mean = int(data.neighbours.molecule[atom]), wp.vec3d()
        for member in range(data.starts[molecule], data.starts[molecule + 1]):
            mean += by_offset(data, centre - atom + data.members[member])
        total = by_offset(data, centre) - mean / f64(
            data.starts[molecule + 1] - data.starts[molecule]
        )
        for part in range(data.parts.shape[0]):
            total += wp.vec3d(data.parts[part, centre])
        data.gradient[centre] = total + wp.vec3d(f64(0.0) * data.values[box, 0])

    return place, exchange, assemble
