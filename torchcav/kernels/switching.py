"""The switches that take the Lennard-Jones energy smoothly to zero at the cutoff, in plain torch.

A switch multiplies each inverse power of the distance by a scale. The kernels of each device have
their own code for these scales, and are tested against this one.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_STYLES = "charmm", "quintic", "charmm_force"
NO_SWITCH, CHARMM, QUINTIC, CHARMM_FORCE = range(4)  # the numbers by which kernels know them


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
