"""Finds the periodic images of pairs of sites, for small boxes with one box in each lane.

The two nearest images are found without a branch. A third lies inside the cutoff only rarely,
except in the smallest cells. If any lane has one, a general loop adds the remaining images.
"""

from typing import TypeAlias

from torchcav.kernels.cpu.simd.duals import value
from torchcav.kernels.cpu.simd.functions import copysign, maximum, minimum, where
from torchcav.kernels.cpu.simd.horizontal import any_lane
from torchcav.kernels.cpu.simd.lanes import (
    Lanes,
    Rows,
    fixed,
    inline,
    item,
    like,
    load,
    routine,
    store,
)
from torchcav.kernels.cpu.simd.vec3 import Vector, add_to_atom, dot, load_atom, minus, plus, times
from torchcav.kernels.cpu.tables import PairTable
from torchcav.kernels.cpu.terms.pair_terms import Constants, form_of, pair_energy, pair_factor

IMAGE_ROWS = 8  # for each partner: two separation vectors, each followed by its squared length
PARTNERS = 36  # taken at a time, so that their images, positions and gradients fit the L1 cache

# The three edge lengths of the cell, their reciprocals, and a number so large that its floats are
# whole numbers. Adding and subtracting it rounds, and does so faster than a processor's rounding.
Frame: TypeAlias = tuple[Vector, Vector, Lanes]


@inline
def constants_of(table: PairTable, i: int, j: int) -> Constants:
    """Returns the charge product and the Lennard-Jones coefficients of the sites i and j."""
    kind = fixed(table.types, i) * len(table.repulsion) + item(table.types, j)
    product = fixed(table.charges, i) * item(table.charges, j)
    return product, item(table.repulsion, kind), item(table.dispersion, kind)


@inline
def frame_of(table: PairTable) -> Frame:
    """Returns what `nearest_image` needs to know of the cell."""
    edges = table.cell
    cell = like(edges[0], edges), like(edges[1], edges), like(edges[2], edges)
    large = like(1.5 * 2.0**23 if edges.itemsize == 4 else 1.5 * 2.0**52, edges)
    return cell, (1.0 / cell[0], 1.0 / cell[1], 1.0 / cell[2]), large


@inline
def nearest_image(arm: Vector, frame: Frame) -> Vector:
    """Applies the minimum-image convention to a separation vector."""
    cell, over_cell, large = frame
    return (
        arm[0] - cell[0] * ((value(arm[0]) * over_cell[0] + large) - large),
        arm[1] - cell[1] * ((value(arm[1]) * over_cell[1] + large) - large),
        arm[2] - cell[2] * ((value(arm[2]) * over_cell[2] + large) - large),
    )


@inline
def _shifted(arm: Vector, shift: Vector) -> Vector:
    """Returns the image whose |dx|, |dy| and |dz| are those of `arm` plus `shift`."""
    return (
        where(arm[0] < 0.0, arm[0] - shift[0], arm[0] + shift[0]),
        where(arm[1] < 0.0, arm[1] - shift[1], arm[1] + shift[1]),
        where(arm[2] < 0.0, arm[2] - shift[2], arm[2] + shift[2]),
    )


@inline
def image_except(
    table: PairTable, nearest: Vector, n: int, omitted: Vector
) -> tuple[Vector, Lanes]:
    """Returns the separation vector of image n, and its square.

    If that vector is `omitted`, the square is put beyond the cutoff.
    """
    arm = _shifted(nearest, (table.shifts[n, 0], table.shifts[n, 1], table.shifts[n, 2]))
    gap = minus(arm, omitted)
    same = dot(gap, gap) < 0.25 * _shortest_edge(table) ** 2
    return arm, where(same, 2.0 * table.cutoff_squared, dot(arm, arm))


@routine
def images_except(
    table: PairTable, pair: Constants, nearest: Vector, first: int, omitted: Vector
) -> tuple[Lanes, Vector]:
    """Returns the energy and gradient of a pair's images from `table.shifts[first]` on.

    The image whose separation vector is `omitted` is left out.
    """
    energy = zero = like(0.0, table.cell)
    gradient = (zero, zero, zero)
    form = form_of(table)
    for n in range(first, len(table.shifts)):
        arm, square = image_except(table, nearest, n, omitted)
        if any_lane(square < table.cutoff_squared):
            energy += pair_energy(table, form, pair, square)
            gradient = plus(gradient, times(arm, pair_factor(table, form, pair, square)))
    return energy, gradient


