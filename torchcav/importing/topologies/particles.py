"""A topology as AMBER, GROMACS and OpenMM see it: a list in which virtual sites are particles too.

Particles count from 0. The units are nm, kJ/mol, u and e.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchcav.importing.refusals import UntranslatableError
from torchcav.importing.topologies.entries import Entries
from torchcav.importing.typed_system import Term

Pair = tuple[int, int]


class PairEnergy(NamedTuple):
    """The energy c12/r¹² − c6/r⁶ + charges/(4πε₀r) of two particles."""

    c12: float = 0.0
    c6: float = 0.0
    charges: float = 0.0

    @classmethod
    def of(cls, epsilon: float, sigma: float, charges: float = 0.0) -> "PairEnergy":
        return cls(4 * epsilon * sigma**12, 4 * epsilon * sigma**6, charges)

    def plus(self, other: "PairEnergy") -> "PairEnergy":
        return PairEnergy(*(a + b for a, b in zip(self, other, strict=True)))

    def epsilon_and_sigma(self, whose: str) -> tuple[float, float]:
        """Returns the usual Lennard-Jones constants. An error names `whose` term it is."""
        if self.c12 > 0 and self.c6 > 0:
            return self.c6**2 / (4 * self.c12), (self.c12 / self.c6) ** (1 / 6)
        if self.c12 or self.c6:
            raise UntranslatableError(
                f"the Lennard-Jones term of {whose} has C12 = {self.c12:.4g} kJ/mol nm^12 and C6 = "
                f"{self.c6:.4g} kJ/mol nm^6, which no epsilon and sigma can express. Make both "
                "positive, or both zero."
            )
        return 0.0, 0.0


@dataclass
class Particles:
    """What a topology says about one box.

    Attributes:
        source: the file that the user named.
        program: the name of the program that the file is for.
        entries: what made the entries of the terms.
        lennard_jones: gives the term of two `kinds`.
        how_to_stiffen: a sentence that says where the user can give a missing force constant.
        usual_cutoff: the cutoff to use if neither the file nor the user gives one.
        kinds: the Lennard-Jones type of each particle.
        labels: the element that each particle is said or guessed to be, or "".
        exceptions: the whole energy of each pair (i, j), with i < j, that does not simply have the
            Lennard-Jones and Coulomb terms of its particles. That of an excluded pair is zero.
        sites: the particles and the weights that give the position of each virtual site.
        constraints: the pairs at a fixed distance, and what holds each.
        switch_from: where the quintic switch of the Lennard-Jones term begins.
        cell: `[3, 3]`, whose rows are the edges, for a structure that has no cell of its own.
        periodic: False if the file says that the particles have no periodic images.
        temperature: in K.
        pressure: with its unit.
    """

    source: Path
    program: str
    entries: Entries
    lennard_jones: Callable[[Any, Any], PairEnergy]
    how_to_stiffen: str
    usual_cutoff: float
    masses: list[float] = field(default_factory=list)
    charges: list[float] = field(default_factory=list)
    kinds: list[Hashable] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    exceptions: dict[Pair, PairEnergy] = field(default_factory=dict)
    sites: dict[int, tuple[tuple[int, ...], tuple[float, ...]]] = field(default_factory=dict)
    constraints: dict[Pair, str] = field(default_factory=dict)
    cutoff: float | None = None
    switch_from: float | None = None
    cell: np.ndarray | None = None
    periodic: bool = True
    temperature: float | None = None
    pressure: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def atoms(self) -> list[int]:
        """The particles that are not virtual sites."""
        return [n for n in range(len(self.masses)) if n not in self.sites]

    def in_full(self, i: int, j: int) -> PairEnergy:
        """Returns the energy that two particles have unless they are an exception."""
        term = self.lennard_jones(self.kinds[i], self.kinds[j])
        return term._replace(charges=self.charges[i] * self.charges[j])

    def add_to_pair(self, i: int, j: int, energy: PairEnergy) -> None:
        """Adds to the energy of two particles. Any exclusion must be known by now."""
        pair = pair_of(i, j)
        self.exceptions[pair] = self.exceptions.get(pair, self.in_full(i, j)).plus(energy)


def pair_of(i: int, j: int) -> Pair:
    return (i, j) if i < j else (j, i)


def numbered(particles: tuple[int, ...]) -> str:
    """Names some particles for a message, counted from 1."""
    return f"atom{'s' * (len(particles) > 1)} {', '.join(str(n + 1) for n in particles)}"
