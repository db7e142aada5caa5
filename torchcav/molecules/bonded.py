"""The table of bonded forms: bonds, angles and dihedrals.

One class defines a form completely: where it stands in a force-field file, the keys of each of its
styles, its parameters, and its energy in torch. To add a form, write such a class and mark it
with `@bonded_form`. It then runs in torch, beside the kernel of the other terms.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import AfterValidator, Field
from torch import Tensor, nn

from torchcav import units
from torchcav.errors import InputError
from torchcav.parameters import frozen
from torchcav.units import Quantity, energy_per, quantity

ANGLE_ROUNDING = math.radians(0.05)  # how far θ0 may exceed 180°; 3.142 rad is 180.02°


class BondedTerm(nn.Module):
    """Maps positions `[..., atom, 3]` in bohr to the energy `[...]` of one bonded form, in hartree.

    A form is a formula, such as that of the bonds. A term is one use of it, such as one bond of one
    molecule. An entry is a set of constants in the force-field file, which many terms may share.

    Args:
        terms: `[term, ATOMS + 1]`, the atoms of each term, and then the number of its entry.
        entries: the keys of each entry of the file, in atomic units.

    Attributes:
        NAME: the attribute of the force field that holds this module.
        TABLE: the table of the force-field file that lists its entries, and the key of a species
            that lists its atoms. Several forms may share a table.
        ATOMS: the number of atoms in one term.
        STYLES: for each style, the type of each of its keys. A key whose type is a dict is an
            optional table with those keys.
        PARAMETERS: the names of the module's parameters, each of shape `[entry]` in atomic units.
    """

    NAME: ClassVar[str]
    TABLE: ClassVar[str]
    ATOMS: ClassVar[int]
    STYLES: ClassVar[dict[str, dict[str, Any]]]
    PARAMETERS: ClassVar[tuple[str, ...]]
    atoms: Tensor
    kinds: Tensor
    owners: tuple[Any, ...] = ()  # its force field, in a tuple so that it is not a submodule

    def __init__(self, terms: Tensor, entries: Sequence[Mapping[str, Any]]) -> None:
        super().__init__()
        self.register_buffer("atoms", terms[:, :-1].contiguous())
        self.register_buffer("kinds", terms[:, -1].contiguous())
        values = [self.parameters_of(entry) for entry in entries]
        for name in self.PARAMETERS:
            self.register_parameter(name, frozen([each.get(name, 0.0) for each in values]))

    def forward(self, positions: Tensor) -> Tensor:
        """Computes `energy`, on a kernel if there is one. So a hook on this module costs little."""
        for field in self.owners:
            fits = positions.shape[-2] == field.pairs.atoms and positions.dtype == torch.float64
            if fits and (kernel := field.backend.bonded_kernel(self, field.pairs)):
                return kernel.energy(positions)
        return self.energy(positions)

    def energy(self, positions: Tensor) -> Tensor:
        """Returns the sum over all terms, in plain torch. Each form defines this."""
        raise NotImplementedError

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        """Turns the keys of one entry into parameters. Those that it leaves out are zero."""
        return keys

    def constants(self) -> Tensor:
        """Returns the parameters of every term, `[term, parameter]`."""
        return torch.stack([getattr(self, name) for name in self.PARAMETERS], dim=1)[self.kinds]

    def arm(self, positions: Tensor, head: int, tail: int) -> Tensor:
        """Returns the vector from atom `tail` to atom `head` of every term, `[..., term, 3]`."""
        return positions[..., self.atoms[:, head], :] - positions[..., self.atoms[:, tail], :]


BONDED_FORMS: dict[str, type[BondedTerm]] = {}


def bonded_form(form: type[BondedTerm]) -> type[BondedTerm]:
    """Enters a class into `BONDED_FORMS`, so that force-field files can use it."""
    BONDED_FORMS[form.NAME] = form
    return form


def _at_most_straight(theta0: Quantity) -> Quantity:
    if theta0 > math.pi + ANGLE_ROUNDING:
        raise InputError(f"must be at most {theta0.in_same_unit(math.pi, 6)}, got {theta0.text!r}")
    return theta0


_LENGTH, _ENERGY = quantity(units.LENGTH), quantity(units.ENERGY, "any")
_HARMONIC_BOND = {"r0": _LENGTH, "k2": quantity(energy_per("bohr^2"), "any")}
_HARMONIC_ANGLE = {
    "theta0": Annotated[quantity(units.ANGLE), AfterValidator(_at_most_straight)],
    "k": quantity(energy_per("rad^2"), "zero or positive"),
}
_ARMS = dict.fromkeys(("r1", "r2"), quantity(units.LENGTH, "zero or positive"))


@bonded_form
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

    def energy(self, positions: Tensor) -> Tensor:
        r0, k2, k3, k4, depth, alpha = self.constants().unbind(1)
        stretch = self.arm(positions, 0, 1).square().sum(-1).sqrt() - r0
        morse = depth * torch.expm1(-alpha * stretch).square()
        return (stretch.square() * (k2 + stretch * (k3 + stretch * k4)) + morse).sum(-1)


@bonded_form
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


@bonded_form
class Dihedrals(BondedTerm):
    """Torsion about a bond, with the energy Σ c_n cos(nφ) for n from 0 to 6.

    The dihedral angle φ is 180° for the trans conformation.
    """

    NAME, TABLE, ATOMS = "dihedrals", "dihedrals", 4
    STYLES: ClassVar = {
        "opls": dict.fromkeys(("k1", "k2", "k3", "k4"), _ENERGY),
        "harmonic": {"k": _ENERGY, "sign": Literal[1, -1], "n": Annotated[int, Field(ge=0, le=6)]},
    }
    PARAMETERS = tuple(f"c{n}" for n in range(7))

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        if "n" in keys:
            periodic = keys["k"] * keys["sign"]
            return {f"c{keys['n']}": periodic} | {"c0": keys["k"] + periodic * (keys["n"] == 0)}
        series = {f"c{n}": -((-1) ** n) * keys[f"k{n}"] / 2 for n in range(1, 5)}
        return series | {"c0": sum(keys.values()) / 2}

    def energy(self, positions: Tensor) -> Tensor:
        first, axis, last = (self.arm(positions, n + 1, n) for n in range(3))
        u, v = torch.linalg.cross(first, axis), torch.linalg.cross(axis, last)
        cosine = (u * v).sum(-1) * (u.square().sum(-1) * v.square().sum(-1) + 1e-100).rsqrt()
        before, now, energy = cosine, torch.ones_like(cosine), torch.zeros_like(cosine)
        for coefficient in self.constants().unbind(1):
            energy = energy + coefficient * now
            before, now = now, 2 * cosine * now - before
        return energy.sum(-1)
