"""Lennard-Jones and screened Coulomb terms of one pair in each lane."""

from typing import TypeAlias

from torchcav.kernels.cpu.polynomials import FAR_TERMS, SCREENING_TERMS
from torchcav.kernels.cpu.simd.lanes import Lanes, fixed, inline, inverse_sqrt, item, like, where
from torchcav.kernels.cpu.tables import PairTable, Reals

# Scalars or lanes: the charge product, and the factors on repulsion and dispersion.
Constants: TypeAlias = tuple[Lanes, Lanes, Lanes]
# The length of `screening_slope`, and the repulsion's power. A zero leaves that term out.
# Where a form is passed as a constant, Horner's rule unrolls.
Form: TypeAlias = tuple[int, int]

USUAL = SCREENING_TERMS, 12


@inline
def form_of(table: PairTable) -> Form:
    return len(table.screening_slope), table.power


@inline
def _polynomial(table: PairTable, coefficients: Reals, terms: int, square: Lanes) -> Lanes:
    """Horner's rule on the even and the odd powers apart, which halves the wait for a result."""
    t = square * (2.0 / table.cutoff_squared) - 1.0
    even = like(fixed(coefficients, terms - 2), coefficients)
    odd = like(fixed(coefficients, terms - 1), coefficients)
    for power in range(terms - 4, -1, -2):
        even = even * (t * t) + fixed(coefficients, power)
        odd = odd * (t * t) + fixed(coefficients, power + 1)
    return even + odd * t


@inline
def pair_energy(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """The energy at a squared distance."""
    over_r = inverse_sqrt(square)
    energy = like(0.0, table.cell)
    if form[0]:
        energy = pair[0] * (over_r - _polynomial(table, table.screening, form[0] + 2, square))
    if form[1]:
        over_r3 = over_r * over_r * over_r
        over_r6 = over_r3 * over_r3
        energy += over_r6 * (pair[1] * (over_r6 if form[1] == 12 else over_r3) - pair[2])
    return where(square >= table.cutoff_squared, 0.0, energy)  # in this order, a NaN gets through


@inline
def pair_slope(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """(dE/dr)/r at a squared distance."""
    scaled = pair[0], like(pair[1], table.cell) * form[1], like(pair[2], table.cell) * 6.0
    return scaled_slope(table, form, scaled, square)


@inline
def scaled_slope(table: PairTable, form: Form, pair: Constants, square: Lanes) -> Lanes:
    """`pair_slope`, where repulsion and dispersion are already multiplied by their powers."""
    over_r = inverse_sqrt(square)
    over_r2 = over_r * over_r
    over_r3 = over_r2 * over_r
    slope = like(-0.0, table.cell)
    if form[1]:
        over_r6 = over_r3 * over_r3
        steep = over_r6 if form[1] == 12 else over_r3
        slope = over_r6 * over_r2 * (pair[2] - pair[1] * steep)
    if form[0]:
        slope -= pair[0] * (over_r3 + _polynomial(table, table.screening_slope, form[0], square))
    return where(square >= table.cutoff_squared, 0.0, slope)


@inline
def _far(table: PairTable, first: int, terms: int, square: Lanes) -> Lanes:
    inside, value = (
        table.cutoff_squared - square,
        like(item(table.far, first + terms - 1), table.far),
    )
    for power in range(terms - 2, -1, -1):
        value = value * inside + item(table.far, first + power)
    return where(square >= table.cutoff_squared, 0.0, value)


@inline
def far_slope(table: PairTable, first: int, square: Lanes) -> Lanes:
    """`pair_slope` from the row of `table.far` that starts at `first`."""
    return _far(table, first + 3, FAR_TERMS, square)


@inline
def far_energy(table: PairTable, first: int, square: Lanes) -> Lanes:
    return _far(table, first + 3 + FAR_TERMS, FAR_TERMS + 1, square)
