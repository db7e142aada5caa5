"""The Lennard-Jones part of a force-field file: its schema, and which constants each pair gets."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from torchcav.config.force_field_terms import Entry
from torchcav.config.schema import Section
from torchcav.config.species import Depth, Diameter, Molecule, SiteType, check_together
from torchcav.config.values import Length
from torchcav.errors import InputError
from torchcav.molecules.lennard_jones import PairConstants

Style = Literal["12-6", "9-6"]


class Pair(Entry):
    """An entry of `[[pairs]]`: the Lennard-Jones constants for two types."""

    ATOMS = 2
    STYLES: ClassVar = {style: dict.fromkeys(("epsilon", "sigma")) for style in ("12-6", "9-6")}

    name: None = None
    style: Style
    epsilon: Depth
    sigma: Diameter
    epsilon_14: Depth | None = None
    sigma_14: Diameter | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        check_together(self, "epsilon_14", "sigma_14")
        return self

    def values(self) -> dict[str, Any]:
        """Returns the constants that every entry has, by key."""
        return {"epsilon": self.epsilon, "sigma": self.sigma}


class LennardJonesSettings(Section):
    """The `[lennard_jones]` table."""

    style: Style | None = None
    mixing: Literal["geometric", "arithmetic", "sixthpower"] | None = None
    switch: Literal["charmm", "quintic", "charmm_force"] | None = None
    switch_from: Length | None = None

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        check_together(self, "switch", "switch_from")
        return self

    def power(self, pairs: Sequence[Pair]) -> int:
        """Returns the exponent of the repulsion, on which this table and all `pairs` must agree."""
        styles = {pair.style for pair in pairs}
        if len(styles) > 1:
            raise InputError("all [[pairs]] must have the same style")
        if self.style and styles - {self.style}:
            raise InputError(
                f"lennard_jones.style is {self.style}, but [[pairs]] have the style {styles.pop()}"
            )
        return 9 if "9-6" in {self.style, *styles} else 12

    def check_switch(self, cutoff: float, power: int) -> None:
        """Refuses a switch that does not fit this cutoff in bohr, or this exponent."""
        if self.switch_from is not None and self.switch_from >= cutoff:
            raise InputError(
                f"lennard_jones.switch_from = {self.switch_from.text!r} must be less than the "
                "cutoff, where the switch ends"
            )
        if self.switch == "charmm_force" and power != 12:
            raise InputError("the switch charmm_force needs the style 12-6. Use charmm or quintic.")


class PairKinds:
    """Numbers the kinds of pairs, as `PairConstants` does, and finds the kind of each pair.

    Attributes:
        constants: ε and σ of all kinds.
        between: the kind for each two types, or −1 if they do not interact, `[type, type]`.
    """

    def __init__(
        self,
        types: Mapping[str, SiteType],
        pairs: Sequence[Pair],
        species: Mapping[str, Molecule],
        rule: str | None,
    ) -> None:
        self._types, self._species, self._rule = types, species, rule
        self._check_types(pairs)
        exceptions = [each for molecule in species.values() for each in molecule.exceptions]
        groups: list[tuple[str, Sequence[Any], str]] = [
            ("{}", pairs, ""),
            ("type_{}", list(types.values()), ""),
            ("{}_14", pairs, "_14"),
            ("type_{}_14", list(types.values()), "_14"),
            ("exception_{}", exceptions, ""),
        ]
        given: dict[str, list[tuple[float, float]]] = {"{}": []}
        self._given: dict[tuple[int, str], int] = {}  # by the id of a table, and its keys' suffix
        for pattern, tables, suffix in groups:
            for table in tables:
                if (epsilon := getattr(table, "epsilon" + suffix)) is not None:
                    sigma = getattr(table, "sigma" + suffix)
                    given.setdefault(pattern, []).append((epsilon, sigma))
                    self._given[id(table), suffix] = len(self._given)
        self._mixed: dict[tuple[int, int], int] = {}
        self._entries: dict[frozenset[str], list[Pair]] = {}
        for pair in pairs:
            self._entries.setdefault(frozenset(pair.types or ()), []).append(pair)
        self.between, self._one_four = (
            np.array([[self._kind(a, b, suffix) for b in types] for a in types])
            for suffix in ("", "_14")
        )
        self.constants = PairConstants(given, list(self._mixed), rule)

    def _check_types(self, pairs: Sequence[Pair]) -> None:
        for name in (name for pair in pairs for name in pair.types or ()):
            if not self._types[name].lennard_jones:
                raise InputError(f"[[pairs]] names '{name}', which has lennard_jones = false")
        for name, kind in self._types.items():
            if kind.epsilon is not None and not self._rule:
                raise InputError(
                    f"types.{name} has epsilon and sigma, which need a mixing rule: add "
                    'mixing = "geometric", "arithmetic" or "sixthpower" to [lennard_jones]'
                )

    def _given_kind(self, table: Pair | SiteType, suffix: str) -> int:
        return self._given.get((id(table), suffix), self._given[id(table), ""])

    def _kind(self, a: str, b: str, suffix: str) -> int:
        """Returns the kind for two types. With the `suffix` _14, it is that of their 1-4 pairs."""
        both = self._types[a], self._types[b]
        if not (both[0].lennard_jones and both[1].lennard_jones):
            return -1
        entries = self._entries.get(frozenset((a, b)), [])
        if len(entries) == 1:
            return self._given_kind(entries[0], suffix)
        problem = f"[[pairs]] needs one entry for {[a, b]}, but has {len(entries)}"
        if entries or not self._rule:
            raise InputError(problem)
        for name in (a, b):
            if self._types[name].epsilon is None:
                raise InputError(f"{problem}, and types.{name} has no epsilon and sigma to mix")
        low, high = sorted(self._given_kind(kind, suffix) for kind in both)
        if low == high:
            return low
        return len(self._given) + self._mixed.setdefault((low, high), len(self._mixed))

    def within(self, species: str) -> np.ndarray:
        """Returns the kinds that replace `between` in a molecule, or else −1, `[site, site]`."""
        molecule, index = self._species[species], list(self._types).index
        types = list(map(index, molecule.site_types()))
        usual, special = (x[np.ix_(types, types)] for x in (self.between, self._one_four))
        kinds = np.where((molecule.sites_apart() == 3) & (special != usual), special, -1)
        for exception in molecule.exceptions:
            if exception.epsilon is not None:
                kinds[exception.indices()] = self._given[id(exception), ""]
        return kinds
