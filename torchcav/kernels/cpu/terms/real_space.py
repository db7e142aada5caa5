"""Lennard-Jones and real-space Ewald terms, over every image of every pair inside the cutoff.

Each lane holds a small box, a quarter of one or, for the pairs within molecules, a molecule. A cell
whose edges are at least twice the cutoff needs only the nearest image. Virtual sites count as atoms
here.
"""

from numba import boolean

from torchcav.kernels.cpu.polynomials import FAR_COLUMNS
from torchcav.kernels.cpu.simd.functions import inverse_sqrt
from torchcav.kernels.cpu.simd.horizontal import any_lane
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, fixed, inline, item, like, load, routine
from torchcav.kernels.cpu.simd.quads import second_halves
from torchcav.kernels.cpu.simd.vec3 import (
    accumulate,
    add_to_atom,
    dot,
    load_atom,
    minus,
    plus,
    times,
)
from torchcav.kernels.cpu.tables import PairTable, Wanted
from torchcav.kernels.cpu.terms.images import (
    IMAGE_ROWS,
    PARTNERS,
    Frame,
    constants_of,
    find_images,
    frame_of,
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
from torchcav.kernels.cpu.terms.table_sums import image_sums


@inline
def _far_row(table: PairTable, i: int, j: int) -> int:
    return (fixed(table.types, i) * len(table.repulsion) + item(table.types, j)) * FAR_COLUMNS


@inline
def _hidden(table: PairTable) -> Lanes:
    """Returns what takes a squared distance beyond the cutoff in two lanes of each quad."""
    return second_halves(table.cell) * table.cutoff_squared


@inline
def _energy_of_two(
    table: PairTable, form: Form, far: bool, i: int, j: int, first: Lanes, second: Lanes
) -> Lanes:
    """Returns the energy of the two nearest images of a pair, given their squared lengths."""
    pair = constants_of(table, i, j)
    energy = pair_energy(table, form, pair, first)
    if far:
        return energy + far_energy(table, _far_row(table, i, j), second)
    return energy + pair_energy(table, form, pair, second)


@inline
def _two_images(
    table: PairTable,
    form: Form,
    far: bool,
    with_energy: bool,
    with_gradient: bool,
    i: int,
    partners: range,
    images: Rows,
    gradient: Rows,
) -> Lanes:
    """Returns the energy of the images that `find_images` wrote, and adds their gradient."""
    energy = zero = like(0.0, images)
    on_i = (zero, zero, zero)
    for j in partners:
        row = IMAGE_ROWS * (j - partners.start)
        squares = load(images, row + 3), load(images, row + 7)
        if with_energy:
            energy += _energy_of_two(table, form, far, i, j, *squares)
        if not with_gradient:
            continue
        if far:
            kind = _far_row(table, i, j)
            scaled = item(table.far, kind), item(table.far, kind + 1), item(table.far, kind + 2)
            first = scaled_factor(table, form, scaled, squares[0])
            second = far_factor(table, kind, squares[1])
        else:
            pair = constants_of(table, i, j)
            first = pair_factor(table, form, pair, squares[0])
            second = pair_factor(table, form, pair, squares[1])
        grad = (
            load(images, row) * first + load(images, row + 4) * second,
            load(images, row + 1) * first + load(images, row + 5) * second,
            load(images, row + 2) * first + load(images, row + 6) * second,
        )
        on_i = plus(on_i, grad)
        add_to_atom(gradient, j, times(grad, -1.0))
    add_to_atom(gradient, i, on_i)
    return energy


@inline
def _stored_images(
    table: PairTable, wanted: Wanted, i: int, partners: range, images: Rows, gradient: Rows
) -> Lanes:
    """Calls `_two_images`, with constants in the common cases, so that each has its own loop."""
    form, far, yes, no = form_of(table), len(table.far) > 0, boolean(1), boolean(0)
    rest = i, partners, images, gradient
    if form != USUAL:
        return _two_images(table, form, far, wanted.energy, wanted.gradient, *rest)
    if not (far and wanted.gradient):
        return _two_images(table, USUAL, far, wanted.energy, wanted.gradient, *rest)
    if wanted.energy:
        return _two_images(table, USUAL, yes, yes, yes, *rest)
    return _two_images(table, USUAL, yes, no, yes, *rest)


@inline
def _nearest_only(
    table: PairTable,
    frame: Frame,
    form: Form,
    wanted: Wanted,
    i: int,
    partners: range,
    twice: int,
    wrapped: Rows,
    gradient: Rows,
) -> Lanes:
    """Adds the gradient of atom i with its partners' nearest images, and returns the energy."""
    position = load_atom(wrapped, i)
    energy = zero = like(0.0, wrapped)
    on_i = (zero, zero, zero)
    for j in partners:
        pair = constants_of(table, i, j)
        if pair[0] == 0 and pair[1] == 0 and pair[2] == 0:
            continue
        arm = nearest_image(minus(position, load_atom(wrapped, j)), frame)
        square = dot(arm, arm) + (_hidden(table) if j == twice else zero)
        if wanted.energy:
            energy += pair_energy(table, form, pair, square)
        if wanted.gradient:
            grad = times(arm, pair_factor(table, form, pair, square))
            on_i = plus(on_i, grad)
            add_to_atom(gradient, j, times(grad, -1.0))
    add_to_atom(gradient, i, on_i)
    return energy


@routine
def between_molecules(
    table: PairTable,
    wanted: Wanted,
    atoms: range,
    wrapped: Rows,
    gradient: Rows,
    images: Rows,
    sums: Rows,
) -> Lanes:
    """Returns the float64 energy of `atoms` with all their partners, and adds its gradient.

    The partners are the atoms of later molecules. In a quartered box, they end at the atom's own
    place in the opposite quarter. The opposite lane meets that last pair too, so one of them hides
    it. A result that is not `wanted` is incomplete.

    `images` is scratch memory of `IMAGE_ROWS` × `PARTNERS` rows. Several short loops over it are
    faster than one long one, since their constants fit into the registers. If there are `sums`,
    the terms of `table_sums` are added to them.
    """
    total, form, frame = like(0.0, sums), form_of(table), frame_of(table)
    own, wide = len(table.molecule_end), len(table.shifts) == 1 and len(sums) == 0
    for stop in range(len(table.types), atoms.start, -PARTNERS):
        for i in atoms:
            twice = 2 * own + i  # beyond all sites, unless the box is quartered
            partners = range(max(table.molecule_end[i], stop - PARTNERS), min(stop, twice + 1))
            if partners.start >= partners.stop:
                continue
            if wide:
                rest = wanted, i, partners, twice, wrapped, gradient
                if form == USUAL:
                    total += like(_nearest_only(table, frame, USUAL, *rest), sums)
                else:
                    total += like(_nearest_only(table, frame, form, *rest), sums)
                continue
            crowded = find_images(table, frame, i, partners, wrapped, images)
            if twice < stop:
                accumulate(images, IMAGE_ROWS * (twice - partners.start) + 3, _hidden(table))
                accumulate(images, IMAGE_ROWS * (twice - partners.start) + 7, _hidden(table))
            energy = _stored_images(table, wanted, i, partners, images, gradient)
            if crowded:
                energy += further_images(table, i, partners, images, gradient)
            if len(sums):
                image_sums(images, table, frame, wanted.energy, crowded, i, partners, sums)
            total += like(energy, sums)
    return total


@inline
def _within(table: PairTable, form: Form, positions: Rows, gradient: Rows) -> Lanes:
    frame = frame_of(table)
    # Atoms that are closer than this cannot reach each other's images.
    safe = max(min(table.cell[0], table.cell[1], table.cell[2]) - table.cutoff_squared**0.5, 0.0)
    total, number = like(0.0, positions), 0
    for i in range(len(table.molecule_end)):
        for j in range(i + 1, table.molecule_end[i]):
            pair = constants_of(table, i, j)
            exact = minus(load_atom(positions, i), load_atom(positions, j))
            arm = like(exact[0], gradient), like(exact[1], gradient), like(exact[2], gradient)
            square, share = dot(arm, arm), item(table.weights, number)
            own = item(table.weights, number + 2), item(table.weights, number + 3)
            counted = pair[0], share * pair[1] + own[0], share * pair[2] + own[1]
            bare = pair[0] * (1 - item(table.weights, number + 1)) * inverse_sqrt(square)
            energy, number = pair_energy(table, form, counted, square) - bare, number + 4
            grad = times(arm, pair_factor(table, form, counted, square) + bare / square)
            if any_lane(square >= safe * safe):
                more = images_except(table, pair, nearest_image(arm, frame), 0, arm)
                energy, grad = energy + more[0], plus(grad, more[1])
            total += like(energy, positions)
            add_to_atom(gradient, i, grad)
            add_to_atom(gradient, j, times(grad, -1.0))
    return total


@routine
def within_molecules(table: PairTable, positions: Rows, gradient: Rows) -> Lanes:
    """Returns the energy of the pairs within each molecule, and adds its gradient.

    Such a pair counts as `table.weights` says, but its periodic images count in full.
    `positions` are float64, and are not wrapped into the cell.
    """
    if form_of(table) == USUAL:
        return _within(table, USUAL, positions, gradient)
    return _within(table, form_of(table), positions, gradient)
