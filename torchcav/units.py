"""Constants that convert to and from Hartree atomic units, which torchcav uses throughout.

Each constant is the size of its unit in atomic units. Multiply by it to get atomic units, and
divide by it to leave them. In a config, a quantity is a text with its unit instead, such as "2320
cm^-1".

Attributes:
    ANGSTROM: 1 Å, in bohr.
    DALTON: 1 u, in electron masses.
    ELECTRONVOLT: 1 eV, in hartree.
    FEMTOSECOND: 1 fs, in ħ/hartree.
    GRAM_PER_CM3: 1 g/cm³, in electron masses per bohr³.
    KELVIN: the thermal energy kT at 1 K, in hartree.
    MICROMETRE: 1 µm, in bohr.
    PICOSECOND: 1 ps, in ħ/hartree.
    SPEED_OF_LIGHT: the speed of light in vacuum, about 137 atomic units.
    WAVENUMBER: the angular frequency of light of 1 cm⁻¹, in hartree/ħ.

Example:
    ```python
    frequency = 2320 * tc.units.WAVENUMBER
    period = 2 * torch.pi / frequency
    print(period / tc.units.FEMTOSECOND)  # 14.4
    ```
"""

import math
import re
import unicodedata
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, Self

from pydantic import PlainSerializer, PlainValidator
from scipy import constants

from torchcav.errors import InputError

__all__ = [
    "ANGSTROM",
    "DALTON",
    "ELECTRONVOLT",
    "FEMTOSECOND",
    "GRAM_PER_CM3",
    "KELVIN",
    "MICROMETRE",
    "PICOSECOND",
    "SPEED_OF_LIGHT",
    "WAVENUMBER",
]

WAVENUMBER: float = 100 / constants.value("hartree-inverse meter relationship")
KELVIN: float = constants.value("kelvin-hartree relationship")
FEMTOSECOND: float = 1e-15 / constants.value("atomic unit of time")
PICOSECOND: float = 1e3 * FEMTOSECOND
ANGSTROM: float = 1e-10 / constants.value("Bohr radius")
MICROMETRE: float = 1e4 * ANGSTROM
SPEED_OF_LIGHT: float = 1 / constants.fine_structure
DALTON: float = constants.atomic_mass / constants.m_e
ELECTRONVOLT: float = constants.value("electron volt-hartree relationship")
GRAM_PER_CM3: float = 1e3 * constants.value("Bohr radius") ** 3 / constants.m_e


@dataclass(frozen=True)
class Kind:
    """A kind of quantity, such as a length.

    Attributes:
        name: what error messages call it.
        example: a value with its unit, for error messages.
        atomic_units: one atomic unit, in Pint's notation, for each dimension that a user may give
            the quantity in. A frequency may be a wavenumber or an energy, for example.
    """

    name: str
    example: str
    atomic_units: tuple[str, ...]


def energy_per(divisor: str) -> Kind:
    """Returns the kind of a force constant, which is an energy per `divisor`, such as "bohr^2"."""
    atomic_units = f"hartree/{divisor}", f"hartree*N_A/{divisor}"
    return Kind("a force constant", f"0.5 hartree/{divisor}", atomic_units)


