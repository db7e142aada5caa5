"""The scales by which a switch multiplies the Lennard-Jones terms of one pair in each lane.

`torchcav.kernels.switching` defines the switches. Each function returns the scale of the repulsion
and that of the dispersion. Beyond the cutoff they have no meaning.
"""

from torchcav.kernels.cpu.simd.functions import where
from torchcav.kernels.cpu.simd.lanes import Lanes, fixed, inline
from torchcav.kernels.cpu.tables import PairTable
from torchcav.kernels.switching import CHARMM, CHARMM_FORCE


@inline
def _smooth_step(table: PairTable, style: int, square: Lanes, over_r: Lanes) -> tuple[Lanes, Lanes]:
    """Returns the function S by which `CHARMM` or `QUINTIC` multiplies the energy, and −r dS/dr."""
    start, stretch = fixed(table.switch_constants, 0), fixed(table.switch_constants, 1)
    measure = square if style == CHARMM else square * over_r
    x = (measure - start) * stretch
    x = where(x < 0.0, 0.0, x)
    rest = 1.0 - x
    both = x * rest
    if style == CHARMM:
        return rest * (rest + 2.0 * both), both * measure * (12.0 * stretch)
    return rest * rest * rest * (1.0 + x * (3.0 + 6.0 * x)), both * both * measure * (
        30.0 * stretch
    )


@inline
def _force_switched(table: PairTable, first: int, ratio: Lanes) -> tuple[Lanes, Lanes]:
    """Returns the scales of the energy and of the force of 1/r^2m, given (r/cutoff)^m."""
    force = (1.0 - ratio) * fixed(table.switch_constants, first + 1)
    shifted = 1.0 - ratio * ratio * fixed(table.switch_constants, first)
    return where(force < 1.0, force * (1.0 - ratio), shifted), where(force < 1.0, force, 1.0)


@inline
def energy_scales(
    table: PairTable, style: int, square: Lanes, over_r: Lanes
) -> tuple[Lanes, Lanes]:
    """Returns the scales of the two energies."""
    if style == CHARMM_FORCE:
        cube = square * square * over_r * fixed(table.switch_constants, 0)
        return _force_switched(table, 3, cube * cube)[0], _force_switched(table, 1, cube)[0]
    step = _smooth_step(table, style, square, over_r)[0]
    return step, step


@inline
def force_scales(table: PairTable, style: int, square: Lanes, over_r: Lanes) -> tuple[Lanes, Lanes]:
    """Returns the scales of the two forces."""
    if style == CHARMM_FORCE:
        cube = square * square * over_r * fixed(table.switch_constants, 0)
        return _force_switched(table, 3, cube * cube)[1], _force_switched(table, 1, cube)[1]
    step, fall = _smooth_step(table, style, square, over_r)
    return step + fall * (1 / 12 if table.power == 12 else 1 / 9), step + fall * (1 / 6)
