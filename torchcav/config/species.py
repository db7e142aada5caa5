"""The schema of the atom types and the molecules in a force-field file."""

from collections import Counter
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.sparse.csgraph import shortest_path

from torchcav import units
from torchcav.config.rounding import EXACT, WEIGHT_ROUNDING
from torchcav.config.schema import Section
from torchcav.errors import InputError
from torchcav.molecules.bonded import BONDED_FORMS
from torchcav.units import Quantity, WithUnit

MOST_ATOMS_IN_MOLECULE = 2000

Charge = Annotated[Quantity, WithUnit(units.CHARGE, "any")]
Depth = Annotated[Quantity, WithUnit(units.ENERGY, "zero or positive")]
Diameter = Annotated[Quantity, WithUnit(units.LENGTH, "zero or positive")]
Three = Field(min_length=3, max_length=3)
Terms = Annotated[list[list[int | str]], Field(default_factory=list)]


def check_together(table: Section, first: str, second: str) -> None:
    """Refuses a table that has only one of these two keys."""
    if (getattr(table, first) is None) != (getattr(table, second) is None):
        raise InputError(f"give both {first} and {second}, or neither")


class SiteType(Section):
    """An entry of `[types]`: an atom's type or, with no element and mass, a virtual site's."""

    element: Annotated[str, Field(pattern=r"^[A-Z][a-z]?$")] | None = None
    mass: Annotated[Quantity, WithUnit(units.MASS)] | None = None
    charge: Charge
    dipole_charge: Charge | None = None
    lennard_jones: bool = True
    epsilon: Depth | None = None
    sigma: Diameter | None = None
    epsilon_14: Depth | None = None
    sigma_14: Diameter | None = None

    @model_validator(mode="after")
    def _atom_or_site(self) -> Self:
        if (self.element is None) != (self.mass is None):
            raise InputError(
                "give both element and mass for an atom, or neither for a virtual site"
            )
        check_together(self, "epsilon", "sigma")
        check_together(self, "epsilon_14", "sigma_14")
        if self.epsilon is None and self.epsilon_14 is not None:
            raise InputError("a type with epsilon_14 and sigma_14 needs epsilon and sigma too")
        if self.epsilon is not None and not self.lennard_jones:
            raise InputError("a type with lennard_jones = false takes no epsilon and sigma")
        return self


class PairException(Section):
    """Two sites of a molecule that have scale factors, and perhaps constants, of their own."""

    atoms: Annotated[list[int], Field(min_length=2, max_length=2)]
    lennard_jones: Annotated[float, Field(ge=0)]
    coulomb: Annotated[float, Field(ge=0)]
    epsilon: Depth | None = None
    sigma: Diameter | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        check_together(self, "epsilon", "sigma")
        return self

    def indices(self) -> tuple[list[int], list[int]]:
        """Returns the index of the pair's two places in a symmetric array `[site, site]`."""
        first, second = (atom - 1 for atom in self.atoms)
        return [first, second], [second, first]


class Site(Section):
    """A virtual site, which lies at a weighted mean of the positions of some atoms."""

    type: str
    atoms: Annotated[list[int], Field(min_length=2)]
    weights: list[float]

    @model_validator(mode="after")
    def _weights_fit(self) -> Self:
        if len(self.weights) != len(self.atoms):
            raise InputError(f"{len(self.atoms)} atoms, but {len(self.weights)} weights")
        if abs(sum(self.weights) - 1) > WEIGHT_ROUNDING + EXACT:
            raise InputError(f"the weights must add up to 1, but give {sum(self.weights):.10g}")
        return self

    def exact_weights(self) -> list[float]:
        """Returns the weights, scaled to add up to 1 so that the origin does not matter."""
        total = sum(self.weights)
        return [w / total for w in self.weights] if abs(total - 1) > EXACT else self.weights


class Geometry(Section):
    """The positions of the atoms of one molecule, from which boxes are packed."""

    unit: str
    positions: list[Annotated[list[float], Three]]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(map(tuple, self.in_bohr()))) < len(self.positions):
            raise InputError("two atoms are in the same place")
        return self

    def in_bohr(self) -> list[list[float]]:
        """Returns the positions, `[atom, 3]`, in bohr."""
        scale = Quantity.parse(f"1 {self.unit}", units.LENGTH)
        return [[scale * x for x in position] for position in self.positions]


class Molecule(Section):
    """A `[species.NAME]` table. The file's schema adds a list for each table of bonded terms."""

    atoms: Annotated[list[str], Field(min_length=1, max_length=MOST_ATOMS_IN_MOLECULE)]
    geometry: Geometry
    bonds: Terms
    sites: list[Site] = Field(default_factory=list)
    exceptions: list[PairException] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.atoms)
        if len(self.geometry.positions) != count:
            raise InputError(f"{count} atoms, but {len(self.geometry.positions)} positions")
        groups: list[Sequence[int | str]] = [site.atoms for site in self.sites]
        for table, form in {form.TABLE: form for form in BONDED_FORMS.values()}.items():
            size = form.ATOMS
            listed: Counter[tuple[int | str, ...]] = Counter()
            for term in getattr(self, table):
                if [type(x) for x in term] not in ([int] * size, [int] * size + [str]):
                    raise InputError(f"{table}: {term} must be {size} atoms, and perhaps a name")
                groups.append(atoms := term[:size])
                ordered = min(atoms, atoms[::-1]) if form.REVERSIBLE else atoms
                listed[key := (*ordered, *term[size:])] += 1
                if listed[key] > 1:
                    raise InputError(f"{term} is listed twice")
        for group in groups:
            if len(set(group)) < len(group) or not set(group) <= set(range(1, count + 1)):
                raise InputError(f"{group} must name different atoms, numbered from 1 to {count}")
        if len(loose := np.flatnonzero(np.isinf(self.bonds_apart()[0]))):
            raise InputError(f"no chain of bonds joins atom {loose[0] + 1} to atom 1")
        places = np.array(self.geometry.in_bohr())
        for number, site in enumerate(self.sites, 1):
            place = site.exact_weights() @ places[np.array(site.atoms) - 1]
            if np.linalg.norm(places - place, axis=1).min() < 1e-3:
                raise InputError(f"sites[{number}] lies on an atom or on another site")
            places = np.vstack((places, place))
        return self

    @model_validator(mode="after")
    def _exceptions_fit(self) -> Self:
        count = len(self.site_types())
        for (low, high), times in Counter(tuple(sorted(x.atoms)) for x in self.exceptions).items():
            if not 1 <= low < high <= count:
                raise InputError(
                    f"exceptions: {[low, high]} must name different sites, numbered from 1 to "
                    f"{count}"
                )
            if times > 1:
                raise InputError(f"exceptions: {[low, high]} is listed more than once")
        return self

    def sites_apart(self) -> np.ndarray:
        """Returns `bonds_apart` for all sites. A virtual site counts as its first atom."""
        owners = [*range(len(self.atoms)), *(site.atoms[0] - 1 for site in self.sites)]
        return self.bonds_apart()[np.ix_(owners, owners)].astype(int)

    def bonds_apart(self) -> np.ndarray:
        """Returns the number of bonds on the shortest path between two atoms, `[atom, atom]`."""
        bonded = np.zeros((len(self.atoms), len(self.atoms)))
        for i, j, *_ in self.bonds:
            bonded[int(i) - 1, int(j) - 1] = 1
        return shortest_path(bonded, directed=False, unweighted=True)

    def site_types(self) -> list[str]:
        """Returns the types of the atoms, followed by those of the virtual sites."""
        return [*self.atoms, *(site.type for site in self.sites)]
