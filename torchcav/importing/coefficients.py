"""LAMMPS's coefficients as the entries of a force-field file, in the same units."""

import math
from typing import Any

from torchcav.formats.text import Place
from torchcav.importing.lammps_system import LammpsSystem, Units, style_of
from torchcav.importing.toml_text import quantity
from torchcav.molecules.bonded import ANGLE_ROUNDING

Entry = dict[str, Any]
_REST = {"harmonic": 1, "morse": 2, "class2": 0}  # by style, which coefficient is r0 or theta0


def stored(system: LammpsSystem, place: Place, *key: Any) -> list[float]:
    if key not in system.coefficients:
        what = {"bb": "angle_coeff bb", "ba": "angle_coeff ba", "mass": "mass"}
        types = " ".join(map(str, key[1:]))
        place.fail(f"no {what.get(key[0], f'{key[0]}_coeff')} is given for type {types}")
    return system.coefficients[key][1]


def rest_value(system: LammpsSystem, place: Place, term: str, kind: int) -> float:
    """The r0 of a type of bond in the script's unit, or the theta0 of an angle in degrees."""
    return stored(system, place, term, kind)[_REST[system.styles[term]]]


def bonded_entry(system: LammpsSystem, units: Units, term: str, kind: int, place: Place) -> Entry:
    """For the bond, angle or dihedral of this type that stands at `place`."""
    style, values = style_of(system, term, place), stored(system, place, term, kind)
    if (
        term == "angle"
        and 0 < math.radians((given := values[_REST[style]]) - 180) <= ANGLE_ROUNDING
    ):
        system.notes.append(f"a theta0 of {given:.12g} degrees is taken for a rounded 180.")
        values = [180.0 if n == _REST[style] else value for n, value in enumerate(values)]
    length, energy = units.length, units.energy
    per = {n: f"{energy}/{length if term == 'bond' else 'rad'}^{n}" for n in (2, 3, 4)}

    def entry(given: list[float], **unit_of: str) -> Entry:
        return {
            key: quantity(x, unit) for x, (key, unit) in zip(given, unit_of.items(), strict=True)
        }

    match term, style:
        case "bond", "harmonic":
            return {"style": style} | entry(values[::-1], r0=length, k2=per[2])
        case "bond", "morse":
            return {"style": style} | entry(values, depth=energy, alpha=f"{length}^-1", r0=length)
        case "bond", "class2":
            return {"style": "quartic"} | entry(values, r0=length, k2=per[2], k3=per[3], k4=per[4])
        case "angle", "harmonic":
            return {"style": style} | entry(values[::-1], theta0="deg", k=per[2])
        case "angle", "class2":
            arms, arc = {"r1": length, "r2": length}, f"{energy}/({length}*rad)"
            return {
                "style": "quartic",
                **entry(values, theta0="deg", k=per[2], k3=per[3], k4=per[4]),
                "bond_bond": entry(
                    stored(system, place, "bb", kind), m=f"{energy}/{length}^2", **arms
                ),
                "bond_angle": entry(stored(system, place, "ba", kind), n1=arc, n2=arc, **arms),
            }
        case "dihedral", "opls":
            return {"style": style} | entry(values, **{f"k{n}": energy for n in (1, 2, 3, 4)})
    if values[1] not in (1, -1) or values[2] not in range(7):
        system.coefficients[term, kind][0].fail("d must be 1 or -1, and n a whole number up to 6")
    return {
        "style": style,
        "k": quantity(values[0], energy),
        "sign": int(values[1]),
        "n": int(values[2]),
    }


def pair_values(system: LammpsSystem, first: int, second: int) -> tuple[float, float]:
    """Epsilon and sigma of two atom types, as given or as LAMMPS mixes them."""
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
    """The weight of each hydrogen in the site M."""
    assert system.tip4p
    place, (_, _, bond, angle), distance = system.tip4p
    length, theta0 = (
        rest_value(system, place, "bond", bond),
        rest_value(system, place, "angle", angle),
    )
    height = length * math.cos(math.radians(theta0) / 2)
    if not 0 < distance < height:
        place.fail("the distance to M must lie between 0 and that to the middle of the hydrogens")
    return distance / height / 2
