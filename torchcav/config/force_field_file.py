"""The schema of a force-field file, and the modules that it describes."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
import torch
from pydantic import Field, create_model, model_validator

from torchcav.config.force_field_terms import Entry, Pair, entry_schema
from torchcav.config.rounding import EXACT, charge_rounding, meant_charge, neutralized
from torchcav.config.schema import Section, check_format, parse_toml, validate
from torchcav.config.species import Molecule, SiteType, Terms, Three
from torchcav.config.values import Length
from torchcav.dynamics.backend import Backend
from torchcav.errors import InputError, suggestion
from torchcav.molecules.bonded import BONDED_FORMS, Angles, BondedTerm, Bonds, Dihedrals
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.force_field import ForceField
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.molecules.sites import VirtualSites
from torchcav.molecules.topology import Species, Topology, VirtualSite
from torchcav.parameters import frozen

FORCE_FIELD_FORMAT = 1

Shares = Annotated[list[Annotated[float, Field(ge=0, le=1)]], Three]


class WithinMolecules(Section):
    """The shares that count for atoms one, two and three bonds apart. Others count in full."""

    lennard_jones: Shares
    coulomb: Shares


class ForceFieldFile(Section):
    """A checked force-field file. `parse` and `of` add a field for every bonded table."""

    format: Literal[1]
    description: str = ""
    cutoff: Length
    types: dict[str, SiteType]
    species: Annotated[dict[str, Molecule], Field(min_length=1)]
    pairs: list[Pair]
    within_molecules: WithinMolecules | None = None

    @staticmethod
    def parse(text: str, origin: str) -> "ForceFieldFile":
        data = parse_toml(text, origin)
        check_format(data.get("format"), FORCE_FIELD_FORMAT, origin)
        return ForceFieldFile.of(data, origin)

    @staticmethod
    def of(data: dict[str, Any], origin: str) -> "ForceFieldFile":
        forms: Any = tuple(BONDED_FORMS.values())
        return validate(_schema(forms), data, origin)

    def entries(self, form: type[BondedTerm]) -> dict[int, Any]:
        """Returns the entries that have a style of this form, by their place in its table."""
        return {n: x for n, x in enumerate(getattr(self, form.TABLE)) if x.style in form.STYLES}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        entries: list[Entry] = [entry for table in _tables() for entry in getattr(self, table)]
        if len({pair.style for pair in self.pairs}) > 1:
            raise InputError("all [[pairs]] must have the same style")
        used = [m.site_types() for m in self.species.values()] + [e.types or [] for e in entries]
        for name in itertools.chain(*used):
            if name not in self.types:
                raise InputError(f"'{name}' is not in [types]. {suggestion(name, self.types)}")
        for name in itertools.chain(*(pair.types or [] for pair in self.pairs)):
            if not self.types[name].lennard_jones:
                raise InputError(f"[[pairs]] names '{name}', which has lennard_jones = false")
        self._pair_kinds()
        for name, molecule in self.species.items():
            self._species(name)
            if (net := self.charge(name, dipole=True)) and not self.charge(name):
                raise InputError(
                    f"the dipole charges of species.{name} do not add up to zero, "
                    f"but to {net:.3g} e"
                )
            for number, kind in enumerate(molecule.site_types()):
                if (self.types[kind].mass is None) != (number >= len(molecule.atoms)):
                    raise InputError(
                        f"species.{name} misuses '{kind}': the type of an atom has an element "
                        "and a mass, and that of a virtual site has neither"
                    )
        return self

    @cached_property
    def _numbers(self) -> dict[tuple[str, object], list[int]]:
        """The entries of each table, by name or by types in either order."""
        found = defaultdict(list)
        for table in _tables():
            for number, entry in enumerate(getattr(self, table)):
                found[table, entry.name or _either_way(entry.types)].append(number)
        return dict(found)

    def _entry(self, table: str, key: Sequence[str]) -> int:
        """The one entry with this name, or with these types."""
        found = self._numbers.get((table, key if isinstance(key, str) else _either_way(key)), [])
        if len(found) != 1:
            shown = repr(key) if isinstance(key, str) else list(key)
            raise InputError(f"[[{table}]] needs one entry for {shown}, but has {len(found)}")
        return found[0]

    def _pair_kinds(self) -> list[list[int]]:
        def kind(a: str, b: str) -> int:
            both = self.types[a].lennard_jones and self.types[b].lennard_jones
            return self._entry("pairs", (a, b)) if both else -1

        return [[kind(a, b) for b in self.types] for a in self.types]

    @cached_property
    def _charges(self) -> tuple[dict[str, float], dict[str, float]]:
        """By type and free of rounding: those that interact, and those that give the dipole."""
        counters = [Counter(molecule.site_types()) for molecule in self.species.values()]
        members = np.array([[counter[name] for name in self.types] for counter in counters])
        kinds = self.types.values()
        own = neutralized([kind.charge for kind in kinds], members)
        given = [
            q if kind.dipole_charge is None else kind.dipole_charge
            for kind, q in zip(kinds, own, strict=True)
        ]
        dipole = neutralized(given, members[np.abs(members @ own) <= EXACT])
        first, second = (dict(zip(self.types, x.tolist(), strict=True)) for x in (own, dipole))
        return first, second

    def charge(self, species: str, dipole: bool = False) -> float:
        """The net charge of one molecule in e: exactly 0 unless it is an ion."""
        charge = sum(self._charges[dipole][kind] for kind in self.species[species].site_types())
        return charge if abs(charge) > EXACT else 0.0

    def adjustments(self, counts: Mapping[str, int]) -> list[str]:
        """A sentence on each number that is taken to be rounded, for a box of these molecules."""
        found = [
            f"angles[{n + 1}].theta0 = {angle.theta0.text!r} is taken for a rounded 180 degrees."
            for n, angle in self.entries(Angles).items()
            if angle.theta0 > math.pi + EXACT
        ]
        for key, used in zip(("charge", "dipole_charge"), self._charges, strict=True):
            changes = [
                f"{name} from {given.text} to {given.in_same_unit(used[name], 8)}"
                for name, kind in self.types.items()
                if (given := getattr(kind, key)) is not None and abs(given - used[name]) > 1e-12
            ]
            if changes:
                found.append(
                    "rounding leaves a net charge on a molecule, whose dipole would depend on the "
                    f"origin. So the {key} is changed for {', '.join(changes)}."
                )
        found += [
            f"the weights of species.{name}.sites[{number}] add up to {sum(site.weights):.10g}, "
            "so they are divided by that."
            for name in counts
            for number, site in enumerate(self.species[name].sites, 1)
            if site.exact_weights() != site.weights
        ]
        if net := self._box_charge(counts):
            found.append(
                f"the rounded charges of the ions leave {net:.3g} e in each box. A uniform "
                "background cancels it, as in LAMMPS."
            )
        return found

    def _box_charge(self, counts: Mapping[str, int]) -> float:
        net = sum(number * self.charge(name) for name, number in counts.items())
        return net if abs(net) > EXACT * sum(counts.values()) else 0.0

    def site_weights(self) -> list[float]:
        """The weights of all virtual sites, in the file's order."""
        return [w for m in self.species.values() for site in m.sites for w in site.exact_weights()]

    def _species(self, name: str) -> Species:
        molecule, index = self.species[name], list(self.types).index

        def typed(form: type[BondedTerm]) -> list[tuple[int, ...]]:
            rows, table, size = [], form.TABLE, form.ATOMS
            own = {number: place for place, number in enumerate(self.entries(form))}
            for term in getattr(molecule, table):
                atoms = [atom - 1 for atom in term[:size]]
                types = [molecule.atoms[atom] for atom in atoms]
                number = self._entry(table, term[size] if len(term) > size else types)
                turned = getattr(self, table)[number].types not in (None, types)
                rows += (
                    [(*(atoms[::-1] if turned else atoms), own[number])] if number in own else []
                )
            return rows

        earlier = list(self.species.values())[: list(self.species).index(name)]
        weights = itertools.count(sum(len(site.atoms) for m in earlier for site in m.sites))
        sites = [
            VirtualSite(index(s.type), [a - 1 for a in s.atoms], [next(weights) for _ in s.atoms])
            for s in molecule.sites
        ]
        types, shape = list(map(index, molecule.atoms)), molecule.geometry.in_bohr()
        bonded = {form: typed(form) for form in BONDED_FORMS.values()}
        shares, neutral = self._pair_weights(molecule), not self.charge(name)
        return Species(types, shape, bonded, sites, shares, neutral)

    def _pair_weights(self, molecule: Molecule) -> np.ndarray:
        """[site, site, 2]. A virtual site counts as its first atom."""
        owners = [*range(len(molecule.atoms)), *(site.atoms[0] - 1 for site in molecule.sites)]
        apart = molecule.bonds_apart()[np.ix_(owners, owners)].clip(max=4).astype(int)
        table = np.zeros((5, 2))
        if within := self.within_molecules:
            table[1:] = [*zip(within.lennard_jones, within.coulomb, strict=True), (1, 1)]
        return table[apart]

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
        ions = {
            name: (self.charge(name), len(self.species[name].site_types()))
            for name in count
            if count[name] and self.charge(name)
        }
        meant = sum(count[name] * meant_charge(*ion) for name, ion in ions.items())
        if (net := self._box_charge(count)) and abs(meant) > EXACT * sum(count.values()):
            each = (
                f"each {name} has {charge:.4g} e"
                + f", and rounding explains up to {charge_rounding(sites):.2g} e"
                * (abs(charge) < 0.5)
                for name, (charge, sites) in ions.items()
            )
            raise InputError(
                f"molecules.count gives each box a net charge of {net:.3g} e: {'; '.join(each)}. "
                "A box must be neutral: check the charges, or add counter-ions."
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
        molecule, weights = topology.site_molecule, topology.pair_weights
        return PeriodicPairs(molecule, cell, self.cutoff, precision, weights, sites)

    def build(
        self, topology: Topology, pairs: PeriodicPairs, ewald_error: float, backend: Backend
    ) -> ForceField:
        """The modules for one box. Parameters keep the order of the file's entries."""
        charges = frozen(list(self._charges[0].values()))
        types, kinds = topology.site_types, torch.tensor(self._pair_kinds())
        sizes = [pair.epsilon for pair in self.pairs], [pair.sigma for pair in self.pairs]
        power = 9 if self.pairs and self.pairs[0].style == "9-6" else 12
        terms: dict[str, Any] = {
            form.NAME: form(rows, [entry.values() for entry in self.entries(form).values()])
            for form, rows in topology.bonded.items()
            if self.entries(form) or form in (Bonds, Angles, Dihedrals)  # which are always there
        }
        terms["lennard_jones"] = LennardJones(pairs, types, kinds, *sizes, power)
        terms["coulomb"] = Ewald(pairs, types, charges, ewald_error)
        return ForceField(terms, pairs, backend)

    def dipole(self, topology: Topology, force_field: ForceField) -> PointChargeDipole:
        """It shares the force field's charges, unless a type has a `dipole_charge`."""
        charges = force_field.coulomb.charges
        if any(kind.dipole_charge is not None for kind in self.types.values()):
            charges = frozen(list(self._charges[1].values()))
        counted = topology.neutral[topology.site_molecule]
        return PointChargeDipole(topology.site_types, charges, counted, force_field.pairs.sites)


@cache
def _schema(forms: tuple[type[BondedTerm], ...]) -> type[ForceFieldFile]:
    tables = {form.TABLE: [x for x in forms if x.TABLE == form.TABLE] for form in forms}
    lists: Any = dict.fromkeys(tables, Terms)
    molecule: Any = create_model("Molecule", __base__=Molecule, **lists)
    fields: Any = {"species": Annotated[dict[str, molecule], Field(min_length=1)]}
    for table, own in tables.items():
        entry: Any = entry_schema(own)
        fields[table] = list[entry], Field(default_factory=list)
    return create_model("ForceFieldFile", __base__=ForceFieldFile, **fields)


def _tables() -> list[str]:
    return [*dict.fromkeys(form.TABLE for form in BONDED_FORMS.values()), "pairs"]


def _either_way(types: Sequence[str]) -> tuple[str, ...]:
    return min(tuple(types), tuple(types)[::-1])
