"""The switches that take the Lennard-Jones energy smoothly to zero at the cutoff, in plain torch.

A switch multiplies each inverse power of the distance by a scale. The kernels of each device have
their own code for these scales, and are tested against this one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_STYLES = "charmm", "quintic", "charmm_force"
NO_SWITCH, CHARMM, QUINTIC, CHARMM_FORCE = range(4)  # the numbers by which kernels know them
SWITCH_CONSTANTS = 5


@dataclass(frozen=True)
class Switch:
    """A switch that acts from the distance `start` to `cutoff`, both in bohr.

    Its `style` is charmm, quintic or charmm_force, as in a force-field file.
    """

    style: str
    start: float
    cutoff: float

    @property
    def number(self) -> int:
        """`CHARMM`, `QUINTIC` or `CHARMM_FORCE`."""
        return _STYLES.index(self.style) + 1

    def constants(self) -> list[float]:
        """Returns the `SWITCH_CONSTANTS` numbers from which a kernel computes the scales.

        For `CHARMM` they are start² and 1/(cutoff² − start²), and for `QUINTIC` the same without
        the squares. For `CHARMM_FORCE` they are 1/cutoff³, and then 1/c and 1/(1 − c) with
        c = (start/cutoff)^m, first for m = 3 and then for m = 6.
        """
        if self.number == CHARMM_FORCE:
            inner = [(self.start / self.cutoff) ** m for m in (3, 6)]
            return [self.cutoff**-3, *(1 / x for c in inner for x in (c, 1 - c))]
        power = 2 if self.number == CHARMM else 1
        return [self.start**power, 1 / (self.cutoff**power - self.start**power), 0.0, 0.0, 0.0]

    def scales(self, squared: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the factors on the repulsion and the dispersion, at r² in bohr² up to cutoff²."""
        if self.number == CHARMM_FORCE:
            cube, inner = (squared / self.cutoff**2) ** 1.5, (self.start / self.cutoff) ** 3
            return _force_switched(cube.square(), inner**2), _force_switched(cube, inner)
        if self.number == CHARMM:
            x = ((squared - self.start**2) / (self.cutoff**2 - self.start**2)).clamp(0, 1)
            scale = (1 - x).square() * (1 + 2 * x)
        else:
            x = ((squared.sqrt() - self.start) / (self.cutoff - self.start)).clamp(0, 1)
            scale = (1 - x) ** 3 * (1 + x * (3 + 6 * x))
        return scale, scale


def _force_switched(ratio: Tensor, inner: float) -> Tensor:
    """Returns the factor on 1/r^2m, given (r/cutoff)^m and (start/cutoff)^m."""
    shifted, switched = 1 - ratio.square() / inner, (1 - ratio).square() / (1 - inner)
    return torch.where(ratio < inner, shifted, switched)


def for_kernels(switch: Switch | None) -> tuple[int, list[float]]:
    """Returns the number and the constants of a switch, or those that stand for none."""
    return (switch.number, switch.constants()) if switch else (NO_SWITCH, [0.0] * SWITCH_CONSTANTS)


def lennard_jones_energy(
    squared: Tensor, repulsion: Tensor, dispersion: Tensor, power: int, switch: Switch | None
) -> Tensor:
    """Returns repulsion/r^power − dispersion/r⁶, with its switch, at r² inside the cutoff."""
    over_r6 = squared.reciprocal() ** 3
    steep = over_r6 if power == 12 else squared.rsqrt() ** 3
    if switch:
        first, second = switch.scales(squared)
        repulsion, dispersion = repulsion * first, dispersion * second
    return over_r6 * (repulsion * steep - dispersion)
