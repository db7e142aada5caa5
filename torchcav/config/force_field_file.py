"""The schema of a force-field file. `force_field_modules` builds the modules that it describes."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache, cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, create_model, model_validator

from torchcav.config.force_field_terms import Entry, entry_schema
from torchcav.config.lennard_jones_file import LennardJonesSettings, Pair, PairKinds
from torchcav.config.rounding import EXACT, charge_rounding, meant_charge, neutralized
from torchcav.config.schema import Section, check_format, parse_toml, validate
from torchcav.config.species import Molecule, SiteType, Terms, Three
from torchcav.config.values import Length
from torchcav.config.without_terms import with_packing_terms
from torchcav.errors import InputError, suggestion
from torchcav.molecules.bonded import BONDED_FORMS, Angles, BondedTerm, CosineAngles

FORCE_FIELD_FORMAT = 1

Shares = Annotated[list[Annotated[float, Field(ge=0, le=1)]], Three]


class WithinMolecules(Section):
    """The factors on the pair terms of atoms that are one, two and three bonds apart.

    Atoms that are further apart interact in full. Without this table, no pairs within a molecule
    interact.
    """

    lennard_jones: Shares
    coulomb: Shares


class ForceFieldFile(Section):
    """A checked force-field file. `parse` and `of` add a field for every bonded table."""

    format: Literal[1]
    description: str = ""
    terms: bool = True  # If not, all that follows the species serves only to pack boxes.
    cutoff: Length
    types: dict[str, SiteType]
    species: Annotated[dict[str, Molecule], Field(min_length=1)]
    pairs: list[Pair] = Field(default_factory=list)
    lennard_jones: LennardJonesSettings = Field(default_factory=LennardJonesSettings)
    within_molecules: WithinMolecules | None = None

    @staticmethod
    def parse(text: str, origin: str) -> "ForceFieldFile":
        """Parses and checks the text of a force-field file. Errors name the `origin`."""
        data = parse_toml(text, origin)
        check_format(data.get("format"), FORCE_FIELD_FORMAT, origin)
        return ForceFieldFile.of(data, origin)

    @staticmethod
    def of(data: dict[str, Any], origin: str) -> "ForceFieldFile":
        """Checks the parsed content of a force-field file. Errors name the `origin`."""
        forms: Any = tuple(BONDED_FORMS.values())
        if data.get("terms") is False:
            data = with_packing_terms(
                data, origin, _schema(forms).model_fields["species"].annotation
            )
        return validate(_schema(forms), data, origin)

    def entries(self, form: type[BondedTerm]) -> dict[int, Any]:
        """Returns the entries that have a style of this form, by their place in its table."""
        return {n: x for n, x in enumerate(getattr(self, form.TABLE)) if x.style in form.STYLES}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        """Checks that all types are defined and fit their use, and that each term has an entry."""
        entries: list[Entry] = [entry for table in _tables() for entry in getattr(self, table)]
        self.lennard_jones.check_switch(self.cutoff, self.lennard_jones.power(self.pairs))
        used = [m.site_types() for m in self.species.values()] + [e.types or [] for e in entries]
        for name in itertools.chain(*used):
            if name not in self.types:
                raise InputError(f"'{name}' is not in [types]. {suggestion(name, self.types)}")
        self.pair_kinds()
        for name, molecule in self.species.items():
            for form in BONDED_FORMS.values():
                self.bonded_terms(molecule, form)
            if (net := self.charge(name, "dipole_charge")) and not self.charge(name):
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
        """The indices of the entries, by table and by name or by `_matched` types."""
        found = defaultdict(list)
        for table in _tables():
            for number, entry in enumerate(getattr(self, table)):
                found[table, entry.name or _matched(table, entry.types)].append(number)
        return dict(found)

    def _entry(self, table: str, key: Sequence[str]) -> int:
        """Returns the index of the one entry of a table that has this name, or these types."""
        found = self._numbers.get(
            (table, key if isinstance(key, str) else _matched(table, key)), []
        )
        if len(found) != 1:
            shown = repr(key) if isinstance(key, str) else list(key)
            backward = (table, tuple(key)[::-1]) in self._numbers and not found
            raise InputError(
                f"[[{table}]] needs one entry for {shown}, but has {len(found)}"
                + ". It has one in the reverse order, but its entries match only forward."
                * backward
            )
        return found[0]

    def bonded_terms(self, molecule: Molecule, form: type[BondedTerm]) -> list[tuple[int, ...]]:
        """Returns the terms of a molecule that have this form.

        Each row holds the atoms, counted from 0 and in the order of the entry's types, and then
        the index of the entry among those of the form.
        """
        rows, table, size = [], form.TABLE, form.ATOMS
        places = {number: place for place, number in enumerate(self.entries(form))}
        for term in getattr(molecule, table):
            atoms = [atom - 1 for atom in term[:size]]
            types = [molecule.atoms[atom] for atom in atoms]
            number = self._entry(table, term[size] if len(term) > size else types)
            if getattr(self, table)[number].types not in (None, types):
                atoms.reverse()
            if number in places:
                rows.append((*atoms, places[number]))
        return rows

    def pair_kinds(self) -> PairKinds:
        """Returns the Lennard-Jones constants, and which of them each pair of sites uses."""
        return PairKinds(self.types, self.pairs, self.species, self.lennard_jones.mixing)

    @cached_property
    def charges(self) -> dict[str, dict[str, float]]:
        """The `charge` and the `dipole_charge` of each type in e, corrected for rounding."""
        counters = [Counter(molecule.site_types()) for molecule in self.species.values()]
        members = np.array([[counter[name] for name in self.types] for counter in counters])
        kinds = self.types.values()
        own = neutralized([kind.charge for kind in kinds], members)
        given = [
            q if kind.dipole_charge is None else kind.dipole_charge
            for kind, q in zip(kinds, own, strict=True)
        ]
        dipole = neutralized(given, members[np.abs(members @ own) <= EXACT])
        both = {"charge": own, "dipole_charge": dipole}
        return {key: dict(zip(self.types, x.tolist(), strict=True)) for key, x in both.items()}

    def charge(self, species: str, key: str = "charge") -> float:
        """Returns the net charge of one molecule in e, which is exactly 0 unless it is an ion."""
        charge = sum(self.charges[key][kind] for kind in self.species[species].site_types())
        return charge if abs(charge) > EXACT else 0.0

    def adjustments(self, counts: Mapping[str, int]) -> list[str]:
        """Returns a sentence on each rounded number that is corrected, for these molecules."""
        found = [
            f"angles[{n + 1}].theta0 = {angle.theta0.text!r} is taken for a rounded 180 degrees."
            for n, angle in (self.entries(Angles) | self.entries(CosineAngles)).items()
            if angle.theta0 > math.pi + EXACT
        ]
        for key, used in self.charges.items():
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

    def counts(self, count: int | Mapping[str, int]) -> dict[str, int]:
        """Returns the number of each species in a box, in the file's order.

        `count` is the value of `molecules.count`. A box with a net charge is refused.
        """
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


@cache
def _schema(forms: tuple[type[BondedTerm], ...]) -> type[ForceFieldFile]:
    """Returns the subclass of `ForceFieldFile` that has the tables of these bonded forms."""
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


def _matched(table: str, types: Sequence[str]) -> tuple[str, ...]:
    """Returns types in the one order that stands for all that an entry of this table matches."""
    forward = any(table == form.TABLE and not form.REVERSIBLE for form in BONDED_FORMS.values())
    return tuple(types) if forward else min(tuple(types), tuple(types)[::-1])
