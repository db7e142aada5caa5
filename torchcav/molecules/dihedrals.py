"""The bonded forms that are Fourier series in a dihedral angle φ, which is 180° for trans."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Literal

import torch
from pydantic import BaseModel, Field
from torch import Tensor
from torch.nn.functional import pad

from torchcav import units
from torchcav.molecules.bonded_term import BondedTerm
from torchcav.molecules.internal_coordinates import bond_angle, dihedral_angle, length
from torchcav.parameters import doubles
from torchcav.units import energy_per, quantity

HIGHEST_ORDER = 12

ANY_ANGLE = quantity(units.ANGLE, "any")
PER_SQUARE_RADIAN = quantity(energy_per("rad^2"), "any")
_ENERGY, _LENGTH = quantity(units.ENERGY, "any"), quantity(units.LENGTH, "zero or positive")
_PER_LENGTH, _PER_RADIAN = (quantity(energy_per(unit), "any") for unit in ("bohr", "rad"))


class FourierTerm(BondedTerm):
    """A form whose energy is Σ c_n cos nφ + s_n sin nφ.

    If three of its atoms lie on a line, φ is not defined. The energy is then its mean over all φ,
    and there is no force.
    """

    ATOMS = 4
    KERNEL_FORMS: ClassVar[tuple[str, ...]] = ("dihedrals",)

    def series(self) -> Tensor:
        """Returns c_n and s_n of every term, `[term, n, 2]` from n = 0. Each form defines this."""
        raise NotImplementedError

    def energy(self, positions: Tensor) -> Tensor:
        angle, defined = dihedral_angle(*(self.arm(positions, n + 1, n) for n in range(3)))
        c, s = self.series().unbind(2)
        multiples = angle[..., None] * torch.arange(1, c.shape[1], device=c.device)
        varying = (c[:, 1:] * multiples.cos() + s[:, 1:] * multiples.sin()).sum(-1)
        return (c[:, 0] + defined * varying).sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        return (self.series().flatten(1),)


class Dihedrals(FourierTerm):
    """Torsion about a bond, with the energy Σ c_n cos nφ for n from 0 to 6."""

    NAME, TABLE = "dihedrals", "dihedrals"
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

    def series(self) -> Tensor:
        return pad(self.constants()[..., None], (0, 1))


class PeriodicDihedrals(FourierTerm):
    """Torsion with the energy Σ k [1 + cos(nφ − phase)], as in AMBER, CHARMM and GROMOS.

    `k` and `phase` have the shape `[entry, place]`, with a place for each of the entry's `terms`.
    An entry with fewer of them than another is filled up with zeros.
    """

    NAME, TABLE = "periodic_dihedrals", "dihedrals"
    STYLES: ClassVar[dict[str, dict[str, Any]]] = {
        "periodic": {
            "terms": [
                {
                    "k": _ENERGY,
                    "n": Annotated[int, Field(ge=0, le=HIGHEST_ORDER)],
                    "phase": ANY_ANGLE,
                }
            ]
        }
    }
    PARAMETERS = "k", "phase"
    k: Tensor
    phase: Tensor
    orders: Tensor  # [entry, place, n]: 1 at the n of each place

    def __init__(self, terms: Tensor, entries: Sequence[Mapping[str, Any]]) -> None:
        listed = [self.cosines(entry) for entry in entries]
        width = max(map(len, listed))
        table = doubles([x + [(0.0, 0.0, -1)] * (width - len(x)) for x in listed])
        k, phase, n = table.unbind(2)
        rows = zip(k.tolist(), phase.tolist(), strict=True)
        super().__init__(terms, [dict(zip(self.PARAMETERS, row, strict=True)) for row in rows])
        highest = int(max(x[2] for cosines in listed for x in cosines))
        self.register_buffer("orders", (n[..., None] == torch.arange(highest + 1)).double())

    @staticmethod
    def cosines(keys: Mapping[str, Any]) -> list[tuple[float, float, int]]:
        """Returns k, the phase and n of each cosine in one entry."""
        if "terms" in keys:
            return [(term.k, term.phase, term.n) for term in keys["terms"]]
        return [(keys["k"], math.pi * (keys["sign"] < 0), keys["n"])]

    def series(self) -> Tensor:
        parts = self.k[..., None] * torch.stack((self.phase.cos(), self.phase.sin()), -1)
        by_order = (self.orders[..., None] * parts[:, :, None]).sum(1)
        mean = by_order[:, :1, :1] + (self.k * self.orders.sum(2)).sum(1)[:, None, None]
        return torch.cat((pad(mean, (0, 1)), by_order[:, 1:]), 1)[self.kinds]


class PolynomialDihedrals(FourierTerm):
    """Torsion with the energy Σ a_n cosⁿφ, for n from 0 to 12."""

    NAME, TABLE = "polynomial_dihedrals", "dihedrals"
    STYLES: ClassVar[dict[str, dict[str, Any]]] = {
        "polynomial": {
            "coefficients": Annotated[
                list[_ENERGY], Field(min_length=1, max_length=HIGHEST_ORDER + 1)  # type: ignore[valid-type]
            ]
        }
    }
    PARAMETERS = tuple(f"a{n}" for n in range(HIGHEST_ORDER + 1))
    SIGN: ClassVar[int] = 1  # that of the cosine in the polynomial
    expansion: Tensor  # [n, m]: the coefficient of cos mφ in the nth power

    def __init__(self, terms: Tensor, entries: Sequence[Mapping[str, Any]]) -> None:
        super().__init__(terms, entries)
        expansion = [[0.0] * len(self.PARAMETERS) for _ in self.PARAMETERS]
        for n, row in enumerate(expansion):
            for j in range(n + 1):  # the binomial theorem, for (e^iφ + e^−iφ)ⁿ
                row[abs(n - 2 * j)] += math.comb(n, j) * (self.SIGN / 2) ** n
        self.register_buffer("expansion", doubles(expansion))

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        return dict(zip(self.PARAMETERS, keys["coefficients"], strict=False))

    def series(self) -> Tensor:
        return pad((self.constants() @ self.expansion)[..., None], (0, 1))


class RyckaertBellemans(PolynomialDihedrals):
    """Torsion with the energy Σ a_n cosⁿ(φ − 180°), as GROMACS writes that of OPLS."""

    NAME, SIGN = "ryckaert_bellemans", -1
    STYLES: ClassVar = {"ryckaert_bellemans": PolynomialDihedrals.STYLES["polynomial"]}


def with_cross_terms(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Flattens an entry or a style, so that the key `m` of `bond_bond` becomes `bond_bond_m`."""
    flat: dict[str, Any] = {}
    for name, value in keys.items():
        nested = isinstance(value, Mapping | BaseModel)
        flat |= {f"{name}_{key}": x for key, x in dict(value).items()} if nested else {name: value}
    return flat


