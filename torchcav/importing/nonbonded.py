"""Finds a short way to write the pair terms of an imported system in a force-field file."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, combinations_with_replacement

import networkx as nx

from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Atom, Entry, Special, TypedSystem

MIXING_RULES = "geometric", "arithmetic", "sixthpower"
FULL, EXCLUDED = Special(1, 1), Special(0, 0)
_MOST_WITHOUT_MIXING = 4  # So few types have a table of pairs that is short enough to read.

Pair = tuple[int, int]
Constants = tuple[float, float]


def mixed(rule: str, first: Constants, second: Constants) -> Constants:
    """Returns the epsilon and the sigma that a mixing rule gives for those of two types."""
    (e1, s1), (e2, s2) = first, second
    if rule != "sixthpower":
        return math.sqrt(e1 * e2), math.sqrt(s1 * s2) if rule == "geometric" else (s1 + s2) / 2
    mean = (s1**6 + s2**6) / 2
    return (math.sqrt(e1 * e2) * (s1 * s2) ** 3 / mean if mean else 0.0), mean ** (1 / 6)


def same(first: Constants, second: Constants) -> bool:
    """Returns whether two pairs of epsilon and sigma give the same Lennard-Jones term."""
    close = all(math.isclose(x, y, rel_tol=1e-10) for x, y in zip(first, second, strict=True))
    return close or not (math.prod(first) or math.prod(second))


def types_and_pairs(system: TypedSystem, name_of: Mapping[Atom, str]) -> Entry:
    """Returns the tables `types`, `pairs` and `lennard_jones`. A type of mass 0 is a site's.

    With many types, the mixing rule that fits most pairs replaces their entries.
    """
    values = {
        (a, b): system.lennard_jones(a.kind, b.kind)
        for a, b in combinations_with_replacement([x for x in name_of if x.kind is not None], 2)
    }
    repelling = {atom for pair, (eps, sigma) in values.items() if eps * sigma for atom in pair}
    repelling |= {system.atoms[n] for pair, x in system.special.items() if x.own for n in pair}
    listed = [pair for pair in values if set(pair) <= repelling]
    settings: Entry = {}
    if len(repelling) > _MOST_WITHOUT_MIXING:

        def misfits(rule: str) -> list[tuple[Atom, Atom]]:
            guesses = ((a, b, mixed(rule, values[a, a], values[b, b])) for a, b in listed)
            return [(a, b) for a, b, guess in guesses if not same(guess, values[a, b])]

        rule = min(MIXING_RULES, key=lambda rule: len(misfits(rule)))
        settings, listed = {"mixing": rule, "style": system.pair_style}, misfits(rule)
    types: dict[str, Entry] = {}
    for atom, name in name_of.items():
        own: Entry = {"element": atom.element, "mass": quantity(atom.mass, "u")}
        types[name] = own = (own if atom.mass else {}) | {"charge": quantity(atom.charge, "e")}
        if atom.dipole_charge is not None:
            own["dipole_charge"] = quantity(atom.dipole_charge, "e")
        if atom not in repelling:
            own["lennard_jones"] = False
        elif settings:
            own |= _constants(system, values[atom, atom])
    if system.switch:
        kind, distance = system.switch
        settings |= {"switch": kind, "switch_from": quantity(distance, system.length)}
    pairs = [
        {"types": [name_of[a], name_of[b]], "style": system.pair_style}
        | _constants(system, values[a, b])
        for a, b in listed
    ]
    return ({"lennard_jones": settings} if settings else {}) | {"types": types, "pairs": pairs}


def _constants(system: TypedSystem, values: Constants) -> Entry:
    epsilon, sigma = values
    return {"epsilon": quantity(epsilon, system.energy), "sigma": quantity(sigma, system.length)}


class PairsWithin:
    """The pairs of atoms in one species, with how they interact and how many bonds part them.

    Args:
        owners: for each atom its own number, and then for each virtual site that of its first atom.
        bonds: the bonded atoms.
        special: the pairs that do not interact in full.
    """

    def __init__(
        self, owners: Sequence[int], bonds: Sequence[Sequence[int]], special: Mapping[Pair, Special]
    ) -> None:
        self._owners, self._special = owners, special
        self._near = dict(nx.all_pairs_shortest_path_length(nx.Graph(list(bonds)), 3))

    def __iter__(self) -> Iterator[tuple[Pair, int, Special]]:
        """Yields each two sites, the number of bonds between them up to 4, and their factors."""
        for (i, a), (j, b) in combinations(enumerate(self._owners), 2):
            if a != b:
                found = self._special.get((min(a, b), max(a, b)), FULL)
                found = found if (i, j) == (a, b) else found._replace(own=None)
                yield (i, j), self._near[a].get(b, 4), found


def usual_factors(species: Sequence[PairsWithin]) -> list[Special] | None:
    """Returns the commonest factors of pairs that are 1, 2, 3 and more bonds apart.

    The result is None if no pair within a molecule interacts.
    """
    seen: list[Counter[Special]] = [Counter({EXCLUDED: 0}) for _ in range(4)]
    for pairs in species:
        for _, apart, found in pairs:
            seen[apart - 1][found._replace(own=None)] += 1
    if all(len(counter) == 1 for counter in seen):
        return None
    allowed = ([x for x in counter if max(x[:2]) <= 1] for counter in seen[:3])
    return [*(max(x, key=seen[n].__getitem__) for n, x in enumerate(allowed)), FULL]


def exceptions(system: TypedSystem, pairs: PairsWithin, usual: Sequence[Special]) -> list[Entry]:
    """Returns the `exceptions` of a species: its pairs that do not have the `usual` factors."""
    return [
        {"atoms": [i + 1, j + 1], "lennard_jones": found.lennard_jones, "coulomb": found.coulomb}
        | (_constants(system, found.own) if found.own else {})
        for (i, j), apart, found in pairs
        if found != usual[apart - 1]
    ]
