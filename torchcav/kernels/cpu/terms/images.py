"""Finds the periodic images of pairs of sites, for small boxes with one box in each lane.

The two nearest images are found without a branch. A third lies inside the cutoff only rarely,
except in the smallest cells. If any lane has one, a general loop adds the remaining images.
"""

from torchcav.kernels.cpu.simd.functions import (
    absolute,
    copysign,
    maximum,
    minimum,
    nearest_integer,
    where,
)
from torchcav.kernels.cpu.simd.horizontal import any_lane
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine, store
from torchcav.kernels.cpu.simd.vec3 import Vector, add_to_atom, dot, load_atom, minus, plus, times
from torchcav.kernels.cpu.tables import PairTable
from torchcav.kernels.cpu.terms.pair_terms import Constants, form_of, pair_energy, pair_factor

IMAGE_ROWS = 8  # for each partner: two separation vectors, each followed by its squared length
PARTNERS = 36  # taken at a time, so that their images, positions and gradients fit the L1 cache


@inline
def constants_of(table: PairTable, i: int, j: int) -> Constants:
    """Returns the charge product and the Lennard-Jones coefficients of the sites i and j."""
    kind = item(table.types, i) * len(table.repulsion) + item(table.types, j)
    product = item(table.charges, i) * item(table.charges, j)
    return product, item(table.repulsion, kind), item(table.dispersion, kind)


@inline
def nearest_image(arm: Vector, cell: Vector, over_cell: Vector) -> Vector:
    """Applies the minimum-image convention to a separation vector."""
    return (
        arm[0] - cell[0] * nearest_integer(arm[0] * over_cell[0]),
        arm[1] - cell[1] * nearest_integer(arm[1] * over_cell[1]),
        arm[2] - cell[2] * nearest_integer(arm[2] * over_cell[2]),
    )


@inline
def _shifted(arm: Vector, shift: Vector) -> Vector:
    """Returns the image whose |dx|, |dy| and |dz| are those of `arm` plus `shift`."""
    return (
        where(arm[0] < 0.0, arm[0] - shift[0], arm[0] + shift[0]),
        where(arm[1] < 0.0, arm[1] - shift[1], arm[1] + shift[1]),
        where(arm[2] < 0.0, arm[2] - shift[2], arm[2] + shift[2]),
    )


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
    same_image = 0.25 * _shortest_edge(table) ** 2
    for n in range(first, len(table.shifts)):
        arm = _shifted(nearest, (table.shifts[n, 0], table.shifts[n, 1], table.shifts[n, 2]))
        gap = minus(arm, omitted)
        square = where(dot(gap, gap) < same_image, 2.0 * table.cutoff_squared, dot(arm, arm))
        if any_lane(square < table.cutoff_squared):
            energy += pair_energy(table, form, pair, square)
            gradient = plus(gradient, times(arm, pair_factor(table, form, pair, square)))
    return energy, gradient


@inline
def cell_and_inverse(table: PairTable) -> tuple[Vector, Vector]:
    """Returns the three edge lengths of the cell, and their reciprocals."""
    edges = table.cell
    cell = like(edges[0], edges), like(edges[1], edges), like(edges[2], edges)
    return cell, (1.0 / cell[0], 1.0 / cell[1], 1.0 / cell[2])


@inline
def _steps(arm: Vector, cell: Vector) -> Vector:
    """Returns, for each axis, how much larger r² is for the second nearest image along it."""
    return (
        cell[0] * cell[0] - 2.0 * cell[0] * absolute(arm[0]),
        cell[1] * cell[1] - 2.0 * cell[1] * absolute(arm[1]),
        cell[2] * cell[2] - 2.0 * cell[2] * absolute(arm[2]),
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
def _shortest_edge(table: PairTable) -> float:
    return min(table.cell[0], table.cell[1], table.cell[2])


@inline
def find_images(table: PairTable, i: int, partners: range, wrapped: Rows, images: Rows) -> bool:
    """Writes the two nearest images of each partner of site i into `images`.

    Returns whether a third image may lie inside the cutoff in any lane.
    """
    cell, over_cell = cell_and_inverse(table)
    position, third = load_atom(wrapped, i), like(2 * table.cutoff_squared, wrapped)
    for j in partners:
        arm = nearest_image(minus(position, load_atom(wrapped, j)), cell, over_cell)
        square = dot(arm, arm)
        x, y, z = _steps(arm, cell)
        low = minimum(x, y)
        second = (
            where(z < low, arm[0], where(x < y, arm[0] - copysign(cell[0], arm[0]), arm[0])),
            where(z < low, arm[1], where(x < y, arm[1], arm[1] - copysign(cell[1], arm[1]))),
            where(z < low, arm[2] - copysign(cell[2], arm[2]), arm[2]),
        )
        row = IMAGE_ROWS * (j - partners.start)
        _store_image(images, row, arm, square)
        _store_image(images, row + 4, second, square + minimum(low, z))
        third = minimum(square + _middle(x, y, z), third)
    # A step over the farther face adds at least the square of the shortest edge.
    short = _shortest_edge(table) ** 2 < table.cutoff_squared
    return short or any_lane(third < 1.0001 * table.cutoff_squared)  # with a margin for rounding


@routine
def further_images(
    table: PairTable, i: int, partners: range, images: Rows, gradient: Rows
) -> Lanes:
    """Returns the energy of the images beyond the two of `find_images`, and adds their gradient."""
    energy, cell = like(0.0, images), cell_and_inverse(table)[0]
    farther_face = like(_shortest_edge(table) ** 2, images)
    for j in partners:
        row = IMAGE_ROWS * (j - partners.start)
        nearest = load(images, row), load(images, row + 1), load(images, row + 2)
        x, y, z = _steps(nearest, cell)
        step = minimum(_middle(x, y, z), farther_face)
        third = load(images, row + 3) + step
        if any_lane(third < table.cutoff_squared):
            second = load(images, row + 4), load(images, row + 5), load(images, row + 6)
            more, grad = images_except(table, constants_of(table, i, j), nearest, 1, second)
            # A lane that fails the test gets nothing, so that it does not depend on other lanes.
            counts = where(third < table.cutoff_squared, like(1.0, images), 0.0)
            energy += more * counts
            add_to_atom(gradient, i, times(grad, counts))
            add_to_atom(gradient, j, times(grad, 0.0 - counts))
    return energy
