"""Expands the density of the neighbours of WIDTH centres, and carries its gradient back to them.

The neighbours are summed before any weight acts on them, so their cost does not depend on the
number of channels. A slot has SLOT_ROWS rows. At first it holds the arms from the centres to the
neighbours as records, then their geometry, and finally the gradients by the arms as records.

The `spare` rows hold the basis of some slots: their harmonics, and then their radial functions.
For a gradient, a second basis holds the gradients by the harmonics and the radial derivatives.
`shape` is the degree, the number of radial functions, the cutoff and the
softening length.
"""

import math
from typing import Any

from torchcav.kernels.cpu.simd.blocks import (
    BLOCK,
    block_dot,
    block_product,
    block_sum,
    load_block,
    polynomial,
    store_block,
    zero_block,
)
from torchcav.kernels.cpu.simd.functions import inverse_sqrt, where
from torchcav.kernels.cpu.simd.lanes import Lanes, Rows, inline, like, load, routine, store
from torchcav.kernels.cpu.simd.records import into_lanes, into_records
from torchcav.kernels.cpu.simd.vec3 import Vector, dot

_INVERSE, _COSINE, _ENVELOPE, _COSINE_SLOPE, _ENVELOPE_SLOPE, SLOT_ROWS = range(3, 9)
RADIAL_ROW = 16  # where the radial functions start in a basis
BASES = 8  # in the spare rows
_COS, _SIN = (tuple((-1) ** n / math.factorial(2 * n + odd) for n in range(12)) for odd in (0, 1))


@inline
def measure(shape: Any, slots: Rows, at: int, arm: Vector, square: Lanes) -> None:
    """Fills the rows of a slot from its arms and their squared lengths.

    A lane that lies beyond the cutoff gets an envelope of exactly zero.
    """
    (x, y, z), cutoff, soft = arm, shape[2], shape[3]
    used = square < cutoff * cutoff
    x, y, z = where(used, x, 0.0), where(used, y, 0.0), where(used, z, 0.0)
    square = where(used, square, cutoff * cutoff)
    inverse = inverse_sqrt(square)
    length, reach = square * inverse, square * (1 / (cutoff * cutoff))
    longer, damping = length + soft, 1.0 + square * (1 / (soft * soft))
    over_both = 1.0 / (longer * damping)
    over_longer, over_damping = over_both * damping, over_both * longer
    rate = math.pi * (1 + soft / cutoff)
    angle = math.pi / 2 - rate * length * over_longer  # the complement of the phase
    sine, cosine = polynomial(angle * angle, _COS, 7), angle * polynomial(angle * angle, _SIN, 7)
    fade = where(used, 1.0 - reach * reach, 0.0)
    common = fade * fade * over_damping
    fall = reach * (-12 / (cutoff * cutoff)) - fade * over_damping * (2 / (soft * soft))
    store(slots, at, x * inverse)
    store(slots, at + 1, y * inverse)
    store(slots, at + 2, z * inverse)
    store(slots, at + _INVERSE, inverse)
    store(slots, at + _COSINE, cosine)
    store(slots, at + _ENVELOPE, common * fade)
    store(slots, at + _COSINE_SLOPE, sine * over_longer * over_longer * (-rate * soft))
    store(slots, at + _ENVELOPE_SLOPE, common * length * fall)


@inline
def basis(shape: Any, slots: Rows, at: int, spare: Rows, with_slopes: bool) -> None:
    """Stores the harmonics of a slot, and its radial functions by Chebyshev's recurrence."""
    degree, radial = shape[0], shape[1]
    x, y, z = load(slots, at), load(slots, at + 1), load(slots, at + 2)
    store(spare, 0, like(1.0, spare))
    store(spare, 1, x)
    store(spare, 2, y)
    store(spare, 3, z)
    xx, yy, zz = x * x, y * y, z * z
    if degree > 1:
        store(spare, 4, x * z)
        store(spare, 5, x * y)
        store(spare, 6, 2.0 * yy - xx - zz)
        store(spare, 7, y * z)
        store(spare, 8, zz - xx)
    if degree > 2:
        store(spare, 9, x * (3.0 * zz - xx))
        store(spare, 10, x * y * z)
        store(spare, 11, x * (4.0 * yy - xx - zz))
        store(spare, 12, y * (2.0 * yy - 3.0 * (xx + zz)))
        store(spare, 13, z * (4.0 * yy - xx - zz))
        store(spare, 14, y * (zz - xx))
        store(spare, 15, z * (zz - 3.0 * xx))
    cosine, now = load(slots, at + _COSINE), load(slots, at + _ENVELOPE)
    turn, slope = load(slots, at + _COSINE_SLOPE), load(slots, at + _ENVELOPE_SLOPE)
    before, slope_before = cosine * now, cosine * slope + turn * now
    cosine, turn = 2.0 * cosine, 2.0 * turn
    for first in range(RADIAL_ROW, RADIAL_ROW + radial, BLOCK):
        for row in range(BLOCK):
            store(spare, first + row, now)
            if with_slopes:
                store(spare, RADIAL_ROW + radial + first + row, slope)
                slope_before, slope = slope, cosine * slope + (turn * now - slope_before)
            before, now = now, cosine * now - before


