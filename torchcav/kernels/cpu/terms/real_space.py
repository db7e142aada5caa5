"""Lennard-Jones and real-space Ewald terms, over every image of every pair inside the cutoff.

Each lane holds a small box or, for the pairs within molecules, a molecule. A cell whose edges are
at least twice the cutoff needs only the nearest image. Virtual sites count as atoms here.
"""

from torchcav.kernels.cpu.polynomials import FAR_COLUMNS
from torchcav.kernels.cpu.simd.functions import inverse_sqrt
from torchcav.kernels.cpu.simd.horizontal import any_lane
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine
from torchcav.kernels.cpu.simd.vec3 import add_to_atom, dot, load_atom, minus, plus, times
from torchcav.kernels.cpu.tables import PairTable, Wanted
from torchcav.kernels.cpu.terms.images import (
    IMAGE_ROWS,
    PARTNERS,
    cell_and_inverse,
    constants_of,
    find_images,
    further_images,
    images_except,
    nearest_image,
)
from torchcav.kernels.cpu.terms.pair_terms import (
    USUAL,
    Form,
    far_energy,
    far_factor,
    form_of,
    pair_energy,
    pair_factor,
    scaled_factor,
)


@inline
def _far_row(table: PairTable, i: int, j: int) -> int:
    return (item(table.types, i) * len(table.repulsion) + item(table.types, j)) * FAR_COLUMNS


@inline
def _sum_energies(
    table: PairTable, form: Form, far: bool, i: int, partners: range, images: Rows
) -> Lanes:
    """Returns the energy of the images that `find_images` wrote."""
    energy = like(0.0, images)
    for j in partners:
        square = load(images, IMAGE_ROWS * (j - partners.start) + 3)
        energy += pair_energy(table, form, constants_of(table, i, j), square)
    for j in partners:
        square = load(images, IMAGE_ROWS * (j - partners.start) + 7)
        if far:
            energy += far_energy(table, _far_row(table, i, j), square)
        else:
            energy += pair_energy(table, form, constants_of(table, i, j), square)
    return energy


@inline
def _add_gradients(
    table: PairTable, form: Form, far: bool, i: int, partners: range, images: Rows, gradient: Rows
) -> None:
    """Adds the gradient of the images that `find_images` wrote."""
    zero = like(0.0, images)
    on_i = (zero, zero, zero)
    for j in partners:
        row = IMAGE_ROWS * (j - partners.start)
        if far:
            kind = _far_row(table, i, j)
            scaled = item(table.far, kind), item(table.far, kind + 1), item(table.far, kind + 2)
            first = scaled_factor(table, form, scaled, load(images, row + 3))
            second = far_factor(table, kind, load(images, row + 7))
        else:
            pair = constants_of(table, i, j)
            first = pair_factor(table, form, pair, load(images, row + 3))
            second = pair_factor(table, form, pair, load(images, row + 7))
        grad = (
            load(images, row) * first + load(images, row + 4) * second,
            load(images, row + 1) * first + load(images, row + 5) * second,
            load(images, row + 2) * first + load(images, row + 6) * second,
        )
        on_i = plus(on_i, grad)
        add_to_atom(gradient, j, times(grad, -1.0))
    add_to_atom(gradient, i, on_i)


@inline
def _nearest_only(
    table: PairTable,
    form: Form,
    wanted: Wanted,
    i: int,
    partners: range,
    wrapped: Rows,
    gradient: Rows,
) -> Lanes:
    """Adds the gradient of atom i with its partners' nearest images, and returns the energy."""
    cell, over_cell = cell_and_inverse(table)
    position = load_atom(wrapped, i)
    energy = zero = like(0.0, wrapped)
    on_i = (zero, zero, zero)
    for j in partners:
        pair = constants_of(table, i, j)
        if pair[0] == 0 and pair[1] == 0 and pair[2] == 0:
            continue
        arm = nearest_image(minus(position, load_atom(wrapped, j)), cell, over_cell)
        if wanted.energy:
            energy += pair_energy(table, form, pair, dot(arm, arm))
        if wanted.gradient:
            grad = times(arm, pair_factor(table, form, pair, dot(arm, arm)))
            on_i = plus(on_i, grad)
            add_to_atom(gradient, j, times(grad, -1.0))
    add_to_atom(gradient, i, on_i)
    return energy


