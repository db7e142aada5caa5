"""Makes rigid bonds and angles flexible, and finds a time step that suits the bonds.

A frozen bond cannot vibrate, so it cannot couple to light. Rigid models often carry force
constants that nobody meant to be used, such as 0 or 100,000, and those must not become a spectrum.
"""

import math
from collections.abc import Iterable
from typing import Any

import networkx as nx

from torchcav import units
from torchcav.errors import InputError
from torchcav.importing.typed_system import Term, TypedSystem
from torchcav.units import ANGSTROM, DALTON, FEMTOSECOND, WAVENUMBER, energy_per, unit_size

# The range of k that counts as usable, in kcal/mol per Å² or rad², where the energy is k x².
# The bond of N2 has about 1650, and the bonds and angles of common force fields lie well inside.
_USABLE = {"bonds": (30.0, 2500.0), "angles": (5.0, 400.0)}
_UNIT = {"bonds": "kcal/mol/Å^2", "angles": "kcal/mol/rad^2"}
_HIGHEST_USABLE, _HIGHEST_REAL = 6000.0, 4400.0  # cm^-1; H2, the fastest of all, has 4400
_STEPS_FS = 2.0, 1.0, 0.5, 0.25, 0.2, 0.1, 0.05
_STEPS_IN_PERIOD = 16  # Velocity Verlet then raises the frequency by at most 0.65 %.
_FEWEST_STEPS_IN_PERIOD = 6
_PER_AREA, _PER_RADIAN = energy_per("bohr^2"), energy_per("rad^2")
_FACTORS = {"k", "k1", "k2", "k3", "k4", "k_cos", "depth", "m", "m1", "m2", "m3", "n1", "n2"}
_FACTORS |= {f"{letter}{n}" for letter in "abcde" for n in (1, 2, 3)} | {"coefficients"}
_MOST_NAMED = 6


def flexible_terms(system: TypedSystem) -> list[Term]:
    """Returns the terms that have an energy, once it is certain that they hold each molecule.

    Every constraint needs a usable force constant, and gives a note. A bond with no energy, which
    some tools add only to exclude a pair, is dropped if other bonds hold the molecule together.
    """
    verdicts = {id(term.entry): term.entry for term in system.terms}
    acting = {key for key, entry in verdicts.items() if has_energy(entry)}
    terms = [term for term in system.terms if id(term.entry) in acting]
    _check_constraints(system)
    joined = nx.utils.UnionFind()
    for term in terms:
        if term.table == "bonds":
            joined.union(*term.atoms)
    for term in system.terms:
        if term.table == "bonds" and joined[term.atoms[0]] != joined[term.atoms[1]]:
            raise InputError(
                f"the bond {_named(system, term)} has no force constant, so nothing holds its "
                f"molecule together. {system.how_to_stiffen}"
            )
    return terms


def timestep_for(system: TypedSystem, step: float) -> float:
    """Returns the time step in fs for an input that has this `step`, with a note on any doubt."""
    bonds = (term for term in system.terms if term.table == "bonds")
    found = ((_wavenumber(system, term), term) for term in bonds)
    fastest, term = max(found, key=lambda pair: pair[0], default=(0.0, None))
    if term and fastest > _HIGHEST_REAL:
        system.notes.append(
            f"no real bond vibrates at {fastest:.0f} cm^-1, as {_named(system, term)} does, so its "
            "force constant is probably the placeholder of a rigid model. Replace it in the "
            "force-field file before you trust the band."
        )
    period = 2 * math.pi / (fastest * WAVENUMBER) / FEMTOSECOND if fastest else math.inf
    suited = next((x for x in _STEPS_FS if x * _STEPS_IN_PERIOD <= period), _STEPS_FS[-1])
    bond = f"the fastest bond, at about {fastest:.0f} cm^-1"
    if step <= suited or not fastest:
        return step
    if system.constraints or step * _FEWEST_STEPS_IN_PERIOD > period:
        system.notes.append(
            f"the time step is shortened from {step:g} fs to {suited:g} fs, to suit {bond}."
        )
        return suited
    if step * _STEPS_IN_PERIOD > period:
        half_phase = math.pi * step / period
        shift = fastest * (math.asin(half_phase) / half_phase - 1)
        system.notes.append(
            f"the input's time step of {step:g} fs is kept, but it moves the band of {bond}, up "
            f"by about {shift:.0f} cm^-1. For spectra, set dynamics.timestep to {suited:g} fs."
        )
    return step


