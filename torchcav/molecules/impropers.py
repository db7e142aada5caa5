"""The improper dihedrals, which keep four atoms planar or chiral. Entries match only forward."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcav.kernels.bonded_tables import STRAIGHT
from torchcav.molecules.bonded_term import BondedTerm
from torchcav.molecules.dihedrals import (
    ANY_ANGLE,
    PER_SQUARE_RADIAN,
    Dihedrals,
    PeriodicDihedrals,
    with_cross_terms,
)
from torchcav.molecules.internal_coordinates import bond_angle, dihedral_angle, length, root

_HARMONIC = {"k2": PER_SQUARE_RADIAN, "chi0": ANY_ANGLE}


class HarmonicImpropers(BondedTerm):
    """The energy k2 (φ − chi0)², where the difference is taken between −180° and 180°."""

    NAME, TABLE, ATOMS, REVERSIBLE = "harmonic_impropers", "impropers", 4, False
    STYLES: ClassVar = {"harmonic": _HARMONIC}
    PARAMETERS = "k2", "chi0"
    KERNEL_FORMS = ("harmonic_impropers",)
    UNSIGNED: ClassVar[bool] = False

    def energy(self, positions: Tensor) -> Tensor:
        k2, chi0 = self.constants().unbind(1)
        angle, _ = dihedral_angle(*(self.arm(positions, n + 1, n) for n in range(3)))
        if self.UNSIGNED:
            angle = torch.where(angle < 0, -angle, angle)  # `abs` would have no slope in the plane.
        else:
            angle = angle - math.tau * ((angle - chi0) / math.tau).round()
        return (k2 * (angle - chi0).square()).sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        return (pad(self.constants(), (0, 1), value=float(self.UNSIGNED)),)


class UnsignedImpropers(HarmonicImpropers):
    """The energy k2 (|φ| − chi0)², which is the harmonic improper of LAMMPS."""

    NAME, UNSIGNED = "unsigned_impropers", True
    STYLES: ClassVar = {"harmonic_unsigned": _HARMONIC}


class PeriodicImpropers(PeriodicDihedrals):
    """The energy Σ k [1 + cos(nφ − phase)]. A `cvff` entry has one place, at a phase of 0 or π."""

    NAME, TABLE, REVERSIBLE = "periodic_impropers", "impropers", False
    STYLES: ClassVar = {"cvff": Dihedrals.STYLES["harmonic"], **PeriodicDihedrals.STYLES}


class Class2Impropers(BondedTerm):
    """The energy k2 (χ − chi0)² of COMPASS, plus its cross term between three bond angles.

    The second atom is the centre, and χ is the mean of the three Wilson angles: those between each
    of its bonds and the plane of the other two.
    """

    NAME, TABLE, ATOMS, REVERSIBLE = "class2_impropers", "impropers", 4, False
    STYLES: ClassVar = {
        "class2": {
            **_HARMONIC,
            "angle_angle": {f"m{n}": PER_SQUARE_RADIAN for n in (1, 2, 3)}
            | {f"theta{n}": ANY_ANGLE for n in (1, 2, 3)},
        }
    }
    PARAMETERS = tuple(with_cross_terms(STYLES["class2"]))
    KERNEL_FORMS = ("class2_impropers",)

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        return with_cross_terms(keys)

    def energy(self, positions: Tensor) -> Tensor:
        k2, chi0, m1, m2, m3, *rests = self.constants().unbind(1)
        arms = (self.arm(positions, n, 1) for n in (0, 2, 3))
        a, b, c = (arm / length(arm)[..., None] for arm in arms)
        volume = (a * torch.linalg.cross(b, c)).sum(-1)
        corners = bond_angle(a, b), bond_angle(a, c), bond_angle(b, c)
        chi = sum(_wilson_angle(volume, square) for _, square in corners) / 3
        d1, d2, d3 = (angle - rest for (angle, _), rest in zip(corners, rests, strict=True))
        return (k2 * (chi - chi0) ** 2 + m1 * d1 * d3 + m2 * d1 * d2 + m3 * d2 * d3).sum(-1)


def _wilson_angle(volume: Tensor, square: Tensor) -> Tensor:
    """Returns the angle between a unit vector and the plane of two others, or 0 if there is none.

    `volume` is the triple product, and `square` the squared sine of the angle between those two.
    """
    straight = square < STRAIGHT
    cosine = torch.where(straight, 1.0, root(square - volume.square()))
    return torch.atan2(torch.where(straight, 0.0, volume), cosine)
