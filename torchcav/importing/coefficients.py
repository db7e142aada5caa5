"""Converts LAMMPS's coefficients to the entries of a force-field file, in the same units."""

import math
from typing import Any

from torchcav.formats.text import Place
from torchcav.importing.lammps_system import CROSS_TERMS, STYLES, LammpsSystem
from torchcav.importing.toml_text import quantity
from torchcav.molecules.bonded import ANGLE_ROUNDING

Entry = dict[str, Any]


def stored(system: LammpsSystem, place: Place, *key: Any) -> list[float]:
    """Returns the coefficients with this key. If there are none, the error names `place`."""
    if key not in system.coefficients:
        what = {"bb": "angle_coeff bb", "ba": "angle_coeff ba", "mass": "mass"}
        types = " ".join(map(str, key[1:]))
        place.fail(f"no {what.get(key[0], f'{key[0]}_coeff')} is given for type {types}")
    return system.coefficients[key][1]


def rest_value(system: LammpsSystem, place: Place, term: str, kind: int) -> float:
    """Returns r0 of a bond type in the script's unit, or theta0 of an angle type in degrees."""
    values, keys = stored(system, place, term, kind), list(STYLES[term][system.styles[term]])
    return values[keys.index("r0" if term == "bond" else "theta0")]


def bonded_entry(system: LammpsSystem, term: str, kind: int, place: Place) -> Entry:
    """Returns the force-field entry of a bond, angle or dihedral type that `place` uses."""
    style, values = system.style_of(term, place), stored(system, place, term, kind)
    names = str.maketrans({"E": system.units.energy, "L": system.units.length})

    def with_units(numbers: list[float], unit_of: dict[str, str]) -> Entry:
        pairs = zip(unit_of.items(), numbers, strict=True)
        return {key: quantity(x, unit.translate(names)) for (key, unit), x in pairs}

    entry: Entry = {"style": "quartic" if style == "class2" else style}
    entry |= with_units(values, STYLES[term][style])
    if term == "angle":
        theta0 = rest_value(system, place, term, kind)
        if 0 < math.radians(theta0 - 180) <= ANGLE_ROUNDING:
            system.notes.append(f"a theta0 of {theta0:.12g} degrees is taken for a rounded 180.")
            entry["theta0"] = "180 deg"
    if (term, style) == ("angle", "class2"):
        entry["bond_bond"] = with_units(stored(system, place, "bb", kind), CROSS_TERMS["bb"])
        entry["bond_angle"] = with_units(stored(system, place, "ba", kind), CROSS_TERMS["ba"])
    if (term, style) == ("dihedral", "harmonic"):
        line, (_, sign, n) = system.coefficients[term, kind]
        if sign not in (1, -1) or n not in range(7):
            line.fail("d must be 1 or -1, and n a whole number up to 6")
        entry |= {"sign": int(sign), "n": int(n)}
    return entry


def pair_values(system: LammpsSystem, first: int, second: int) -> tuple[float, float]:
    """Returns the Lennard-Jones epsilon and sigma of two atom types, as given or as mixed."""
    place, (i, j) = system.style_places["pair"], sorted((first, second))
    if i == j or ("pair", i, j) in system.coefficients:
        epsilon, sigma, *cutoff = stored(system, place, "pair", i, j)
        if cutoff and cutoff != [system.cutoff]:
            system.coefficients["pair", i, j][0].refuse("a cutoff for one pair")
        return epsilon, sigma
    (e1, s1), (e2, s2) = pair_values(system, i, i), pair_values(system, j, j)
    rule = "sixthpower" if "class2" in system.styles["pair"] else system.mix
    if rule != "sixthpower":
        return math.sqrt(e1 * e2), math.sqrt(s1 * s2) if rule == "geometric" else (s1 + s2) / 2
    mean = (s1**6 + s2**6) / 2
    return (math.sqrt(e1 * e2) * (s1 * s2) ** 3 / mean if mean else 0.0), mean ** (1 / 6)


def tip4p_share(system: LammpsSystem) -> float:
    """Returns the weight of each hydrogen in the position of TIP4P's virtual site M."""
    assert system.tip4p
    place, (_, _, bond, angle), distance = system.tip4p
    length = rest_value(system, place, "bond", bond)
    theta0 = rest_value(system, place, "angle", angle)
    height = length * math.cos(math.radians(theta0) / 2)
    if not 0 < distance < height:
        place.fail("the distance to M must lie between 0 and that to the middle of the hydrogens")
    return distance / height / 2