@inline
def _steps(arm: Vector, cell: Vector) -> tuple[Vector, Vector]:
    """Returns, for each axis, how the second nearest image along it differs from the nearest.

    That is what must be subtracted from `arm`, and half of what must be added to its square.
    """
    step = copysign(cell[0], arm[0]), copysign(cell[1], arm[1]), copysign(cell[2], arm[2])
    return step, (
        0.5 * cell[0] * cell[0] - step[0] * arm[0],
        0.5 * cell[1] * cell[1] - step[1] * arm[1],
        0.5 * cell[2] * cell[2] - step[2] * arm[2],
    )


@inline
def _middle(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
    """Returns the median of three numbers."""
    return minimum(maximum(x, y), maximum(minimum(x, y), z))


@inline
def _store_image(images: Rows, row: int, arm: Vector, square: Lanes) -> None:
    for axis in range(3):
        store(images, row + axis, arm[axis])
    store(images, row + 3, square)


@inline
def stored_arm(images: Rows, row: int) -> Vector:
    """Reads the separation vector of an image that `find_images` wrote."""
    return load(images, row), load(images, row + 1), load(images, row + 2)


@inline
def _shortest_edge(table: PairTable) -> float:
    return min(table.cell[0], table.cell[1], table.cell[2])


@inline
def find_images(
    table: PairTable, frame: Frame, i: int, partners: range, wrapped: Rows, images: Rows
) -> bool:
    """Writes the two nearest images of each partner of site i into `images`.

    Returns whether a third image may lie inside the cutoff in any lane.
    """
    position, third = load_atom(wrapped, i), like(2 * table.cutoff_squared, wrapped)
    for j in partners:
        arm = nearest_image(minus(position, load_atom(wrapped, j)), frame)
        square = dot(arm, arm)
        step, (x, y, z) = _steps(arm, frame[0])
        low = minimum(x, y)
        lowest = minimum(low, z)
        second = (
            where(lowest >= x, arm[0] - step[0], arm[0]),
            where(y < x, where(z >= y, arm[1] - step[1], arm[1]), arm[1]),
            where(z < low, arm[2] - step[2], arm[2]),
        )
        row = IMAGE_ROWS * (j - partners.start)
        _store_image(images, row, arm, square)
        _store_image(images, row + 4, second, square + 2.0 * lowest)
        third = minimum(value(square + 2.0 * _middle(x, y, z)), third)
    # A step over the farther face adds at least the square of the shortest edge.
    short = _shortest_edge(table) ** 2 < table.cutoff_squared
    return short or any_lane(third < 1.0001 * table.cutoff_squared)  # with a margin for rounding


@inline
def third_square(table: PairTable, frame: Frame, images: Rows, row: int) -> Lanes:
    """Returns a lower bound on the squared length of the third image of a stored pair."""
    x, y, z = _steps(stored_arm(images, row), frame[0])[1]
    farther_face = like(_shortest_edge(table) ** 2, images)
    return value(load(images, row + 3) + minimum(2.0 * _middle(x, y, z), farther_face))


@routine
def further_images(
    table: PairTable, i: int, partners: range, images: Rows, gradient: Rows
) -> Lanes:
    """Returns the energy of the images beyond the two of `find_images`, and adds their gradient."""
    energy, frame = like(0.0, images), frame_of(table)
    for j in partners:
        row = IMAGE_ROWS * (j - partners.start)
        third = third_square(table, frame, images, row)
        if any_lane(third < table.cutoff_squared):
            nearest, second = stored_arm(images, row), stored_arm(images, row + 4)
            more, grad = images_except(table, constants_of(table, i, j), nearest, 1, second)
            # A lane that fails the test gets nothing, so that it does not depend on other lanes.
            counts = where(third < table.cutoff_squared, like(1.0, images), 0.0)
            energy += more * counts
            add_to_atom(gradient, i, times(grad, counts))
            add_to_atom(gradient, j, times(grad, 0.0 - counts))
    return energy
