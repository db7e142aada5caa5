import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchcav import InputError, units
from torchcav.units import Quantity

CM = 1 / 219474.63136


@pytest.mark.parametrize(
    ("text", "kind", "expected"),
    [
        *(
            (f"2320 {unit}", units.FREQUENCY, 2320 * CM)
            for unit in ("cm^-1", "cm-1", "cm⁻¹", "1/cm")
        ),
        ("2320/cm", units.FREQUENCY, 2320 * CM),
        ("1 eV", units.FREQUENCY, 1 / 27.211386246),
        ("29.9792458 THz", units.FREQUENCY, 1000 * CM),
        ("1 rad/fs", units.FREQUENCY, 1 / 41.341373335),
        ("0.5fs", units.TIME, 20.6706866676),
        ("1.0D-3 ps", units.TIME, 41.341373335),
        ("0.5 FS", units.TIME, 20.6706866676),
        ("2320 CM-1", units.FREQUENCY, 2320 * CM),
        ("1 ev", units.FREQUENCY, 1 / 27.211386246),
        ("300 k", units.TEMPERATURE, 9.500434690e-4),
        ("25 au", units.LENGTH, 25),
        ("25 Bohr", units.LENGTH, 25),
        *(
            (f"1 {unit}", units.LENGTH, 1 / 0.529177211)
            for unit in ("Å", "\u212b", "A\u030a", "angstrom")
        ),
        ("300 K", units.TEMPERATURE, 9.500434690e-4),
        ("26.85 °C", units.TEMPERATURE, 9.500434690e-4),
        ("627.509474 kcal/mol", units.ENERGY, 1),
        ("627.509474 kcal/(mol*Å^2)", units.energy_per("bohr^2"), 0.529177211**2),
        ("1 hartree/deg^2", units.energy_per("rad^2"), (180 / math.pi) ** 2),
        ("1 g/mol", units.MASS, 1822.888486),
        ("1 g/cm3", units.DENSITY, 1e3 * 5.29177211e-11**3 / 9.1093837e-31),
        ("−0.5 e", units.CHARGE, -0.5),
    ],
)
def test_spellings(text, kind, expected):
    assert Quantity.parse(text, kind) == pytest.approx(expected, rel=1e-7)


def test_a_straight_angle_is_exactly_pi():
    assert Quantity.parse("180 deg", units.ANGLE) == math.pi


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        *((text, units.TIME) for text in (0.5, "0.5", "fs", "0,5 fs", "1 000 fs", "nan fs", "1 K")),
        *(
            (text, units.TIME)
            for text in ("1e999 fs", "2 fs + 1 fs", "1 fs^9^9^9", "1 fs * 2", True)
        ),
        ("1 MEV", units.FREQUENCY),
        ("4.3 um", units.FREQUENCY),
        ("2320 cm", units.FREQUENCY),
        ("1 A", units.LENGTH),
        ("1 AU/m*bohr", units.LENGTH),
        ("0.1 hartree", units.energy_per("rad^2")),
    ],
)
def test_no_unit_is_guessed(text, kind):
    with pytest.raises(InputError):
        Quantity.parse(text, kind)


@given(st.text("0123456789.e-+^*/() fsmcKÅ°⁻¹", max_size=12))
def test_any_text_gives_a_number_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        assert math.isfinite(Quantity.parse(f"1 {text}", units.LENGTH))
