"""The Lennard-Jones and screened Coulomb terms of one pair of sites in each lane.

The `Constants` of a pair are its charge product and its coefficients of repulsion and dispersion.
Each is a scalar or lanes.

A `Form` is the length of `PairTable.screening_derivative`, the exponent of the repulsion and the
number of the switch. A zero leaves that part out. Callers pass the `USUAL` form as a constant, so
that the compiler can unroll the loop over the polynomial.
"""

from typing import TypeAlias

from torchcav.kernels.cpu.polynomials import FAR_TERMS, SCREENING_TERMS
from torchcav.kernels.cpu.simd.functions import inverse_sqrt, where
from torchcav.kernels.cpu.simd.lanes import Lanes, fixed, inline, inline_early, item, like
from torchcav.kernels.cpu.tables import PairTable, Reals
from torchcav.kernels.cpu.terms.switches import energy_scales, force_scales

Constants: TypeAlias = tuple[Lanes, Lanes, Lanes]
Form: TypeAlias = tuple[int, int, int]

USUAL = SCREENING_TERMS, 12, 0


@inline
def form_of(table: PairTable) -> Form:
    """Returns the form that computes both terms of this table."""
    return len(table.screening_derivative), table.power, table.switch


@inline_early
def _horner(coefficients: Reals, terms: int, t: Lanes) -> Lanes:
    """Evaluates a polynomial with an even number of terms by Horner's rule.

    The even and the odd powers are summed separately, so that the processor can overlap the two.
    """
    even = like(fixed(coefficients, terms - 2), coefficients)
    odd = like(fixed(coefficients, terms - 1), coefficients)
    for power in range(terms - 4, -1, -2):
        even = even * (t * t) + fixed(coefficients, power)
        odd = odd * (t * t) + fixed(coefficients, power + 1)
    return even + odd * t


@inline
def _polynomial(table: PairTable, coefficients: Reals, terms: int, square: Lanes) -> Lanes:
    """Evaluates a screening polynomial.

    LLVM optimizes this function before it is inlined, and never unrolls a loop a second time. So
    the usual lengths need loops of their own here, which saves a few percent of a step.
    """
    t = square * (2.0 / table.cutoff_squared) - 1.0
    if terms == SCREENING_TERMS:
        return _horner(coefficients, SCREENING_TERMS, t)
    if terms == SCREENING_TERMS + 2:
        return _horner(coefficients, SCREENING_TERMS + 2, t)
    return _horner(coefficients, terms, t)


@inline
def pair_energy(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """Returns the energy of a pair at the squared distance `square`."""
    over_r = inverse_sqrt(square)
    energy = like(0.0, table.cell)
    if form[0]:
        energy = pair[0] * (over_r - _polynomial(table, table.screening, form[0] + 2, square))
    if form[1]:
        over_r3 = over_r * over_r * over_r
        over_r6 = over_r3 * over_r3
        steep = over_r6 if form[1] == 12 else over_r3
        if form[2]:
            scales = energy_scales(table, form[2], square, over_r)
            energy += over_r6 * (pair[1] * steep * scales[0] - pair[2] * scales[1])
        else:
            energy += over_r6 * (pair[1] * steep - pair[2])
    return where(square >= table.cutoff_squared, 0.0, energy)  # in this order, a NaN gets through


@inline
def pair_factor(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """Returns (dE/dr)/r, the factor that turns a pair's separation vector into its gradient."""
    scaled = pair[0], like(pair[1], table.cell) * form[1], like(pair[2], table.cell) * 6.0
    return scaled_factor(table, form, scaled, square)


@inline
def scaled_factor(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """Returns `pair_factor` for Lennard-Jones coefficients that include their exponents."""
    over_r = inverse_sqrt(square)
    over_r2 = over_r * over_r
    over_r3 = over_r2 * over_r
    factor = like(-0.0, table.cell)
    if form[1]:
        over_r6 = over_r3 * over_r3
        steep = over_r6 if form[1] == 12 else over_r3
        if form[2]:
            scales = force_scales(table, form[2], square, over_r)
            factor = over_r6 * over_r2 * (pair[2] * scales[1] - pair[1] * steep * scales[0])
        else:
            factor = over_r6 * over_r2 * (pair[2] - pair[1] * steep)
    if form[0]:
        screening = _polynomial(table, table.screening_derivative, form[0], square)
        factor -= pair[0] * (over_r3 + screening)
    return where(square >= table.cutoff_squared, 0.0, factor)


@inline
def unit_energies(table: PairTable, square: Lanes) -> Constants:
    """Returns the derivatives of `pair_energy` by the three constants of a pair."""
    over_r = inverse_sqrt(square)
    over_r3 = over_r * over_r * over_r
    over_r6 = over_r3 * over_r3
    coulomb = over_r - _polynomial(table, table.screening, len(table.screening), square)
    steep = over_r6 * (over_r6 if table.power == 12 else over_r3)
    if table.switch:
        scales = energy_scales(table, table.switch, square, over_r)
        steep, over_r6 = steep * scales[0], over_r6 * scales[1]
    return _inside(table, square, (coulomb, steep, over_r6 * -1.0))


@inline
def unit_factors(table: PairTable, square: Lanes) -> Constants:
    """Returns the derivatives of `pair_factor` by the three constants of a pair."""
    over_r, polynomial = inverse_sqrt(square), table.screening_derivative
    over_r2 = over_r * over_r
    over_r3 = over_r2 * over_r
    over_r6 = over_r3 * over_r3
    over_r8 = over_r6 * over_r2
    coulomb = over_r3 * -1.0 - _polynomial(table, polynomial, len(polynomial), square)
    steep = over_r8 * (over_r6 if table.power == 12 else over_r3) * -table.power
    if table.switch:
        scales = force_scales(table, table.switch, square, over_r)
        steep, over_r8 = steep * scales[0], over_r8 * scales[1]
    return _inside(table, square, (coulomb, steep, over_r8 * 6.0))


@inline
def _inside(table: PairTable, square: Lanes, terms: Constants) -> Constants:
    beyond = square >= table.cutoff_squared
    return where(beyond, 0.0, terms[0]), where(beyond, 0.0, terms[1]), where(beyond, 0.0, terms[2])


@inline
def _far(table: PairTable, first: int, terms: int, square: Lanes) -> Lanes:
    inside = table.cutoff_squared - square
    value = like(item(table.far, first + terms - 1), table.far)
    for power in range(terms - 2, -1, -1):
        value = value * inside + item(table.far, first + power)
    return where(square >= table.cutoff_squared, 0.0, value)


@inline
def far_factor(table: PairTable, first: int, square: Lanes) -> Lanes:
    """Returns `pair_factor` from the row of `table.far` that starts at the flat index `first`."""
    return _far(table, first + 3, FAR_TERMS, square)


@inline
def far_energy(table: PairTable, first: int, square: Lanes) -> Lanes:
    """Returns `pair_energy` from the row of `table.far` that starts at the flat index `first`."""
    return _far(table, first + 3 + FAR_TERMS, FAR_TERMS + 1, square)
