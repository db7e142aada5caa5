"""The sums from which the derivatives by the charges and the Lennard-Jones coefficients follow.

`torchcav.kernels.table_gradients` defines these sums and their order. Only the kernels for dual
numbers have this code. With `of_energy` it adds up the terms themselves, and otherwise their
tangents. `sums` are float64 rows, which are not dual.
"""

from torchcav.kernels.cpu.simd.duals import dual_routine, tangent, value
from torchcav.kernels.cpu.simd.functions import inverse_sqrt, where
from torchcav.kernels.cpu.simd.horizontal import any_lane
from torchcav.kernels.cpu.simd.lane_types import WIDTH
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, item, like, load, routine
from torchcav.kernels.cpu.simd.quads import lane_numbers
from torchcav.kernels.cpu.simd.vec3 import (
    Vector,
    accumulate,
    add_to_atom,
    dot,
    load_atom,
    minus,
    plus,
    times,
)
from torchcav.kernels.cpu.tables import PairTable, WaveTable
from torchcav.kernels.cpu.terms.images import (
    IMAGE_ROWS,
    Frame,
    frame_of,
    image_except,
    nearest_image,
    stored_arm,
    third_square,
)
from torchcav.kernels.cpu.terms.pair_terms import unit_energies, unit_factors
from torchcav.kernels.cpu.terms.reciprocal_space import site_energy
from torchcav.parameters import Doubles


@inline
def chosen(of_energy: bool, dual: Lanes) -> Lanes:
    """Returns the value or the tangent of dual lanes."""
    return value(dual) if of_energy else tangent(dual)


@inline
def unit_terms(table: PairTable, of_energy: bool, square: Lanes) -> Vector:
    """Returns `unit_energies` at a dual squared distance, or else their tangents."""
    if of_energy:
        return unit_energies(table, value(square))
    return times(unit_factors(table, value(square)), 0.5 * tangent(square))


@inline
def _add(table: PairTable, i: int, j: int, terms: Vector, sums: Rows) -> None:
    types = len(table.repulsion)
    add_to_atom(sums[types:], item(table.types, i) * types + item(table.types, j), terms)


@routine
def _images_except(
    table: PairTable, of_energy: bool, nearest: Vector, first: int, omitted: Vector
) -> Vector:
    """Sums `unit_terms` over the images that `images.images_except` takes."""
    zero = like(0.0, table.cell)
    terms = zero, zero, zero
    for n in range(first, len(table.shifts)):
        square = image_except(table, nearest, n, omitted)[1]
        if any_lane(square < table.cutoff_squared):
            terms = plus(terms, unit_terms(table, of_energy, square))
    return terms


@dual_routine
def image_sums(
    images: Rows,
    table: PairTable,
    frame: Frame,
    of_energy: bool,
    crowded: bool,
    i: int,
    partners: range,
    sums: Rows,
) -> None:
    """Adds the pairs that `find_images` wrote into `images`. `crowded` is what it returned."""
    for j in partners:
        row = IMAGE_ROWS * (j - partners.start)
        terms = unit_terms(table, of_energy, load(images, row + 3))
        terms = plus(terms, unit_terms(table, of_energy, load(images, row + 7)))
        if crowded:
            inside = third_square(table, frame, images, row) < table.cutoff_squared
            if any_lane(inside):
                nearest, second = stored_arm(images, row), stored_arm(images, row + 4)
                more = _images_except(table, of_energy, nearest, 1, second)
                terms = plus(terms, times(more, where(inside, like(1.0, images), 0.0)))
        _add(table, i, j, terms, sums)


@dual_routine
def internal_sums(
    positions: Rows, table: PairTable, of_energy: bool, lanes: int, sums: Rows
) -> None:
    """Adds the pairs of `real_space.within_molecules`, for the first `lanes` lanes."""
    frame, real, number = frame_of(table), table.cell, 0
    counts = where(lane_numbers(real) < lanes, like(1.0, real), 0.0)
    for i in range(len(table.molecule_end)):
        for j in range(i + 1, table.molecule_end[i]):
            exact = minus(load_atom(positions, i), load_atom(positions, j))
            arm = like(exact[0], real), like(exact[1], real), like(exact[2], real)
            square, share = dot(arm, arm), item(table.weights, number)
            bare = chosen(of_energy, inverse_sqrt(square)) * (1 - item(table.weights, number + 1))
            full, number = unit_terms(table, of_energy, square), number + 4
            terms = full[0] - bare, full[1] * share, full[2] * share
            more = _images_except(table, of_energy, nearest_image(arm, frame), 0, arm)
            _add(table, i, j, times(plus(terms, more), counts), sums)


@dual_routine
def wave_sums(
    scratch: Rows, waves: WaveTable, pairs: PairTable, of_energy: bool, sums: Rows
) -> None:
    """Adds the reciprocal sum of small boxes, from the `scratch` that `reciprocal` has left."""
    for atom in range(len(waves.charged)):
        term = chosen(of_energy, site_energy(waves, scratch, atom))
        row = item(pairs.types, item(waves.charged, atom))
        accumulate(sums, row, term)


@dual_routine
def write_sums(_: Rows, parts: Doubles, lanes_per_box: int, boxes: Doubles) -> None:
    """Adds the sums of all `parts` [part, sum, WIDTH] to those of their `boxes` [box, sum]."""
    for row in range(boxes.shape[1]):
        for lane in range(min(WIDTH, lanes_per_box * len(boxes))):
            for part in range(len(parts)):
                boxes[lane // lanes_per_box, row] += parts[part, row, lane]
