"""Finds the elements of a topology's atoms, and undoes hydrogen mass repartitioning."""

from collections.abc import Mapping, Sequence

import networkx as nx
from ase.data import atomic_masses, atomic_numbers

from torchcav.importing.atoms import element_with

HEAVIEST_HYDROGEN = 5.5  # in u; lithium has 6
_PROTIUM = 1.008
_ISOTOPES = 2.0141, 3.016
_SAME_ISOTOPE = 0.001  # Twice the mass of H is 0.002 u above that of deuterium.


def true_masses(
    masses: Mapping[int, float], labels: Sequence[str], bonds: nx.Graph, notes: list[str]
) -> dict[int, float]:
    """Returns the masses in u, with any mass that was moved to a hydrogen put back on its partner.

    Heavy hydrogens allow a longer time step and leave the structure of a liquid alone, but they
    shift every band. They differ from deuterium in that their partner is too light by as much.
    """
    result, moved, odd = dict(masses), set(), set()
    for centre in bonds:
        ends = (n for n in bonds[centre] if bonds.degree[n] == 1)
        light = [n for n in ends if _PROTIUM + 0.05 < masses[n] < HEAVIEST_HYDROGEN]
        if not light:
            continue
        whole = masses[centre] + sum(masses[n] - _PROTIUM for n in light)
        isotopes = all(min(abs(masses[n] - x) for x in _ISOTOPES) < _SAME_ISOTOPE for n in light)
        before, after, said = element_with(masses[centre]), element_with(whole), labels[centre]
        # Both may be elements: N less 2 u is as heavy as C, and C plus 2 u as heavy as N.
        if said in (before, after) and before != after:
            lacks = said == after
        else:
            lacks = after != "X" and not isotopes
        if lacks and after not in ("H", "He"):
            moved |= {masses[n] for n in light}
            result |= dict.fromkeys(light, _PROTIUM) | {centre: round(whole, 6)}
        elif not isotopes:
            odd |= {masses[n] for n in light}
    if moved:
        notes.append(
            f"hydrogens of {_listed(moved)} u have taken mass from their partners (hydrogen mass "
            f"repartitioning), which would shift every band. They now have {_PROTIUM} u, and the "
            "partners have the rest back."
        )
    if odd:
        notes.append(
            f"hydrogens have a mass of {_listed(odd)} u, which is not exactly that of an isotope. "
            "It is kept, and it sets their bands, so check it in the force-field file."
        )
    return result


def element(mass: float, label: str) -> str:
    """Returns the element of an atom, or "X".

    The `label` may be a guess from a name, such as sodium for a nitrogen called NA. So it only
    counts if the mass in u could be that of an isotope or of a united atom.
    """
    natural = atomic_masses[atomic_numbers.get(label, 0)]
    if label in atomic_numbers and natural - 1.1 < mass < natural + 4.1:
        return label
    return element_with(mass)


def _listed(masses: set[float]) -> str:
    return " or ".join(dict.fromkeys(f"{mass:.5g}" for mass in sorted(masses)))
