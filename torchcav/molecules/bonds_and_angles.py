"""The bonded forms of two and of three atoms."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import torch
from pydantic import AfterValidator
from torch import Tensor
from torch.nn.functional import pad

from torchcav import units
from torchcav.errors import InputError
from torchcav.molecules.bonded_term import BondedTerm
from torchcav.units import Quantity, energy_per, quantity

ANGLE_ROUNDING = math.radians(0.05)  # how far θ0 may exceed 180°; 3.142 rad is 180.02°


def _at_most_straight(theta0: Quantity) -> Quantity:
    if theta0 > math.pi + ANGLE_ROUNDING:
        raise InputError(f"must be at most {theta0.in_same_unit(math.pi, 6)}, got {theta0.text!r}")
    return theta0


_LENGTH = quantity(units.LENGTH)
_HARMONIC_BOND = {"r0": _LENGTH, "k2": quantity(energy_per("bohr^2"), "any")}
_HARMONIC_ANGLE = {
    "theta0": Annotated[quantity(units.ANGLE), AfterValidator(_at_most_straight)],
    "k": quantity(energy_per("rad^2"), "zero or positive"),
}
_ARMS = dict.fromkeys(("r1", "r2"), quantity(units.LENGTH, "zero or positive"))


class Bonds(BondedTerm):
    """Bond stretching, as a quartic polynomial plus a Morse potential.

    A bond of length r has the energy k2 Δ² + k3 Δ³ + k4 Δ⁴ + depth (1 − exp(−alpha Δ))², where Δ =
    r − r0. The parameters that a bond's style does not use are zero.
    """

    NAME, TABLE, ATOMS = "bonds", "bonds", 2
    STYLES: ClassVar = {
        "harmonic": _HARMONIC_BOND,
        "quartic": _HARMONIC_BOND
        | {f"k{n}": quantity(energy_per(f"bohr^{n}"), "any") for n in (3, 4)},
        "morse": {
            "r0": _LENGTH,
            "depth": quantity(units.ENERGY, "zero or positive"),
            "alpha": quantity(units.INVERSE_LENGTH),
        },
    }
    PARAMETERS = "r0", "k2", "k3", "k4", "depth", "alpha"
    KERNEL_FORMS = ("bonds",)

    def energy(self, positions: Tensor) -> Tensor:
        r0, k2, k3, k4, depth, alpha = self.constants().unbind(1)
        stretch = self.arm(positions, 0, 1).square().sum(-1).sqrt() - r0
        morse = depth * torch.expm1(-alpha * stretch).square()
        return (stretch.square() * (k2 + stretch * (k3 + stretch * k4)) + morse).sum(-1)


class GromosBonds(BondedTerm):
    """Bond stretching with the energy k4 (r² − r0²)², as in the GROMOS force fields."""

    NAME, TABLE, ATOMS = "gromos_bonds", "bonds", 2
    STYLES: ClassVar = {"gromos": {key: Bonds.STYLES["quartic"][key] for key in ("r0", "k4")}}
    PARAMETERS = "r0", "k4"
    KERNEL_FORMS = ("bonds",)

    def energy(self, positions: Tensor) -> Tensor:
        r0, k4 = self.constants().unbind(1)
        return (k4 * (self.arm(positions, 0, 1).square().sum(-1) - r0.square()).square()).sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        r0, k4 = self.constants().unbind(1)
        quartic = torch.stack((r0, 4 * k4 * r0.square(), 4 * k4 * r0, k4), 1)  # in r − r0
        return (pad(quartic, (0, 2)),)


class UreyBradley(BondedTerm):
    """The Urey-Bradley term k (r − r0)², a spring between the two end atoms of an angle."""

    NAME, TABLE, ATOMS = "urey_bradley", "urey_bradley", 2
    STYLES: ClassVar = {"harmonic": {"r0": _ARMS["r1"], "k": _HARMONIC_BOND["k2"]}}
    PARAMETERS = "r0", "k"
    KERNEL_FORMS = ("bonds",)

    def energy(self, positions: Tensor) -> Tensor:
        r0, k = self.constants().unbind(1)
        return (k * (self.arm(positions, 0, 1).square().sum(-1).sqrt() - r0).square()).sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        return (pad(self.constants(), (0, 4)),)


class Angles(BondedTerm):
    """Angle bending, as a quartic polynomial plus cross terms with the two bond lengths.

    An angle θ between bonds of lengths a and b has, with δ = θ − theta0, the energy k δ² + k3 δ³ +
    k4 δ⁴ + m (a − m_r1)(b − m_r2) + δ (n1 (a − n_r1) + n2 (b − n_r2)).

    δ² is computed from the squared bend (π − θ)², which is smooth at 180° where θ is not. So a
    linear molecule has finite, correct forces and second derivatives.
    """

    NAME, TABLE, ATOMS = "angles", "angles", 3
    STYLES: ClassVar = {
        "harmonic": _HARMONIC_ANGLE,
        "quartic": {
            **_HARMONIC_ANGLE,
            **{f"k{n}": quantity(energy_per(f"rad^{n}"), "any") for n in (3, 4)},
            "bond_bond": {"m": _HARMONIC_BOND["k2"], **_ARMS},
            "bond_angle": dict.fromkeys(("n1", "n2"), quantity(energy_per("(bohr*rad)"), "any"))
            | _ARMS,
        },
    }
    PARAMETERS = "theta0", "k", "k3", "k4", "m", "m_r1", "m_r2", "n1", "n2", "n_r1", "n_r2"
    KERNEL_FORMS = ("angles",)

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        found = {**keys, "theta0": min(keys["theta0"], math.pi)}
        if both := keys.get("bond_bond"):
            found |= {"m": both.m, "m_r1": both.r1, "m_r2": both.r2}
        if each := keys.get("bond_angle"):
            found |= {"n1": each.n1, "n2": each.n2, "n_r1": each.r1, "n_r2": each.r2}
        return found

    def energy(self, positions: Tensor) -> Tensor:
        theta0, k, k3, k4, m, m_r1, m_r2, n1, n2, n_r1, n_r2 = self.constants().unbind(1)
        arms = self.arm(positions, 0, 1), self.arm(positions, 2, 1)
        a, b = (arm.square().sum(-1).sqrt() for arm in arms)
        u, v = arms[0] / a[..., None], arms[1] / b[..., None]
        s = (u + v).square().sum(-1) / 4  # sin² of half the bend
        near = s < 1e-4
        # Each `where` inside a root keeps an infinite gradient out of the unused branch.
        half = torch.atan2(torch.where(near, 1.0, s).sqrt(), (u - v).square().sum(-1).sqrt() / 2)
        series = s * (1 + s * (1 / 3 + s * (8 / 45 + s * (4 / 35 + s * (128 / 1575)))))
        bend_squared = 4 * torch.where(near, series, half.square())
        straight = bend_squared < 1e-60
        bend = torch.where(straight, 0.0, torch.where(straight, 1.0, bend_squared).sqrt())
        rest = math.pi - theta0
        square = bend_squared - 2 * rest * bend + rest.square()
        odd = (rest - bend) * (k3 * square + n1 * (a - n_r1) + n2 * (b - n_r2))
        return (square * (k + k4 * square) + odd + m * (a - m_r1) * (b - m_r2)).sum(-1)


class CosineAngles(BondedTerm):
    """Angle bending with the energy k_cos (cos θ − cos theta0)², as in the GROMOS force fields."""

    NAME, TABLE, ATOMS = "cosine_angles", "angles", 3
    STYLES: ClassVar = {
        "cosine_squared": {
            "theta0": _HARMONIC_ANGLE["theta0"],
            "k_cos": quantity(units.ENERGY, "zero or positive"),
        }
    }
    PARAMETERS = "theta0", "k_cos"
    KERNEL_FORMS = ("cosine_angles",)

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        return {**keys, "theta0": min(keys["theta0"], math.pi)}

    def energy(self, positions: Tensor) -> Tensor:
        theta0, k_cos = self.constants().unbind(1)
        u, v = self.arm(positions, 0, 1), self.arm(positions, 2, 1)
        cosine = (u * v).sum(-1) * (u.square().sum(-1) * v.square().sum(-1)).rsqrt()
        return (k_cos * (cosine - theta0.cos()).square()).sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        theta0, k_cos = self.constants().unbind(1)
        return (torch.stack((theta0.cos(), k_cos), 1),)
