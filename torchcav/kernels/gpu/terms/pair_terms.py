"""Lennard-Jones and the screened Coulomb term of one pair of sites, and of all its images.

The result for a pair is a vector of four: the gradient by its first site, and its energy. In
the variant `by_type`, three more numbers follow: the energies of Coulomb, repulsion and dispersion
or, for a Hessian-vector product, their derivatives along its vector.
"""

from functools import cache
from typing import Any, NamedTuple

import torch
import warp as wp

from torchcav.kernels.gpu.launch import filled
from torchcav.kernels.gpu.terms.batch import Batch
from torchcav.kernels.gpu.terms.switches import switch_function
from torchcav.kernels.gpu.terms.variant import Variant, parts_struct
from torchcav.kernels.screening import screening_polynomials
from torchcav.kernels.switching import for_kernels

# This many coefficients of the screening polynomials are arguments of the kernel, which cost no
# loads. Only a tight accuracy needs more, and those come from memory.
_FIXED_TERMS = 11


class PairFunctions(NamedTuple):
    """The struct of the pair terms' constants, and the Warp functions that take it."""

    struct: Any
    constants: Any
    one_image: Any
    all_images: Any
    added: Any


@cache
def pair_functions(variant: Variant) -> PairFunctions:
    (real, vec2, vec3, vec4), tangent = variant.types(), variant.tangent
    by_type, Parts = variant.by_type, parts_struct(variant)[0]
    Result = wp.types.vector(7, real) if by_type else vec4
    switched, (SwitchConstants, scales) = variant.switch != 0, switch_function(variant)

    @wp.struct
    class PairTerms:
        types: wp.array[int]  # [site]
        lennard_jones: wp.array2d[vec2]  # [type, type]: the repulsion and the dispersion
        power: real
        switch_constants: SwitchConstants
        cell: vec3
        inverse_cell: vec3
        cutoff_squared: real
        stretch: real  # 2 / cutoff²
        # The coefficients of erf(αr)/r and of its (d/dr)/r, by falling powers of 2r²/cutoff² − 1.
        low_terms: wp.types.matrix((_FIXED_TERMS, 2), real)
        high_terms: wp.array[vec2]
        blocks: wp.array[vec3]  # the shifts to the blocks of eight images that reach the cutoff

    @wp.func(inline=True)
    def constants(terms: PairTerms, product: real, first: int, second: int) -> vec4:
        """Returns the factors on 1/r, on the screening, on the repulsion and on the dispersion."""
        both = terms.lennard_jones[first, second]
        return vec4(product, product, both[0], both[1])

    @wp.func(inline=True)
    def result(vector: vec3, energy: real, each: vec3) -> Result:
        if wp.static(by_type):
            return Result(vector[0], vector[1], vector[2], energy, each[0], each[1], each[2])
        else:
            return Result(vector[0], vector[1], vector[2], energy)

    @wp.func(inline=True)
    def added(total: vec4, pair: Result, parts: Parts, index: int, partner_type: int) -> vec4:
        """Adds a pair to the `total` of the thread that has this index in the parts."""
        if wp.static(by_type):
            before = parts.terms[index, partner_type]  # `+=` on an array would be atomic.
            parts.terms[index, partner_type] = before + vec3(pair[4], pair[5], pair[6])
        return total + vec4(pair[0], pair[1], pair[2], pair[3])

    @wp.func(inline=True)
    def one_image(terms: PairTerms, k: vec4, arm: vec3, move: vec3) -> Result:
        square = wp.length_sq(arm)
        t = wp.min(square * terms.stretch - real(1.0), real(1.0))
        screening, curvature = vec2(), real(0.0)
        for n in range(terms.high_terms.shape[0]):
            curvature = curvature * t + screening[1]
            screening = screening * t + terms.high_terms[n]
        for m in range(_FIXED_TERMS):
            curvature = curvature * t + screening[1]
            screening = screening * t + terms.low_terms[m]
        over_r = real(1.0) / wp.sqrt(square)
        over_r2 = over_r * over_r
        over_r3 = over_r2 * over_r
        over_r6 = over_r3 * over_r3
        coulomb = k[0] * over_r
        # Each of these two comes three times: for the energy, and for its two derivatives.
        dispersion = vec3(k[3] * over_r6)
        repulsion = vec3(k[2] * over_r6 * wp.where(terms.power > real(10.0), over_r6, over_r3))
        if wp.static(switched):
            c = terms.switch_constants
            dispersion = wp.cw_mul(dispersion, scales(c, square, over_r, real(6.0)))
            repulsion = wp.cw_mul(repulsion, scales(c, square, over_r, terms.power))
        steep = terms.power * repulsion
        factor = over_r2 * (real(6.0) * dispersion[1] - steep[1] - coulomb) - k[1] * screening[1]
        if wp.static(tangent):
            bare = real(3.0) * coulomb + (terms.power + real(2.0)) * steep[2]
            bare -= real(48.0) * dispersion[2]
            second = bare * over_r2 * over_r2 - real(2.0) * terms.stretch * k[1] * curvature
            change = factor * move + (second * wp.dot(arm, move)) * arm
            screened = over_r2 * coulomb + k[1] * screening[1]
            factors = vec3(-screened, -over_r2 * steep[1], real(6.0) * over_r2 * dispersion[1])
            return result(change, real(0.0), factors * wp.dot(arm, move))
        else:
            each = vec3(coulomb - k[1] * screening[0], repulsion[0], -dispersion[0])
            return result(factor * arm, each[0] + repulsion[0] - dispersion[0], each)

    @wp.func(inline=True)
    def all_images(terms: PairTerms, k: vec4, arm: vec3, move: vec3, without_own: bool) -> Result:
        """Sums over the images inside the cutoff. `without_own` leaves out the one at `arm`.

        Along each axis, a block has one image on either side. Each thread first marks which of the
        eight lie inside, so that the threads of a warp then work on theirs at the same time.
        """
        turns = wp.cw_mul(arm, terms.inverse_cell)
        whole = vec3(wp.rint(turns[0]), wp.rint(turns[1]), wp.rint(turns[2]))
        nearest = arm - wp.cw_mul(whole, terms.cell)
        side = vec3(wp.sign(nearest[0]), wp.sign(nearest[1]), wp.sign(nearest[2]))
        total = Result()
        for block in range(terms.blocks.shape[0]):
            near = nearest + wp.cw_mul(side, terms.blocks[block])
            far = nearest - wp.cw_mul(side, terms.blocks[block] + terms.cell)
            near_squares, far_squares, marks = wp.cw_mul(near, near), wp.cw_mul(far, far), int(0)
            for n in range(8):
                square = _pick(n, near_squares, far_squares)
                outside = square[0] + square[1] + square[2] >= terms.cutoff_squared
                marks |= wp.where(outside, 0, 1 << n)  # In this order, a NaN counts as inside.
            while marks != 0:
                image = _pick(wp.bit_count((marks & -marks) - 1), near, far)
                marks &= marks - 1
                gap = wp.length_sq(wp.cw_mul(image - arm, terms.inverse_cell))
                if not (without_own and gap < real(0.25)):
                    total += one_image(terms, k, image, move)
        return total

    return PairFunctions(PairTerms, constants, one_image, all_images, added)