LENGTH = Kind("a length", "25 bohr", ("bohr",))
TIME = Kind("a time", "0.5 fs", ("hbar/hartree",))
FREQUENCY = Kind(
    "a frequency",
    "2320 cm^-1",
    ("hartree/(planck_constant*c)", "hartree", "hartree/planck_constant", "radian*hartree/hbar"),
)
CHIRP = Kind(
    "a frequency per time",
    "100 cm^-1/ps",
    tuple(f"{unit}*hartree/hbar" for unit in FREQUENCY.atomic_units),
)
FIELD = Kind("an electric field", "0.5 V/nm", ("hartree/(e*bohr)",))
ENERGY = Kind("an energy", "1e-4 hartree", ("hartree", "hartree*N_A", "hartree/boltzmann_constant"))
TEMPERATURE = Kind("a temperature", "300 K", ("hartree/boltzmann_constant",))
DENSITY = Kind("a density", "1.101 g/cm^3", ("m_e/bohr^3",))
PRESSURE = Kind("a pressure", "1 atm", ("hartree/bohr^3",))
MASS = Kind("a mass", "12.0107 u", ("m_e", "m_e*N_A"))
CHARGE = Kind("a charge", "-0.3256 e", ("e",))
INVERSE_LENGTH = Kind("an inverse length", "1.2 bohr^-1", ("1/bohr",))
DIPOLE = Kind("a dipole", "1 e*bohr", ("e*bohr",))
POLARIZABILITY = Kind("a polarizability", "10 bohr^3", ("bohr^3", "e^2*bohr^2/hartree"))
FORCE = Kind("a force", "1 hartree/bohr", ("hartree/bohr", "hartree*N_A/bohr"))
ANGLE = Kind("an angle", "107.4 deg", ("radian",))

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"  # a regular expression
_NUMBER_AND_UNIT = re.compile(rf"({NUMBER})\s*(.*)", re.DOTALL)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+\b)")
# A unit is a product of names with small integer powers. Pint alone would also do arithmetic.
_UNIT = re.compile(r"(?:1?/)?(?:(?:[^\W\d]|°)+(?:\^-?\d{1,2})?[*/ ]*|[()*/ ])++")
_NAMED_UNITS = re.compile(r"(?i)\b(bohr|hartree|angstrom|kelvin|debye)\b")
_CAPITALS = {unit.lower(): unit for unit in ("K", "eV", "THz", "kJ", "Å")}
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴−", "-1234-")


class Quantity(float):
    """A number in atomic units that remembers, in `text`, how the user wrote it."""

    text: str
    kind: Kind

    @classmethod
    def parse(cls, text: object, kind: Kind) -> Self:
        """Reads a number with its unit, such as "2320 cm^-1". A unit is never guessed."""
        if isinstance(text, Quantity):
            text = text.text
        expected = f'expected {kind.name} with its unit, such as "{kind.example}"'
        match = _NUMBER_AND_UNIT.fullmatch(str(text).strip().replace("−", "-"))
        if not isinstance(text, str) or not match or not match[2]:
            raise InputError(f"{expected}, got {text!r}")
        value = _convert(float(e_exponents(match[1])), match[2], kind)
        if value is None:
            raise InputError(f"{expected}, but {match[2]!r} in {text!r} is no such unit")
        if not math.isfinite(value):
            raise InputError(f"{text!r} is too large")
        quantity = cls(value)
        quantity.text, quantity.kind = text.strip(), kind
        return quantity

    def in_same_unit(self, value: float, digits: int = 4) -> str:
        """Formats a `value` in atomic units in the unit that the user wrote this quantity in."""
        unit = _NUMBER_AND_UNIT.findall(self.text.replace("−", "-"))[0][1]
        zero = _convert(0.0, unit, self.kind) or 0.0  # it is not 0 for degrees Celsius
        number = float(f"{(value - zero) / (unit_size(unit, self.kind) - zero):.{digits}g}")
        return f"{number:.12g} {unit}"

    def times(self, factor: float) -> str:
        """Returns the text of this quantity times `factor`, in the unit that the user wrote."""
        return self.scaled_text(self.text, factor)

    @staticmethod
    def scaled_text(text: str, factor: float) -> str:
        """Multiplies the number in a text such as "2 bohr" by `factor`, and keeps the unit."""
        number, unit = _NUMBER_AND_UNIT.findall(text.strip().replace("−", "-"))[0]
        return f"{float(e_exponents(number)) * factor:.12g} {unit}"


