"""The schema of a force-field file, and the modules that it describes."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import numpy as np
import torch
from pydantic import Field, model_validator

from torchcav import units
from torchcav.errors import InputError, suggestion
from torchcav.io.schema import Section, WithUnit, check_format, parse_toml, validate
from torchcav.molecules.bonded import HarmonicAngles, QuarticBonds
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.force_field import ForceField
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.molecules.sites import VirtualSites
from torchcav.molecules.topology import Species, Topology, VirtualSite
from torchcav.parameters import frozen
from torchcav.units import Quantity, energy_per

FORCE_FIELD_FORMAT = 1

_NEUTRAL = 1e-8  # e

Length = Annotated[Quantity, WithUnit(units.LENGTH)]
Two, Three = Field(min_length=2, max_length=2), Field(min_length=3, max_length=3)


class SiteType(Section):
    """The type of an atom or, with no element and no mass, of a virtual site."""

    element: Annotated[str, Field(pattern=r"^[A-Z][a-z]?$")] | None = None
    mass: Annotated[Quantity, WithUnit(units.MASS)] | None = None
    charge: Annotated[Quantity, WithUnit(units.CHARGE, "any")]
    lennard_jones: bool = True

    @model_validator(mode="after")
    def _atom_or_site(self) -> Self:
        if (self.element is None) != (self.mass is None):
            raise InputError(
                "give both element and mass for an atom, or neither for a virtual site"
            )
        return self


class Site(Section):
    type: str
    atoms: Annotated[list[int], Field(min_length=2)]
    weights: list[float]

    @model_validator(mode="after")
    def _mean(self) -> Self:
        if len(self.weights) != len(self.atoms):
            raise InputError(f"{len(self.atoms)} atoms, but {len(self.weights)} weights")
        if abs(sum(self.weights) - 1) > 1e-8:
            raise InputError(f"the weights must add up to 1, but give {sum(self.weights):.10g}")
        return self


class Geometry(Section):
    unit: str
    positions: list[Annotated[list[float], Three]]

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len(set(map(tuple, self.in_bohr()))) < len(self.positions):
            raise InputError("two atoms are in the same place")
        return self

    def in_bohr(self) -> list[list[float]]:
        scale = Quantity.parse(f"1 {self.unit}", units.LENGTH)
        return [[scale * x for x in position] for position in self.positions]


class Molecule(Section):
    atoms: Annotated[list[str], Field(min_length=1)]
    geometry: Geometry
    bonds: list[Annotated[list[int], Two]] = Field(default_factory=list)
    angles: list[Annotated[list[int], Three]] = Field(default_factory=list)
    sites: list[Site] = Field(default_factory=list)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.atoms)
        if len(self.geometry.positions) != count:
            raise InputError(f"{count} atoms, but {len(self.geometry.positions)} positions")
        terms = [*self.bonds, *self.angles]
        for term in (*terms, *(site.atoms for site in self.sites)):
            if len(set(term)) < len(term) or not all(1 <= atom <= count for atom in term):
                raise InputError(f"{term} must name different atoms, numbered from 1 to {count}")
        for term in terms:
            if terms.count(term) + terms.count(term[::-1]) > 1:
                raise InputError(f"{term} is listed twice")
        joined = {1}
        for _ in self.bonds:
            joined.update(*(bond for bond in self.bonds if joined.intersection(bond)))
        if loose := set(range(1, count + 1)) - joined:
            raise InputError(f"no chain of bonds joins atom {min(loose)} to atom 1")
        places = np.array(self.geometry.in_bohr())
        for number, site in enumerate(self.sites, 1):
            place = site.weights @ places[np.array(site.atoms) - 1]
            if np.linalg.norm(places - place, axis=1).min() < 1e-3:
                raise InputError(f"sites[{number}] lies on an atom or on another site")
            places = np.vstack((places, place))
        return self

    def site_types(self) -> list[str]:
        """Of the atoms, then of the virtual sites."""
        return [*self.atoms, *(site.type for site in self.sites)]


class Bond(Section):
    types: Annotated[list[str], Two]
    style: Literal["quartic"]
    r0: Length
    k2: Annotated[Quantity, WithUnit(energy_per("bohr^2"), "any")]
    k3: Annotated[Quantity, WithUnit(energy_per("bohr^3"), "any")]
    k4: Annotated[Quantity, WithUnit(energy_per("bohr^4"), "any")]


class Angle(Section):
    types: Annotated[list[str], Three]
    style: Literal["harmonic"]
    theta0: Annotated[Quantity, WithUnit(units.ANGLE), Field(le=torch.pi)]
    k: Annotated[Quantity, WithUnit(energy_per("rad^2"), "zero or positive")]


class Pair(Section):
    types: Annotated[list[str], Two]
    style: Literal["12-6"]
    epsilon: Annotated[Quantity, WithUnit(units.ENERGY, "zero or positive")]
    sigma: Annotated[Quantity, WithUnit(units.LENGTH, "zero or positive")]


class ForceFieldFile(Section):
    format: Literal[1]
    description: str = ""
    cutoff: Length
    types: dict[str, SiteType]
    species: Annotated[dict[str, Molecule], Field(min_length=1)]
    bonds: list[Bond] = Field(default_factory=list)
    angles: list[Angle] = Field(default_factory=list)
    pairs: list[Pair]

    @classmethod
    def parse(cls, text: str, origin: str) -> Self:
        data = parse_toml(text, origin)
        check_format(data.get("format"), FORCE_FIELD_FORMAT, origin)
        return validate(cls, data, origin)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        entries: list[Bond | Angle | Pair] = [*self.bonds, *self.angles, *self.pairs]
        used = [m.site_types() for m in self.species.values()] + [e.types for e in entries]
        for name in itertools.chain(*used):
            if name not in self.types:
                raise InputError(f"'{name}' is not in [types]. {suggestion(name, self.types)}")
        for name in itertools.chain(*(pair.types for pair in self.pairs)):
            if not self.types[name].lennard_jones:
                raise InputError(f"[[pairs]] names '{name}', which has lennard_jones = false")
        self._pair_kinds()
        for name, molecule in self.species.items():
            self._species(name)
            for number, kind in enumerate(molecule.site_types()):
                if (self.types[kind].mass is None) != (number >= len(molecule.atoms)):
                    raise InputError(
                        f"species.{name} misuses '{kind}': the type of an atom has an element "
                        "and a mass, and that of a virtual site has neither"
                    )
        return self

    def _entry(self, table: str, types: Sequence[str]) -> int:
        """The one entry of [[bonds]], [[angles]] or [[pairs]] for these types, in either order."""
        orders = list(types), list(types)[::-1]
        found = [n for n, entry in enumerate(getattr(self, table)) if entry.types in orders]
        if len(found) != 1:
            raise InputError(f"[[{table}]] needs one entry for {orders[0]}, but has {len(found)}")
        return found[0]

    def _pair_kinds(self) -> list[list[int]]:
        def kind(a: str, b: str) -> int:
            both = self.types[a].lennard_jones and self.types[b].lennard_jones
            return self._entry("pairs", (a, b)) if both else -1

        return [[kind(a, b) for b in self.types] for a in self.types]

    def charge(self, species: str) -> float:
        """The net charge of one molecule in e: exactly 0 unless it is an ion."""
        charge = sum(self.types[kind].charge for kind in self.species[species].site_types())
        return charge if abs(charge) > _NEUTRAL else 0.0

    def site_weights(self) -> list[float]:
        """The weights of all virtual sites, in the file's order."""
        return [w for m in self.species.values() for site in m.sites for w in site.weights]

    def _species(self, name: str) -> Species:
        molecule, index = self.species[name], list(self.types).index

        def typed(table: str) -> list[tuple[int, ...]]:
            terms = [[atom - 1 for atom in term] for term in getattr(molecule, table)]
            return [(*t, self._entry(table, [molecule.atoms[i] for i in t])) for t in terms]

        earlier = list(self.species.values())[: list(self.species).index(name)]
        weights = itertools.count(sum(len(site.atoms) for m in earlier for site in m.sites))
        sites = [
            VirtualSite(index(s.type), [a - 1 for a in s.atoms], [next(weights) for _ in s.atoms])
            for s in molecule.sites
        ]
        types, shape = list(map(index, molecule.atoms)), molecule.geometry.in_bohr()
        return Species(types, shape, typed("bonds"), typed("angles"), sites, not self.charge(name))

    def counts(self, count: int | Mapping[str, int]) -> dict[str, int]:
        """The species that `molecules.count` puts in a box, in the file's order."""
        if isinstance(count, int):
            if len(self.species) > 1:
                example = ", ".join(f"{name} = 1" for name in self.species)
                raise InputError(
                    f"molecules.count: the force field has several species, so count each, as in "
                    f"{{ {example} }}"
                )
            count = dict.fromkeys(self.species, count)
        for name in count:
            if name not in self.species:
                raise InputError(
                    f"molecules.count: the force field has no species '{name}'. "
                    + suggestion(name, self.species)
                )
        net = sum(number * self.charge(name) for name, number in count.items())
        if abs(net) > _NEUTRAL * sum(count.values()):
            raise InputError(
                f"molecules.count gives each box a net charge of {net:.3g} e. It must be neutral: "
                "check the charges, or add counter-ions."
            )
        return {name: count[name] for name in self.species if count.get(name)}

    def topology(self, counts: Mapping[str, int]) -> Topology:
        """Of one box with these numbers of molecules."""
        kinds = ([self._species(name)] * number for name, number in counts.items())
        return Topology.of(list(itertools.chain(*kinds)))

    def periodic_pairs(
        self, topology: Topology, cell: tuple[float, ...], precision: torch.dtype
    ) -> PeriodicPairs:
        sites = None
        if len(topology.site_types) > len(topology.types):
            sites = VirtualSites(topology.site_terms, self.site_weights())
        return PeriodicPairs(topology.site_molecule, cell, self.cutoff, precision, sites)

    def build(self, topology: Topology, pairs: PeriodicPairs, ewald_error: float) -> ForceField:
        """The modules for one box. Parameters keep the order of the file's entries."""

        def columns(table: Sequence[Section], *keys: str) -> list[list[float]]:
            return [[getattr(entry, key) for entry in table] for key in keys]

        charges = frozen([kind.charge for kind in self.types.values()])
        types, kinds = topology.site_types, torch.tensor(self._pair_kinds())
        return ForceField(
            QuarticBonds(topology.bonds, *columns(self.bonds, "r0", "k2", "k3", "k4")),
            HarmonicAngles(topology.angles, *columns(self.angles, "theta0", "k")),
            LennardJones(pairs, types, kinds, *columns(self.pairs, "epsilon", "sigma")),
            Ewald(pairs, types, charges, ewald_error),
        )