@routine
def expand(shape: Any, slots: Rows, count: int, found: Lanes, spare: Rows, density: Rows) -> None:
    """Sets the density of one kind from `count` slots, of which a lane uses the first `found`."""
    harmonics, radial = (shape[0] + 1) ** 2, shape[1]
    for slot in range(count):  # Apart from the next loop, these long chains can overlap.
        own = slots[SLOT_ROWS * slot :]
        arm = into_lanes((load(own, 0), load(own, 1), load(own, 2), load(own, 3)))
        measure(shape, own, 0, arm, where(slot < found, dot(arm, arm), shape[2] * shape[2]))
    size = RADIAL_ROW + radial
    for begin in range(0, count, BASES):
        bases = min(BASES, count - begin)
        for n in range(bases):
            basis(shape, slots, SLOT_ROWS * (begin + n), spare[size * n :], False)
        for first in range(0, radial, BLOCK):
            for harmonic in range(harmonics):
                row = harmonic * radial + first
                total = load_block(density, row) if begin else zero_block(density)
                for at in range(0, size * bases, size):
                    functions = load_block(spare, at + RADIAL_ROW + first)
                    total = block_sum(total, block_product(functions, load(spare, at + harmonic)))
                store_block(density, row, total)


@inline
def _turning(
    degree: int, x: Lanes, y: Lanes, z: Lanes, spare: Rows, at: int
) -> tuple[Lanes, Lanes, Lanes]:
    """Turns the gradients by the harmonics, from row `at` on, into those by x, y and z."""
    by_x, by_y, by_z = load(spare, at + 1), load(spare, at + 2), load(spare, at + 3)
    if degree > 1:
        a, b, c = load(spare, at + 4), load(spare, at + 5), 2.0 * load(spare, at + 6)
        d, e = load(spare, at + 7), 2.0 * load(spare, at + 8)
        by_x += a * z + b * y - (c + e) * x
        by_y += b * x + 2.0 * c * y + d * z
        by_z += a * x + d * y + (e - c) * z
    if degree > 2:
        a, b, c = 3.0 * load(spare, at + 9), load(spare, at + 10), load(spare, at + 11)
        d, e = 3.0 * load(spare, at + 12), load(spare, at + 13)
        f, g = load(spare, at + 14), 3.0 * load(spare, at + 15)
        xx, yy, zz, xy, yz, xz = x * x, y * y, z * z, x * y, y * z, x * z
        by_x += a * (zz - xx) + b * yz + c * (4.0 * yy - 3.0 * xx - zz)
        by_x -= 2.0 * ((d + f) * xy + (e + g) * xz)
        by_y += b * xz + 8.0 * (c * xy + e * yz) + d * (2.0 * yy - xx - zz) + f * (zz - xx)
        by_z += g * (zz - xx) + b * xy + e * (4.0 * yy - xx - 3.0 * zz)
        by_z += 2.0 * ((a - c) * xz + (f - d) * yz)
    return by_x, by_y, by_z


@inline
def by_arm(shape: Any, slots: Rows, at: int, outward: Lanes, spare: Rows, first: int) -> Vector:
    """Returns the gradient by the arm of a slot.

    It comes from that by the length, `outward`, and those by the harmonics, from row `first` on.
    """
    x, y, z = load(slots, at), load(slots, at + 1), load(slots, at + 2)
    by_x, by_y, by_z = _turning(shape[0], x, y, z, spare, first)
    inverse = load(slots, at + _INVERSE)
    outward -= inverse * (x * by_x + y * by_y + z * by_z)
    return inverse * by_x + outward * x, inverse * by_y + outward * y, inverse * by_z + outward * z


@routine
def contract(shape: Any, slots: Rows, count: int, spare: Rows, by_density: Rows) -> None:
    """Puts the gradient by each arm into its slot, after `expand` has measured the slots."""
    harmonics, radial = (shape[0] + 1) ** 2, shape[1]
    second = RADIAL_ROW + radial
    for at in range(0, SLOT_ROWS * count, SLOT_ROWS):
        basis(shape, slots, at, spare, True)
        outward = like(0.0, spare)
        for first in range(0, radial, BLOCK):
            functions = load_block(spare, RADIAL_ROW + first)
            slopes = load_block(spare, second + RADIAL_ROW + first)
            for harmonic in range(harmonics):
                weights = load_block(by_density, harmonic * radial + first)
                outward += block_dot(weights, slopes) * load(spare, harmonic)
                total = block_dot(weights, functions)
                if first:
                    total += load(spare, second + harmonic)
                store(spare, second + harmonic, total)
        x, y, z = by_arm(shape, slots, at, outward, spare, second)
        records = into_records((x, y, z, z))
        for row in range(4):
            store(slots, at + row, records[row])
