"""Lennard-Jones and real-space Ewald terms, over every image of every pair inside the cutoff.

Between molecules, the two nearest images are evaluated without a branch. A third is rare in
any but the smallest cells; where a lane has one, a general loop adds the rest. A cell of two
cutoffs or more needs only the nearest image. Virtual sites count as atoms here.
"""

from torchcav.kernels.algebra import (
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
from torchcav.kernels.lanes import (
    Lanes,
    Rows,
    absolute,
    any_lane,
    copysign,
    inline,
    inverse_sqrt,
    item,
    like,
    load,
    nearest_integer,
    routine,
    store,
    where,
)
from torchcav.kernels.pair_terms import USUAL, Constants, Form, form_of, pair_energy, pair_slope
from torchcav.kernels.tables import PairTable, Wanted

IMAGE_ROWS = 9


@inline
def _constants(table: PairTable, i: int, j: int) -> Constants:
    kind = item(table.types, i) * len(table.repulsion) + item(table.types, j)
    product = item(table.charges, i) * item(table.charges, j)
    return product, item(table.repulsion, kind), item(table.dispersion, kind)


@inline
def _nearest_image(arm: Vector, cell: Vector, over_cell: Vector) -> Vector:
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
def _images_except(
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
def _cell_and_inverse(table: PairTable) -> tuple[Vector, Vector]:
    edges = table.cell
    cell = like(edges[0], edges), like(edges[1], edges), like(edges[2], edges)
    return cell, (1.0 / cell[0], 1.0 / cell[1], 1.0 / cell[2])


@inline
def _find_images(table: PairTable, i: int, wrapped: Rows, images: Rows) -> None:
    """Writes the two nearest images of atom i's partners.

    Each partner gets `IMAGE_ROWS` of `images`: two vectors, each with its squared length, and a
    lower bound on that of the third.
    """
    cell, over_cell = _cell_and_inverse(table)
    shortest = minimum(cell[0], minimum(cell[1], cell[2]))
    position = load_atom(wrapped, i)
    for j in range(table.molecule_end[i], len(table.types)):
        arm = _nearest_image(minus(position, load_atom(wrapped, j)), cell, over_cell)
        square = dot(arm, arm)
        # What stepping over the nearer face along each axis adds to the squared distance.
        x = cell[0] * cell[0] - 2.0 * cell[0] * absolute(arm[0])
        y = cell[1] * cell[1] - 2.0 * cell[1] * absolute(arm[1])
        z = cell[2] * cell[2] - 2.0 * cell[2] * absolute(arm[2])
        low, high = minimum(x, y), maximum(x, y)
        second = (
            where(z < low, arm[0], where(x < y, arm[0] - copysign(cell[0], arm[0]), arm[0])),
            where(z < low, arm[1], where(x < y, arm[1], arm[1] - copysign(cell[1], arm[1]))),
            where(z < low, arm[2] - copysign(cell[2], arm[2]), arm[2]),
        )
        _store_image(images, IMAGE_ROWS * j, arm, square)
        _store_image(images, IMAGE_ROWS * j + 4, second, square + minimum(low, z))
        # A step over the farther face adds at least the square of the shortest edge.
        third = square + minimum(minimum(high, maximum(low, z)), shortest * shortest)
        store(images, IMAGE_ROWS * j + 8, third)


@inline
def _further_images(table: PairTable, i: int, images: Rows, gradient: Rows) -> Lanes:
    """Adds the gradient of those beyond the second, and returns their energy."""
    energy = like(0.0, images)
    for j in range(table.molecule_end[i], len(table.types)):
        row = IMAGE_ROWS * j
        if any_lane(load(images, row + 8) < table.cutoff_squared):
            nearest = load(images, row), load(images, row + 1), load(images, row + 2)
            second = load(images, row + 4), load(images, row + 5), load(images, row + 6)
            more_energy, pull = _images_except(table, _constants(table, i, j), nearest, 1, second)
            energy += more_energy
            add_to_atom(gradient, i, pull)
            add_to_atom(gradient, j, times(pull, -1.0))
    return energy


@inline
def _store_image(images: Rows, row: int, arm: Vector, square: Lanes) -> None:
    for axis in range(3):
        store(images, row + axis, arm[axis])
    store(images, row + 3, square)


@inline
def _sum_energies(table: PairTable, form: Form, i: int, images: Rows) -> Lanes:
    """The energy of the images that `_find_images` wrote."""
    energy = like(0.0, images)
    for j in range(table.molecule_end[i], len(table.types)):
        pair = _constants(table, i, j)
        first = pair_energy(table, form, pair, load(images, IMAGE_ROWS * j + 3))
        energy += first + pair_energy(table, form, pair, load(images, IMAGE_ROWS * j + 7))
    return energy


@inline
def _add_gradients(table: PairTable, form: Form, i: int, images: Rows, gradient: Rows) -> None:
    """Adds the gradient of the images that `_find_images` wrote."""
    zero = like(0.0, images)
    on_i = (zero, zero, zero)
    for j in range(table.molecule_end[i], len(table.types)):
        pair, row = _constants(table, i, j), IMAGE_ROWS * j
        first = pair_slope(table, form, pair, load(images, row + 3))
        second = pair_slope(table, form, pair, load(images, row + 7))
        pull = (
            load(images, row) * first + load(images, row + 4) * second,
            load(images, row + 1) * first + load(images, row + 5) * second,
            load(images, row + 2) * first + load(images, row + 6) * second,
        )
        on_i = plus(on_i, pull)
        add_to_atom(gradient, j, times(pull, -1.0))
    add_to_atom(gradient, i, on_i)


@inline
def _nearest_only(
    table: PairTable, form: Form, wanted: Wanted, i: int, wrapped: Rows, gradient: Rows
) -> Lanes:
    """Adds the gradient of atom i with its partners' nearest images, and returns the energy."""
    cell, over_cell = _cell_and_inverse(table)
    position = load_atom(wrapped, i)
    energy = zero = like(0.0, wrapped)
    on_i = (zero, zero, zero)
    for j in range(table.molecule_end[i], len(table.types)):
        pair = _constants(table, i, j)
        if pair[0] == 0 and pair[1] == 0 and pair[2] == 0:
            continue
        arm = _nearest_image(minus(position, load_atom(wrapped, j)), cell, over_cell)
        if wanted.energy:
            energy += pair_energy(table, form, pair, dot(arm, arm))
        if wanted.gradient:
            pull = times(arm, pair_slope(table, form, pair, dot(arm, arm)))
            on_i = plus(on_i, pull)
            add_to_atom(gradient, j, times(pull, -1.0))
    add_to_atom(gradient, i, on_i)
    return energy


@routine
def between_molecules_in_wide_cell(
    table: PairTable, wanted: Wanted, wrapped: Rows, gradient: Rows, doubles: Rows
) -> Lanes:
    """As `between_molecules`, where only the nearest image can lie inside the cutoff."""
    total = like(0.0, doubles)
    form = form_of(table)
    for i in range(len(table.types)):
        if form == USUAL:
            energy = _nearest_only(table, USUAL, wanted, i, wrapped, gradient)
        else:
            energy = _nearest_only(table, form, wanted, i, wrapped, gradient)
        total += like(energy, doubles)
    return total


@routine
def between_molecules(
    table: PairTable, wanted: Wanted, wrapped: Rows, gradient: Rows, images: Rows, doubles: Rows
) -> Lanes:
    """Adds to `gradient` and returns the energy, summed in the precision of `doubles`.

    What is not `wanted` is incomplete. `images` is scratch, `IMAGE_ROWS` for each atom. Short
    loops beat one long one: their constants fit the registers, and consecutive pairs overlap.
    """
    total = like(0.0, doubles)
    form = form_of(table)
    usual = form == USUAL  # passed as a constant, so that Horner's rule unrolls
    for i in range(len(table.types)):
        _find_images(table, i, wrapped, images)
        energy = _further_images(table, i, images, gradient)
        if wanted.energy and usual:
            energy += _sum_energies(table, USUAL, i, images)
        elif wanted.energy:
            energy += _sum_energies(table, form, i, images)
        if wanted.gradient and usual:
            _add_gradients(table, USUAL, i, images, gradient)
        elif wanted.gradient:
            _add_gradients(table, form, i, images, gradient)
        total += like(energy, doubles)
    return total


@inline
def _within(table: PairTable, form: Form, positions: Rows, gradient: Rows) -> Lanes:
    cell, over_cell = _cell_and_inverse(table)
    # Atoms that are closer than this cannot reach each other's images.
    clear = max(min(table.cell[0], table.cell[1], table.cell[2]) - table.cutoff_squared**0.5, 0.0)
    total, number = like(0.0, positions), 0
    for i in range(len(table.types)):
        for j in range(i + 1, table.molecule_end[i]):
            pair = _constants(table, i, j)
            exact = minus(load_atom(positions, i), load_atom(positions, j))
            arm = like(exact[0], gradient), like(exact[1], gradient), like(exact[2], gradient)
            square, share = dot(arm, arm), item(table.weights, number)
            counted = pair[0], share * pair[1], share * pair[2]
            bare = pair[0] * (1 - item(table.weights, number + 1)) * inverse_sqrt(square)
            energy, number = pair_energy(table, form, counted, square) - bare, number + 2
            pull = times(arm, pair_slope(table, form, counted, square) + bare / square)
            if any_lane(square >= clear * clear):
                more = _images_except(table, pair, _nearest_image(arm, cell, over_cell), 0, arm)
                energy, pull = energy + more[0], plus(pull, more[1])
            total += like(energy, positions)
            add_to_atom(gradient, i, pull)
            add_to_atom(gradient, j, times(pull, -1.0))
    return total


@routine
def within_molecules(table: PairTable, positions: Rows, gradient: Rows) -> Lanes:
    """A molecule meets its own images in full; within itself, pairs count by their weights.

    `positions` are unwrapped and float64. Adds to `gradient` and returns the energy.
    """
    if form_of(table) == USUAL:
        return _within(table, USUAL, positions, gradient)
    return _within(table, form_of(table), positions, gradient)
