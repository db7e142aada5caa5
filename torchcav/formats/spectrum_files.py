"""Reads measured transmission spectra, and tables of the optical constants n and k."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from torchcav.errors import InputError
from torchcav.formats.jcamp import is_jcamp, read_jcamp
from torchcav.formats.tables import Table, instrument_text, plain_title, read_tables
from torchcav.formats.text import Place
from torchcav.parameters import Doubles
from torchcav.units import ELECTRONVOLT, WAVENUMBER

Curve = tuple[Doubles, Doubles]  # rising frequencies in cm⁻¹, and a value at each

# Each unit of a spectral axis, as a pattern for titles, with a and b of: wavenumber = a xᵇ.
_AXES = (
    (r"cm ?\^? ?[({]?-1|\bcm 1\b|/ ?cm\b|\bfrequency cm$|^wave ?numbers?$", 1.0, 1),
    (r"\bum\b|micromet|micron|^wl$", 1e4, -1),  # wl is the title that refractiveindex.info writes
    (r"\bnm\b|nanomet", 1e7, -1),
    (r"\bthz\b", 1e12 / 2.99792458e10, 1),
    (r"\bev\b", ELECTRONVOLT / WAVENUMBER, 1),
)
_ABSORBANCE = r"absorbance|^abs\b|^a$|optical density|^od$"
_TRANSMITTANCE = r"transmi|^%? ?t\b"
_CONSTANTS = {
    "n": r"^n$|\(n\)|, n$|^refractive index( n)?$",
    "k": r"^k$|\(k\)|, k$|^extinction coefficient( k)?$",
}
_HIGHEST_FRACTION = 1.5  # Noise and baselines lift a transmittance above 1, but not this far.
_FORMULA_POINTS = 4000


def read_transmittance(path: Path, units: str | None = None) -> Curve:
    """Reads a measured spectrum from CSV or JCAMP-DX, as a transmittance from 0 to 1.

    Args:
        path: the file.
        units: the units of its two columns, as in "cm^-1,%T". They replace the file's own.
    """
    text = instrument_text(path)
    table, *others = [read_jcamp(path, text)] if is_jcamp(text) else read_tables(path, text)
    if others:
        others[0].place.fail("a second table begins here, or text has interrupted the first")
    keys = {row[0].upper(): row[1] for row in table.above if len(row) == 2}  # as JASCO writes them
    titles = table.titles
    if {"XUNITS", "YUNITS"} <= keys.keys():
        titles = [plain_title(keys[name]) for name in ("XUNITS", "YUNITS")]
    if units is not None:
        titles = [plain_title(unit) for unit in units.split(",")]
        if not len(titles) == table.values.shape[1] == 2:
            raise InputError(
                f'units such as "cm^-1,%T" describe two columns, but got {units!r} for the '
                f"{table.values.shape[1]} columns of {path}"
            )
    advice = (
        "Title the columns, or give --measured-units: cm^-1, um or nm, and after a comma T, %T or "
        'absorbance, as in "cm^-1,%T".'
    )
    table = table._replace(titles=titles)
    frequency = _wavenumbers(table, advice)
    column = _column(
        table, f"{_ABSORBANCE}|{_TRANSMITTANCE}", "transmittance or absorbance", advice
    )
    title, values = titles[column], table.values[:, column]
    if re.search(_ABSORBANCE, title):
        if re.search("%|percent|transmi", title) or values.min() < -1:
            table.place.fail(f"{title!r} does not hold an absorbance, −log₁₀ T. {advice}")
        values = 10.0**-values
    elif re.search("%|percent", title):
        values = values / 100
    elif units is None and values.max() > _HIGHEST_FRACTION:
        if np.percentile(values, 95) <= _HIGHEST_FRACTION:
            table.place.fail(
                f"only a few values under {title!r} lie above 1, so they may be peaks in percent, "
                f"or noise on a fraction. {advice}"
            )
        values = values / 100
    if np.percentile(values, 95) > _HIGHEST_FRACTION or not values.max() > 0:
        table.place.fail(f"the values under {title!r} are no transmittance from 0 to 100 %")
    return _curve(table.place, frequency, values)


def read_constants(path: Path) -> tuple[Curve, Curve | None]:
    """Reads n, and k if there is one, from a table or from a YAML file of refractiveindex.info."""
    text = instrument_text(path)
    if re.search(r"(?m)^DATA:", text):
        curves = _yaml_constants(path, text)
    else:
        advice = 'Title the columns as in "wavelength (um), n, k" or "wavenumber (cm^-1), n, k".'
        curves = {}
        for table in read_tables(path, text):
            frequency = _wavenumbers(table, advice)
            names = [k for k, x in _CONSTANTS.items() if any(re.search(x, y) for y in table.titles)]
            if len(names) < min(2, len(table.titles) - 1):
                table.place.fail(f"expected n and k, but the titles are {table.titles}. {advice}")
            if "k" not in names and any(
                re.search(_CONSTANTS["k"], plain_title(x)) for row in table.above[-1:] for x in row
            ):
                table.place.fail("the column of k holds no numbers")
            for name in names:
                if name in curves:
                    table.place.fail(f"a second table of {name} begins here")
                values = table.values[:, _column(table, _CONSTANTS[name], name, advice)]
                curves[name] = _curve(table.place, frequency, values)
    if "n" not in curves:
        raise InputError(f"{path} gives no refractive index n")
    return curves["n"], curves.get("k")


def _column(table: Table, pattern: str, what: str, advice: str) -> int:
    """Returns the one column whose title matches a pattern."""
    found = [n for n, title in enumerate(table.titles) if re.search(pattern, title)]
    if len(found) != 1:
        titles = f"the titles are {table.titles}" if any(table.titles) else "there is no header"
        problem = "several columns give" if found else "no column says that it gives"
        advice = "Keep only the one that you mean." if found else advice
        table.place.fail(f"{problem} the {what}: {titles}. {advice}")
    return found[0]


def _wavenumbers(table: Table, advice: str) -> Doubles:
    """Returns the spectral axis in cm⁻¹. It is the first column whose title names such a unit."""
    for title, values in zip(table.titles, table.values.T, strict=True):
        units = [(a, b) for pattern, a, b in _AXES if re.search(pattern, title)]
        if len(units) > 1 or (units and ("wavelength", "wavenumber")[units[0][1] < 0] in title):
            table.place.fail(f"the title {title!r} contradicts itself. {advice}")
        if units and not re.search("absor|alpha", title):
            if not values.min() > 0:
                table.place.fail(f"the values under {title!r} must be positive")
            return units[0][0] * values ** units[0][1]
    titles = f"the titles are {table.titles}" if any(table.titles) else "there is no header"
    table.place.fail(f"nothing gives the unit of the frequency or wavelength: {titles}. {advice}")


def _curve(place: Place, frequency: Doubles, values: Doubles) -> Curve:
    """Sorts points by frequency, and averages neighbours that rounding has given the same one."""
    unique, position, counts = np.unique(frequency, return_inverse=True, return_counts=True)
    if len(unique) < 2:
        place.fail("a spectrum needs two frequencies or more")
    runs = 1 + np.count_nonzero(np.diff(frequency))
    if runs > 1.1 * len(unique) or len(frequency) >= 2 * len(unique):
        place.fail("the frequencies repeat, so this table holds several spectra. Keep only one.")
    return unique, np.bincount(position, values) / counts


def _yaml_constants(path: Path, text: str) -> dict[str, Curve]:
    curves, place = {}, Place(path, text[: text.index("DATA:")].count("\n") + 1)
    try:
        for entry in yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))["DATA"]:
            kind, which = entry["type"].split()
            if kind == "formula":
                ends = 1e4 / _numbers(place, entry["wavelength_range"])
                frequency = np.geomspace(ends[1], ends[0], _FORMULA_POINTS)
                constants = _numbers(place, entry["coefficients"])
                curves["n"] = frequency, _formula(place, which, constants, 1e4 / frequency)
                continue
            rows = [_numbers(place, row) for row in entry["data"].strip().split("\n")]
            wavelength, *columns = np.array(rows).T
            if not wavelength.min() > 0:
                place.fail("the wavelengths must be positive")
            for name, values in zip(which, columns, strict=True):
                curves[name] = _curve(place, 1e4 / wavelength, values)
    except InputError:
        raise
    except (yaml.YAMLError, AttributeError, LookupError, TypeError, ValueError) as error:
        place.fail(f"DATA is not as refractiveindex.info writes it ({str(error)[:200]})")
    return curves


def _numbers(place: Place, words: Any) -> Doubles:
    return np.array([place.number(word) for word in str(words).split()])


def _formula(place: Place, number: str, constants: Doubles, wavelength: Doubles) -> Doubles:
    """Evaluates a dispersion formula of refractiveindex.info, at wavelengths in µm."""
    x, first, size, shape = wavelength[:, None], constants[0], constants[1::2], constants[2::2]
    if number not in ("1", "2", "3", "5"):
        place.fail(f"formula {number} is not supported. Give the material by name, or as a table.")
    with np.errstate(all="ignore"):  # A material refuses values that are not finite.
        if number in "12":  # Sellmeier's formula
            poles = shape**2 if number == "1" else shape
            return np.sqrt(1 + first + (size * x**2 / (x**2 - poles)).sum(1))
        polynomial = first + (size * x**shape).sum(1)
        return np.sqrt(polynomial) if number == "3" else polynomial