def has_energy(value: Any, key: str = "") -> bool:
    """Returns whether any factor in an entry, or in one of its values, differs from zero."""
    if isinstance(value, dict):
        return any(has_energy(each, name) for name, each in value.items())
    if isinstance(value, list):
        return any(has_energy(each, key) for each in value)
    return key in _FACTORS and float(value.split()[0]) != 0


def _stiffness(term: Term) -> float:
    """Returns k of a bond or an angle in atomic units, where k x² is its energy near its rest."""
    if term.table == "angles":
        sine = math.sin(term.constant("theta0", units.ANGLE))
        return term.constant("k", _PER_RADIAN) + term.constant("k_cos", units.ENERGY) * sine**2
    if term.entry and term.entry["style"] == "gromos":
        return (
            4 * term.constant("k4", energy_per("bohr^4")) * term.constant("r0", units.LENGTH) ** 2
        )
    morse = term.constant("depth", units.ENERGY) * term.constant("alpha", units.INVERSE_LENGTH) ** 2
    return term.constant("k2", _PER_AREA) + morse


def _wavenumber(system: TypedSystem, bond: Term) -> float:
    """Returns the frequency in cm⁻¹ that a bond would have as a diatomic molecule."""
    inverse_mass = sum(1 / (DALTON * system.atoms[atom].mass) for atom in bond.atoms)
    return math.sqrt(2 * max(_stiffness(bond), 0) * inverse_mass) / WAVENUMBER


def _named(system: TypedSystem, term: Term) -> str:
    return system.shown(term.atoms) + f" of {term.name}" * bool(term.name)


def _listed(texts: Iterable[str]) -> str:
    found = list(texts)
    more = len(found) - _MOST_NAMED
    return "; ".join(found[:_MOST_NAMED]) + f"; and {more} more" * (more > 0)


def _check_constraints(system: TypedSystem) -> None:
    """Refuses constraints that have no usable force constant, and adds a note on the others."""
    if not system.constraints:
        return
    terms = {min(t.atoms, t.atoms[::-1]): t for t in system.terms if t.table in _USABLE}
    kinds: dict[object, Term] = {}
    for atoms, _ in system.constraints:
        table = "bonds" if len(atoms) == 2 else "angles"
        term = terms.get(min(atoms, atoms[::-1])) or Term(table, atoms, None)
        elements = [system.atoms[atom].element for atom in atoms]
        kinds.setdefault((term.name, str(term.entry), *min(elements, elements[::-1])), term)
    kcal, good, bad = unit_size("kcal/mol", units.ENERGY), [], []
    for term in kinds.values():
        is_bond, (least, most) = term.table == "bonds", _USABLE[term.table]
        k = _stiffness(term) / kcal * (ANGSTROM**2 if is_bond else 1)
        wavenumber = _wavenumber(system, term) if is_bond else 0.0
        name, constant = f"the {term.table[:-1]} {_named(system, term)}", f"{k:.5g} "
        constant += _UNIT[term.table] + f", or about {wavenumber:.0f} cm^-1" * is_bond
        if least <= k <= most and wavenumber <= _HIGHEST_USABLE:
            good.append(f"{name}, with {constant}")
        else:
            reason = f"has only a placeholder, of {constant}" if k else "has no force constant"
            bad.append(f"{name} {reason}")
    sources = " and ".join(dict.fromkeys(source for _, source in system.constraints))
    if bad:
        raise InputError(
            f"a rigid bond cannot couple to light, so what {sources} holds must become flexible, "
            f"but {_listed(bad)}. {system.how_to_stiffen}"
        )
    system.notes.append(
        f"a rigid bond cannot couple to light, so what {sources} holds is now flexible: "
        f"{_listed(good)}. The model was made rigid, so check its bands and its density."
    )