@inline
def _with_partners(
    table: PairTable,
    form: Form,
    far: bool,
    wanted: Wanted,
    i: int,
    partners: range,
    wrapped: Rows,
    gradient: Rows,
    images: Rows,
) -> Lanes:
    """Returns the energy of atom i with a range of partners, and adds its gradient.

    Several short loops are faster here than one long one: their constants fit into the registers,
    and the processor can overlap consecutive pairs.
    """
    if len(table.shifts) == 1:
        return _nearest_only(table, form, wanted, i, partners, wrapped, gradient)
    energy = like(0.0, wrapped)
    if find_images(table, i, partners, wrapped, images):
        energy += further_images(table, i, partners, images, gradient)
    if wanted.energy:
        energy += _sum_energies(table, form, far, i, partners, images)
    if wanted.gradient:
        _add_gradients(table, form, far, i, partners, images, gradient)
    return energy


@routine
def between_molecules(
    table: PairTable,
    wanted: Wanted,
    atoms: range,
    wrapped: Rows,
    gradient: Rows,
    images: Rows,
    doubles: Rows,
) -> Lanes:
    """Returns the energy of `atoms` with all atoms of later molecules, and adds its gradient.

    A result that is not `wanted` is incomplete. `images` is scratch memory of `IMAGE_ROWS` ×
    `PARTNERS` rows. The energy is summed in the precision of the array `doubles`.
    """
    total, form, far = like(0.0, doubles), form_of(table), len(table.far) > 0
    for stop in range(len(table.types), atoms.start, -PARTNERS):
        for i in atoms:
            partners = range(max(table.molecule_end[i], stop - PARTNERS), stop)
            if partners.start >= stop:
                break
            if form == USUAL:
                energy = _with_partners(
                    table, USUAL, far, wanted, i, partners, wrapped, gradient, images
                )
            else:
                energy = _with_partners(
                    table, form, far, wanted, i, partners, wrapped, gradient, images
                )
            total += like(energy, doubles)
    return total


@inline
def _within(table: PairTable, form: Form, positions: Rows, gradient: Rows) -> Lanes:
    cell, over_cell = cell_and_inverse(table)
    # Atoms that are closer than this cannot reach each other's images.
    safe = max(min(table.cell[0], table.cell[1], table.cell[2]) - table.cutoff_squared**0.5, 0.0)
    total, number = like(0.0, positions), 0
    for i in range(len(table.types)):
        for j in range(i + 1, table.molecule_end[i]):
            pair = constants_of(table, i, j)
            exact = minus(load_atom(positions, i), load_atom(positions, j))
            arm = like(exact[0], gradient), like(exact[1], gradient), like(exact[2], gradient)
            square, share = dot(arm, arm), item(table.weights, number)
            counted = pair[0], share * pair[1], share * pair[2]
            bare = pair[0] * (1 - item(table.weights, number + 1)) * inverse_sqrt(square)
            energy, number = pair_energy(table, form, counted, square) - bare, number + 2
            grad = times(arm, pair_factor(table, form, counted, square) + bare / square)
            if any_lane(square >= safe * safe):
                more = images_except(table, pair, nearest_image(arm, cell, over_cell), 0, arm)
                energy, grad = energy + more[0], plus(grad, more[1])
            total += like(energy, positions)
            add_to_atom(gradient, i, grad)
            add_to_atom(gradient, j, times(grad, -1.0))
    return total


@routine
def within_molecules(table: PairTable, positions: Rows, gradient: Rows) -> Lanes:
    """Returns the energy of the pairs within each molecule, and adds its gradient.

    Such a pair counts by its share in `table.weights`, but its periodic images count in full.
    `positions` are float64, and are not wrapped into the cell.
    """
    if form_of(table) == USUAL:
        return _within(table, USUAL, positions, gradient)
    return _within(table, form_of(table), positions, gradient)
