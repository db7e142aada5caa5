"""The entries of a force-field file's [[bonds]], [[angles]], [[dihedrals]] and [[pairs]]."""

import math
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from torchcav import units
from torchcav.errors import InputError
from torchcav.io.rounding import ANGLE_ROUNDING
from torchcav.io.schema import Section, WithUnit
from torchcav.io.values import Length
from torchcav.units import Quantity, energy_per

LengthOrZero = Annotated[Quantity, WithUnit(units.LENGTH, "zero or positive")]
Energy = Annotated[Quantity, WithUnit(units.ENERGY, "any")]
Depth = Annotated[Quantity, WithUnit(units.ENERGY, "zero or positive")]
PerArea = Annotated[Quantity, WithUnit(energy_per("bohr^2"), "any")]
PerArc = Annotated[Quantity, WithUnit(energy_per("(bohr*rad)"), "any")]


class Entry(Section):
    """It serves the terms between atoms of its `types`, or those that give its `name`."""

    ATOMS: ClassVar[int]
    STYLES: ClassVar[dict[str, tuple[str, ...]]]  # the keys that each style needs
    OPTIONAL: ClassVar[dict[str, tuple[str, ...]]] = {}

    types: list[str] | None = None
    name: Annotated[str, Field(min_length=1)] | None = None
    style: str

    @model_validator(mode="after")
    def _fits_its_style(self) -> Self:
        if (self.types is None) == (self.name is None):
            raise InputError("give exactly one of types and name")
        if self.types is not None and len(self.types) != self.ATOMS:
            raise InputError(f"types must list {self.ATOMS} types, got {len(self.types)}")
        needed, optional = self.STYLES[self.style], self.OPTIONAL.get(self.style, ())
        given = {key for key, value in self if value is not None} - {"types", "name", "style"}
        if wrong := (set(needed) ^ given) - set(optional):
            raise InputError(
                f"{min(wrong)} is {'missing' if min(wrong) in needed else 'not wanted'}: "
                f"the style {self.style} takes {', '.join((*needed, *optional))}"
            )
        return self

    def values(self) -> dict[str, float]:
        """By the names of the module's parameters."""
        return {key: value for key, value in self if isinstance(value, Quantity)}


class Bond(Entry):
    ATOMS = 2
    STYLES: ClassVar = {
        "harmonic": ("r0", "k2"),
        "quartic": ("r0", "k2", "k3", "k4"),
        "morse": ("r0", "depth", "alpha"),
    }

    style: Literal["harmonic", "quartic", "morse"]
    r0: Length
    k2: PerArea | None = None
    k3: Annotated[Quantity, WithUnit(energy_per("bohr^3"), "any")] | None = None
    k4: Annotated[Quantity, WithUnit(energy_per("bohr^4"), "any")] | None = None
    depth: Depth | None = None
    alpha: Annotated[Quantity, WithUnit(units.INVERSE_LENGTH)] | None = None


class BondBond(Section):
    m: PerArea
    r1: LengthOrZero
    r2: LengthOrZero


class BondAngle(Section):
    n1: PerArc
    n2: PerArc
    r1: LengthOrZero
    r2: LengthOrZero


class Angle(Entry):
    ATOMS = 3
    STYLES: ClassVar = {"harmonic": ("theta0", "k"), "quartic": ("theta0", "k", "k3", "k4")}
    OPTIONAL: ClassVar = {"quartic": ("bond_bond", "bond_angle")}

    style: Literal["harmonic", "quartic"]
    theta0: Annotated[Quantity, WithUnit(units.ANGLE)]
    k: Annotated[Quantity, WithUnit(energy_per("rad^2"), "zero or positive")]
    k3: Annotated[Quantity, WithUnit(energy_per("rad^3"), "any")] | None = None
    k4: Annotated[Quantity, WithUnit(energy_per("rad^4"), "any")] | None = None
    bond_bond: BondBond | None = None
    bond_angle: BondAngle | None = None

    @field_validator("theta0")
    @classmethod
    def _at_most_straight(cls, theta0: Quantity) -> Quantity:
        if theta0 > math.pi + ANGLE_ROUNDING:
            limit = theta0.in_same_unit(math.pi, 6)
            raise InputError(f"must be at most {limit}, got {theta0.text!r}")
        return theta0

    def values(self) -> dict[str, float]:
        found = super().values() | {"theta0": min(self.theta0, math.pi)}
        if both := self.bond_bond:
            found |= {"m": both.m, "m_r1": both.r1, "m_r2": both.r2}
        if each := self.bond_angle:
            found |= {"n1": each.n1, "n2": each.n2, "n_r1": each.r1, "n_r2": each.r2}
        return found


class Dihedral(Entry):
    ATOMS = 4
    STYLES: ClassVar = {"opls": ("k1", "k2", "k3", "k4"), "harmonic": ("k", "sign", "n")}

    style: Literal["opls", "harmonic"]
    k1: Energy | None = None
    k2: Energy | None = None
    k3: Energy | None = None
    k4: Energy | None = None
    k: Energy | None = None
    sign: Literal[1, -1] | None = None
    n: Annotated[int, Field(ge=0, le=6)] | None = None

    def values(self) -> dict[str, float]:
        given = super().values()
        if self.style == "harmonic":
            periodic = given["k"] * (self.sign or 0)
            return {f"c{self.n}": periodic} | {"c0": given["k"] + periodic * (self.n == 0)}
        series = {f"c{n}": -((-1) ** n) * given[f"k{n}"] / 2 for n in range(1, 5)}
        return series | {"c0": sum(given.values()) / 2}


class Pair(Entry):
    ATOMS = 2
    STYLES: ClassVar = dict.fromkeys(("12-6", "9-6"), ("epsilon", "sigma"))

    name: None = None
    style: Literal["12-6", "9-6"]
    epsilon: Depth
    sigma: LengthOrZero