def _three(letters: str, kind: Any) -> dict[str, Any]:
    return {f"{letter}{n}": kind for letter in letters for n in (1, 2, 3)}


_TWO_ANGLES = dict.fromkeys(("theta1", "theta2"), ANY_ANGLE)
_END_BONDS = dict.fromkeys(("r1", "r3"), _LENGTH)


class Class2Dihedrals(FourierTerm):
    """Torsion with the energy Σ k_n [1 − cos(nφ − phi_n)], plus the cross terms of COMPASS.

    The parameters of a cross term are named like `middle_bond_torsion_a1`.
    """

    NAME, TABLE = "class2_dihedrals", "dihedrals"
    STYLES: ClassVar = {
        "class2": {
            **{f"{x}{n}": t for n in (1, 2, 3) for x, t in (("k", _ENERGY), ("phi", ANY_ANGLE))},
            "middle_bond_torsion": _three("a", _PER_LENGTH) | {"r2": _LENGTH},
            "end_bond_torsion": _three("bc", _PER_LENGTH) | _END_BONDS,
            "angle_torsion": _three("de", _PER_RADIAN) | _TWO_ANGLES,
            "angle_angle_torsion": {"m": PER_SQUARE_RADIAN} | _TWO_ANGLES,
            "bond_bond_13": {"m": quantity(energy_per("bohr^2"), "any")} | _END_BONDS,
        }
    }
    # After those of the series, they stand in the order of the kernels' `dihedral_couplings`.
    PARAMETERS = (
        *("k1", "k2", "k3", "phi1", "phi2", "phi3"),
        *(f"end_bond_torsion_{key}" for key in ("r1", "b1", "b2", "b3")),
        *(f"middle_bond_torsion_{key}" for key in ("r2", "a1", "a2", "a3")),
        *(f"end_bond_torsion_{key}" for key in ("r3", "c1", "c2", "c3")),
        *(f"angle_torsion_{key}" for key in ("theta1", "d1", "d2", "d3")),
        *(f"angle_torsion_{key}" for key in ("theta2", "e1", "e2", "e3")),
        *(f"bond_bond_13_{key}" for key in ("m", "r1", "r3")),
        *(f"angle_angle_torsion_{key}" for key in ("m", "theta1", "theta2")),
    )
    KERNEL_FORMS = "dihedrals", "dihedral_couplings"

    def parameters_of(self, keys: Mapping[str, Any]) -> Mapping[str, float]:
        return with_cross_terms(keys)

    def series(self) -> Tensor:
        k, phase = self.constants()[:, :6].split(3, 1)
        varying = -k[..., None] * torch.stack((phase.cos(), phase.sin()), -1)
        return torch.cat((pad(k.sum(1)[:, None, None], (0, 1)), varying), 1)

    def energy(self, positions: Tensor) -> Tensor:
        _, linear, products = self.constants().split((6, 20, 6), 1)
        arms = [self.arm(positions, n + 1, n) for n in range(3)]
        lengths = [length(arm) for arm in arms]
        a, b, c = (arm / size[..., None] for arm, size in zip(arms, lengths, strict=True))
        alpha, beta = bond_angle(-a, b)[0], bond_angle(-b, c)[0]
        angle, defined = dihedral_angle(*arms)
        cosines = torch.stack([defined * (n * angle).cos() for n in (1, 2, 3)], -1)
        linear = linear.unflatten(1, (5, 4))
        excess = torch.stack((*lengths, alpha, beta), -1) - linear[..., 0]
        energy = (excess * (linear[..., 1:] * cosines[..., None, :]).sum(-1)).sum(-1)
        m13, r1, r3, m, theta1, theta2 = products.unbind(1)
        energy = energy + m13 * (lengths[0] - r1) * (lengths[2] - r3)
        energy = energy + m * (alpha - theta1) * (beta - theta2) * cosines[..., 0]
        return super().energy(positions) + energy.sum(-1)

    def kernel_constants(self) -> tuple[Tensor, ...]:
        return *super().kernel_constants(), self.constants()[:, 6:]
