"""The schema of a force-field file, and the modules that it describes."""

import itertools
from collections.abc import Sequence
from typing import Annotated, Literal, Self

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
from torchcav.molecules.topology import Species, Topology
from torchcav.parameters import frozen
from torchcav.units import Quantity, energy_per

FORCE_FIELD_FORMAT = 1

Length = Annotated[Quantity, WithUnit(units.LENGTH)]
Two, Three = Field(min_length=2, max_length=2), Field(min_length=3, max_length=3)


class AtomType(Section):
    element: Annotated[str, Field(pattern=r"^[A-Z][a-z]?$")]
    mass: Annotated[Quantity, WithUnit(units.MASS)]
    charge: Annotated[Quantity, WithUnit(units.CHARGE, "any")]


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

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.atoms)
        if len(self.geometry.positions) != count:
            raise InputError(f"{count} atoms, but {len(self.geometry.positions)} positions")
        terms = [*self.bonds, *self.angles]
        for term in terms:
            if len(set(term)) < len(term) or not all(1 <= atom <= count for atom in term):
                raise InputError(f"{term} must name different atoms, numbered from 1 to {count}")
            if terms.count(term) + terms.count(term[::-1]) > 1:
                raise InputError(f"{term} is listed twice")
        joined = {1}
        for _ in self.bonds:
            joined.update(*(bond for bond in self.bonds if joined.intersection(bond)))
        if loose := set(range(1, count + 1)) - joined:
            raise InputError(f"no chain of bonds joins atom {min(loose)} to atom 1")
        return self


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
    types: dict[str, AtomType]
    species: Annotated[dict[str, Molecule], Field(min_length=1, max_length=1)]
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
        used = [molecule.atoms for molecule in self.species.values()] + [e.types for e in entries]
        for name in itertools.chain(*used):
            if name not in self.types:
                raise InputError(f"'{name}' is not in [types]. {suggestion(name, self.types)}")
        self._pair_kinds()
        for name, molecule in self.species.items():
            self._species(molecule)
            charge = sum(self.types[atom].charge for atom in molecule.atoms)
            if abs(charge) > 1e-8:
                raise InputError(
                    f"species.{name} has a net charge of {charge:.3g} e. It must be neutral, or "
                    "its dipole would depend on where it is."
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
        return [[self._entry("pairs", (a, b)) for b in self.types] for a in self.types]

    def _species(self, molecule: Molecule) -> Species:
        def typed(table: str) -> list[tuple[int, ...]]:
            terms = [[atom - 1 for atom in term] for term in getattr(molecule, table)]
            return [(*t, self._entry(table, [molecule.atoms[i] for i in t])) for t in terms]

        types = [list(self.types).index(atom) for atom in molecule.atoms]
        return Species(types, molecule.geometry.in_bohr(), typed("bonds"), typed("angles"))

    def molecules(self, count: int) -> list[Species]:
        """The molecules of one box."""
        (molecule,) = self.species.values()
        return [self._species(molecule)] * count

    def build(self, topology: Topology, pairs: PeriodicPairs, ewald_error: float) -> ForceField:
        """The modules for one box. Parameters keep the order of the file's entries."""

        def columns(table: Sequence[Section], *keys: str) -> list[list[float]]:
            return [[getattr(entry, key) for entry in table] for key in keys]

        charges = frozen([kind.charge for kind in self.types.values()])
        kinds = torch.tensor(self._pair_kinds())
        return ForceField(
            QuarticBonds(topology.bonds, *columns(self.bonds, "r0", "k2", "k3", "k4")),
            HarmonicAngles(topology.angles, *columns(self.angles, "theta0", "k")),
            LennardJones(pairs, topology.types, kinds, *columns(self.pairs, "epsilon", "sigma")),
            Ewald(pairs, topology.types, charges, ewald_error),
        )
