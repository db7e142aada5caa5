"""Converts LAMMPS's bonded coefficients to the entries of a force-field file, in the same units."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torchcav.formats.text import Place
from torchcav.importing.lammps_system import LammpsSystem, bare
from torchcav.importing.refusals import untranslatable
from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Entry
from torchcav.molecules.bonded import ANGLE_ROUNDING


def _keys(names: str, unit: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), unit)


_SIGNED = {"k": "E", "sign": "", "n": ""}
_QUARTIC = {"theta0": "deg", "k": "E/rad^2", "k3": "E/rad^3", "k4": "E/rad^4"}
_CHARMM = {"k": "E", "n": "", "phase": "deg"}
# For each style of LAMMPS, the style in a force-field file, and the keys and units of the
# coefficients in LAMMPS's order. E is the script's unit of energy, and L is that of length.
_STYLES: dict[str, dict[str, tuple[str, dict[str, str]]]] = {
    "bond": {
        "harmonic": ("harmonic", {"k2": "E/L^2", "r0": "L"}),
        "morse": ("morse", {"depth": "E", "alpha": "L^-1", "r0": "L"}),
        "class2": ("quartic", {"r0": "L", "k2": "E/L^2", "k3": "E/L^3", "k4": "E/L^4"}),
        "gromos": ("gromos", {"k4": "E/L^4", "r0": "L"}),
    },
    "angle": {
        "harmonic": ("harmonic", {"k": "E/rad^2", "theta0": "deg"}),
        "charmm": ("harmonic", {"k": "E/rad^2", "theta0": "deg", "k_ub": "E/L^2", "r_ub": "L"}),
        "class2": ("quartic", _QUARTIC),
        "quartic": ("quartic", _QUARTIC),
        "cosine/squared": ("cosine_squared", {"k_cos": "E", "theta0": "deg"}),
    },
    "dihedral": {
        "opls": ("opls", _keys("k1 k2 k3 k4", "E")),
        "harmonic": ("harmonic", _SIGNED),
        "charmm": ("periodic", _CHARMM | {"weight": ""}),
        "charmmfsw": ("periodic", _CHARMM | {"weight": ""}),
        "fourier": ("periodic", _CHARMM),
        "multi/harmonic": ("polynomial", {}),
        "nharmonic": ("polynomial", {}),
        "class2": (
            "class2",
            {f"{x}{n}": u for n in "123" for x, u in (("k", "E"), ("phi", "deg"))},
        ),
    },
    "improper": {
        "harmonic": ("harmonic_unsigned", {"k2": "E/rad^2", "chi0": "deg"}),
        "cvff": ("cvff", _SIGNED),
        "class2": ("class2", {"k2": "E/rad^2", "chi0": "deg"}),
    },
}
# The cross terms of the styles class2, by the keyword that follows the type.
_CROSS_TERMS: dict[str, dict[str, tuple[str, dict[str, str]]]] = {
    "bond": {},
    "angle": {
        "bb": ("bond_bond", {"m": "E/L^2"} | _keys("r1 r2", "L")),
        "ba": ("bond_angle", _keys("n1 n2", "E/(L*rad)") | _keys("r1 r2", "L")),
    },
    "dihedral": {
        "mbt": ("middle_bond_torsion", _keys("a1 a2 a3", "E/L") | {"r2": "L"}),
        "ebt": ("end_bond_torsion", _keys("b1 b2 b3 c1 c2 c3", "E/L") | _keys("r1 r3", "L")),
        "at": (
            "angle_torsion",
            _keys("d1 d2 d3 e1 e2 e3", "E/rad") | _keys("theta1 theta2", "deg"),
        ),
        "aat": ("angle_angle_torsion", {"m": "E/rad^2"} | _keys("theta1 theta2", "deg")),
        "bb13": ("bond_bond_13", {"m": "E/L^2"} | _keys("r1 r3", "L")),
    },
    "improper": {
        "aa": ("angle_angle", _keys("m1 m2 m3", "E/rad^2") | _keys("theta1 theta2 theta3", "deg"))
    },
}
_MOST_PERIODS = 12


class Bonded(NamedTuple):
    """What the coefficients of one type of bond, angle, dihedral or improper come to.

    Attributes:
        entry: its entry in a force-field file, or None under the styles `zero` and `none`.
        rest: r0 of a bond in the script's unit, or theta0 of an angle in degrees, if it has one.
        urey_bradley: the entry of the spring between the ends of a CHARMM angle.
        weight: the factor on the pair terms between the ends of a CHARMM dihedral.
    """

    entry: Entry | None
    rest: float | None = None
    urey_bradley: Entry | None = None
    weight: float = 0.0


Types = Mapping[tuple[str, int], Bonded]  # by the kind of term, and the number of its type


def bonded(system: LammpsSystem, term: str, kind: int, user: Place) -> Bonded:
    """Converts the coefficients of one type of `term`, for the line `user` that has this type."""
    if (style := system.styles.get(term)) is None or style.name == "none":
        return Bonded(None)
    name, lines = style.name, {}
    for place, words in style.lines(kind):
        marker = next((x for x in words[:2] if x.casefold() in _CROSS_TERMS[term]), "")
        words = [word for word in words if word != marker]
        if style.is_hybrid:
            own, words = bare("".join(words[:1])), words[1:]
            if own == "skip":
                continue
            name = name if marker else own
        lines[marker.casefold()] = place, words
    if name in ("zero", "none"):
        place, words = lines.get("", (user, []))
        return Bonded(None, place.number(words[0]) if words and words[0][0].isdigit() else None)
    if name not in _STYLES[term] and not name.startswith("hybrid"):
        advice = f"They have {', '.join(_STYLES[term])}."
        raise untranslatable(style.place, f"{term}_style {name[:40]}", advice)
    reader = _Line(system, f"{term}_style {name}")
    for marker in ("", *(_CROSS_TERMS[term] if name == "class2" else ())):
        if marker not in lines:
            user.fail(f"no {f'{term}_coeff {marker}'.strip()} is given for type {kind}")
    (place, words), (own, units) = lines[""], _STYLES[term][name]
    if own in ("periodic", "polynomial"):
        return reader.series(place, name, words, units)
    values = reader.numbers(place, words, units)
    if 0 < math.radians(values.get("theta0", 0) - 180) <= ANGLE_ROUNDING:
        system.notes.append(
            f"a theta0 of {values['theta0']:.12g} degrees is taken for a rounded 180."
        )
        values["theta0"] = 180
    if own == "harmonic_unsigned" and values["chi0"] in (0, 180):
        own = "harmonic"
    entry: Entry = {"style": own} | reader.with_units(place, values, units)
    spring = None
    if "sign" in entry and entry["sign"] not in (1, -1):
        place.fail("d must be 1 or -1")
    if entry.get("n", 0) > 6:
        phase = "0 deg" if entry["sign"] == 1 else "180 deg"
        entry = {"style": "periodic", "terms": [{"k": entry["k"], "n": entry["n"], "phase": phase}]}
    if "k_ub" in entry:
        spring = {"style": "harmonic", "r0": entry.pop("r_ub"), "k": entry.pop("k_ub")}
    for marker, (key, units) in _CROSS_TERMS[term].items() if name == "class2" else ():
        place, words = lines[marker]
        numbers = reader.numbers(place, words, units)
        if any(numbers[each] for each, unit in units.items() if unit.startswith("E")):
            entry[key] = reader.with_units(place, numbers, units)
    return Bonded(entry, values.get("r0", values.get("theta0")), spring)


class _Line:
    """Parses the lines of coefficients of one style."""

    def __init__(self, system: LammpsSystem, style: str) -> None:
        self._style = style
        self._units = str.maketrans({"E": system.units.energy, "L": system.units.length})

    def _expect(self, place: Place, words: list[str], count: int) -> None:
        if len(words) != count:
            place.fail(f"{self._style} takes {count} coefficients here, got {len(words)}")

    def numbers(self, place: Place, words: list[str], units: dict[str, str]) -> dict[str, float]:
        self._expect(place, words, len(units))
        return dict(zip(units, map(place.number, words), strict=True))

    def with_units(self, place: Place, values: dict[str, float], units: dict[str, str]) -> Entry:
        """Gives each number its unit. One that has none must be whole."""
        if values.get("n", 0) > _MOST_PERIODS:
            what = f"torsion with more than {_MOST_PERIODS} periods"
            raise untranslatable(place, what, "Check the order of the coefficients.")
        return {
            key: quantity(x, units[key].translate(self._units))
            if units[key]
            else place.whole(f"{x:g}", -(key == "sign"))
            for key, x in values.items()
        }

    def series(self, place: Place, name: str, words: list[str], units: dict[str, str]) -> Bonded:
        """Converts a dihedral that is a sum of cosines, or of powers of a cosine."""
        count = 5 if name == "multi/harmonic" else 1
        if name in ("fourier", "nharmonic"):
            count, words = place.whole("".join(words[:1]), 1, 100), words[1:]
        size = len(units) or 1
        self._expect(place, words, count * size)
        if not units:
            if count > _MOST_PERIODS + 1:
                what = f"power of a cosine above {_MOST_PERIODS}"
                raise untranslatable(place, what, "Fit the torsion with fewer terms.")
            energies = [quantity(place.number(x), "E".translate(self._units)) for x in words]
            return Bonded({"style": "polynomial", "coefficients": energies})
        rows = [self.numbers(place, words[n : n + size], units) for n in range(0, len(words), size)]
        weight = rows[0].pop("weight", 0.0)
        terms = [self.with_units(place, row, units) for row in rows]
        return Bonded({"style": "periodic", "terms": terms}, weight=weight)