def unit_size(unit: object, kind: Kind) -> float:
    """Returns the size of one `unit`, such as "debye", in atomic units."""
    size = _convert(1.0, unit.strip(), kind) if isinstance(unit, str) and unit.strip() else None
    if size is None:
        example = kind.example.partition(" ")[2]
        raise InputError(f'expected the unit of {kind.name}, such as "{example}", got {unit!r}')
    return size


def e_exponents(text: str) -> str:
    """Rewrites Fortran's exponents, as in 1d-3, into Python's, as in 1e-3."""
    return _FORTRAN_EXPONENT.sub("e", text)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _convert_exactly(number: float, unit: str, kind: Kind) -> float | None:
    """Converts to atomic units, or returns None if `unit` as spelled is not of this kind."""
    if unit.casefold() in ("au", "a.u.", "atomic_unit"):  # to Pint, the astronomical unit
        return number
    unit = unicodedata.normalize("NFC", unit).translate(_SUPERSCRIPTS).replace("**", "^")
    unit = re.sub(r"(?i)\bang\b", "angstrom", unit.replace("·", "*"))  # as ASE writes it
    unit = re.sub(r"\bHa\b", "hartree", unit)
    unit = re.sub(r"(?<=[^\W\d])(-?\d)", r"^\1", unit)  # cm-1, cm3
    unit = _NAMED_UNITS.sub(lambda word: word[0].lower(), unit)
    if not _UNIT.fullmatch(unit) or re.search(r"\bau\b", unit):
        return None
    try:
        given = _registry().Quantity(number, "1" + unit if unit[0] == "/" else unit).to_root_units()
    except Exception:  # Pint's parser raises assertion, token, type and its own errors
        return None
    # Root units keep the radian, so that Hz differs from rad/s, and hartree from hartree/rad^2.
    for name in kind.atomic_units:
        atomic = _registry()(name).to_root_units()
        if atomic.units == given.units:
            return float(given.magnitude / atomic.magnitude)
    return None


def _convert(number: float, unit: str, kind: Kind) -> float | None:
    """Converts to atomic units as `_convert_exactly` does, but forgives wrong capitals."""
    usual = re.sub(r"[^\W\d]+", lambda word: _CAPITALS.get(word[0], word[0]), unit.lower())
    value = _convert_exactly(number, unit, kind)
    return _convert_exactly(number, usual, kind) if value is None else value


def parse_quantity(text: object, kind: Kind, sign: str, most: float = math.inf) -> Quantity:
    """Reads a number with its unit, and checks its range.

    Args:
        text: what the user wrote, such as "0.5 fs".
        kind: the kind of quantity that is expected.
        sign: "positive", "zero or positive" or "any".
        most: the upper limit, in atomic units.
    """
    value = Quantity.parse(text, kind)
    if (value < 0 and sign != "any") or (value == 0 and sign == "positive"):
        raise InputError(f"must be {sign}, got {value.text!r}")
    if value > most:
        raise InputError(f"must be at most {value.in_same_unit(most, 6)}, got {value.text!r}")
    return value


@dataclass(frozen=True)
class WithUnit:
    """Marks a key that takes a number with a unit, as in `Annotated[Quantity, WithUnit(TIME)]`.

    The fields are the arguments of `parse_quantity`. The value is written back as the user gave it.
    Give an upper limit as `most`, since an error from `Field(le=...)` would quote it in atomic
    units.
    """

    kind: Kind
    sign: str = "positive"
    most: float = math.inf

    def __get_pydantic_core_schema__(self, _: Any, handler: Any) -> Any:
        read = PlainValidator(lambda text: parse_quantity(text, self.kind, self.sign, self.most))
        return handler(Annotated[Any, read, PlainSerializer(lambda value: value.text)])


def quantity(kind: Kind, sign: str = "positive") -> Any:
    """Returns the type of a key that holds a number with a unit. See `parse_quantity`."""
    return Annotated[Quantity, WithUnit(kind, sign)]