@wp.func(inline=True)
def _pick(bits: int, near: Any, far: Any) -> Any:
    """Takes each component from `far` if its bit is set, and otherwise from `near`."""
    x = wp.where((bits & 1) == 0, near[0], far[0])
    y = wp.where((bits & 2) == 0, near[1], far[1])
    return type(near)(x, y, wp.where((bits & 4) == 0, near[2], far[2]))


def pair_terms(batch: Batch) -> Any:
    """Returns the struct with the constants of this batch's pair terms."""
    tables, exact = batch.tables, batch.tables.precision == torch.float64
    value, derivative = screening_polynomials(tables.alpha, tables.cutoff, exact, _FIXED_TERMS - 1)
    rows = tables.cell.new_tensor([value[:-1].tolist(), [*derivative, 0.0]]).T.flip(0)
    blocks = torch.where(
        tables.shifts < 0, -tables.shifts / tables.cell - 1, tables.shifts / tables.cell
    )
    return filled(
        pair_functions(batch.variant).struct,
        types=batch.table(tables.types),
        lennard_jones=batch.table(torch.stack((tables.repulsion, tables.dispersion), -1)),
        power=tables.power,
        switch_constants=for_kernels(tables.switch)[1],
        cell=tables.cell.tolist(),
        inverse_cell=(1 / tables.cell).tolist(),
        cutoff_squared=tables.cutoff**2,
        stretch=2 / tables.cutoff**2,
        low_terms=rows[-_FIXED_TERMS:].tolist(),
        high_terms=batch.table(rows[:-_FIXED_TERMS]),
        blocks=batch.table(blocks.round().long().unique(dim=0) * tables.cell),
    )
