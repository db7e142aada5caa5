"""The periodic images of pairs, for small boxes with one in each lane.

The two nearest images are found without a branch. A third is rare in any but the smallest cells;
where a lane has one, a general loop adds the rest.
"""

from torchcav.kernels.cpu.simd.algebra import (
    Vector,
    add_to_atom,
    dot,
    load_atom,
    maximum,
    minimum,
    minus,
    plus,
    times,
)
from torchcav.kernels.cpu.simd.lanes import (
    Lanes,
    Rows,
    absolute,
    any_lane,
    copysign,
    inline,
    item,
    like,
    load,
    nearest_integer,
    routine,
    store,
    where,
)
from torchcav.kernels.cpu.tables import PairTable
from torchcav.kernels.cpu.terms.pair_terms import (
    Constants,
    form_of,
    pair_energy,
    pair_slope,
)

IMAGE_ROWS = 8
PARTNERS = 36  # at a time, so that their images, positions and gradients fit the first-level cache


@inline
def constants_of(table: PairTable, i: int, j: int) -> Constants:
    kind = item(table.types, i) * len(table.repulsion) + item(table.types, j)
    product = item(table.charges, i) * item(table.charges, j)
    return product, item(table.repulsion, kind), item(table.dispersion, kind)


@inline
def nearest_image(arm: Vector, cell: Vector, over_cell: Vector) -> Vector:
    return (
        arm[0] - cell[0] * nearest_integer(arm[0] * over_cell[0]),
        arm[1] - cell[1] * nearest_integer(arm[1] * over_cell[1]),
        arm[2] - cell[2] * nearest_integer(arm[2] * over_cell[2]),
    )


@inline
def _shifted(arm: Vector, shift: Vector) -> Vector:
    """The image whose |dx|, |dy| and |dz| are those of `arm` plus `shift`."""
    return (
        where(arm[0] < 0.0, arm[0] - shift[0], arm[0] + shift[0]),
        where(arm[1] < 0.0, arm[1] - shift[1], arm[1] + shift[1]),
        where(arm[2] < 0.0, arm[2] - shift[2], arm[2] + shift[2]),
    )


@routine
def images_except(
    table: PairTable, pair: Constants, nearest: Vector, first: int, omitted: Vector
) -> tuple[Lanes, Vector]:
    """Energy and gradient of the images from number `first` on, but for the one at `omitted`."""
    energy = zero = like(0.0, table.cell)
    gradient = (zero, zero, zero)
    form = form_of(table)
    same_image = 0.25 * min(table.cell[0], table.cell[1], table.cell[2]) ** 2
    for n in range(first, len(table.shifts)):
        arm = _shifted(nearest, (table.shifts[n, 0], table.shifts[n, 1], table.shifts[n, 2]))
        gap = minus(arm, omitted)
        square = where(dot(gap, gap) < same_image, 2.0 * table.cutoff_squared, dot(arm, arm))
        if any_lane(square < table.cutoff_squared):
            energy += pair_energy(table, form, pair, square)
            gradient = plus(gradient, times(arm, pair_slope(table, form, pair, square)))
    return energy, gradient


@inline
def cell_and_inverse(table: PairTable) -> tuple[Vector, Vector]:
    edges = table.cell
    cell = like(edges[0], edges), like(edges[1], edges), like(edges[2], edges)
    return cell, (1.0 / cell[0], 1.0 / cell[1], 1.0 / cell[2])


@inline
def _steps(arm: Vector, cell: Vector) -> Vector:
    """What stepping over the nearer face along each axis adds to the squared distance."""
    return (
        cell[0] * cell[0] - 2.0 * cell[0] * absolute(arm[0]),
        cell[1] * cell[1] - 2.0 * cell[1] * absolute(arm[1]),
        cell[2] * cell[2] - 2.0 * cell[2] * absolute(arm[2]),
    )


@inline
def _middle(x: Lanes, y: Lanes, z: Lanes) -> Lanes:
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
    """Writes the two nearest images of atom i's partners, and tells if a third may count.

    Each partner gets `IMAGE_ROWS` of `images`: two vectors, each with its squared length.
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
        _store_image(images, IMAGE_ROWS * (j - partners.start), arm, square)
        _store_image(
            images, IMAGE_ROWS * (j - partners.start) + 4, second, square + minimum(low, z)
        )
        third = minimum(square + _middle(x, y, z), third)
    # A step over the farther face adds at least the square of the shortest edge.
    short = _shortest_edge(table) ** 2 < table.cutoff_squared
    return short or any_lane(third < 1.0001 * table.cutoff_squared)  # whatever the rounding


@routine
def further_images(
    table: PairTable, i: int, partners: range, images: Rows, gradient: Rows
) -> Lanes:
    """Adds the gradient of those beyond the second, and returns their energy."""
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
            more, pull = images_except(table, constants_of(table, i, j), nearest, 1, second)
            # A lane that has no third by this bound gets none, whatever the other lanes have.
            counts = where(third < table.cutoff_squared, like(1.0, images), 0.0)
            energy += more * counts
            add_to_atom(gradient, i, times(pull, counts))
            add_to_atom(gradient, j, times(pull, 0.0 - counts))
    return energy
