"""Reads one spectrum from a JCAMP-DX file, in plain or in compressed form.

The format is that of McDonald and Wilks, Appl. Spectrosc. 42, 151 (1988).
"""

import re
from pathlib import Path

import numpy as np

from torchcav.errors import InputError
from torchcav.formats.tables import Table, plain_title
from torchcav.formats.text import Place

# In the compressed forms, a letter stands for the sign and the first digit of a value (SQZ), of a
# difference from the value before (DIF), or of a number of repetitions (DUP).
_SQZ = dict(zip("ihgfedcba@ABCDEFGHI", range(-9, 10), strict=True))
_DIF = dict(zip("rqponmlkj%JKLMNOPQR", range(-9, 10), strict=True))
_DUP = dict(zip("STUVWXYZs", range(1, 10), strict=True))
_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_WORD = re.compile(rf"{_PLAIN}(?:[eE][-+]?\d+)?|[^\s,;]")
_COMPRESSED_WORD = re.compile(rf"{_PLAIN}(?:[eE][-+]\d\d)?|[@%A-Za-s]\d*\.?\d*|[^\s,;]")
_MOST_POINTS = 10**7

Lines = list[tuple[Place, str]]


def is_jcamp(text: str) -> bool:
    """Whether a text has the labelled records of JCAMP-DX."""
    return bool(re.search(r"(?im)^\s*##\s*(title|jcamp[- ]?dx)\s*=", text))


def read_jcamp(path: Path, text: str) -> Table:
    """Returns x and y of the spectrum in the `text` of a file. The titles are their units."""
    records = _records(path, text)
    forms = [name for name in ("XYDATA", "XYPOINTS") if name in records]
    if len(forms) != 1:
        raise InputError(f"{path} must hold one spectrum, under ##XYDATA or ##XYPOINTS")
    (start, form), *lines = records[forms[0]]

    def number(label: str, default: float | None = None) -> float:
        if label in records:
            place, word = records[label][0]
            return place.number(word)
        if default is None:
            raise InputError(f"{path} lacks ##{label}, without which its data cannot be read")
        return default

    count, form = round(number("NPOINTS")), re.sub(r"\s", "", form).upper()
    if not 2 <= count <= _MOST_POINTS:
        raise InputError(f"{path}: ##NPOINTS must be from 2 to {_MOST_POINTS}, got {count}")
    if form == "(X++(Y..Y))":
        x, (y, starts) = np.linspace(number("FIRSTX"), number("LASTX"), count), _ordinates(lines)
    elif form in ("(XY..XY)", "(XY)"):
        words = [place.number(word) for place, line in lines for word in _PLAIN_WORD.findall(line)]
        x, y, starts = np.array(words[::2]) * number("XFACTOR", 1.0), words[1::2], []
    else:
        start.fail(f"expected the form (X++(Y..Y)) or (XY..XY), got {form!r}")
    if not len(x) == len(y) == count:
        start.fail(f"##NPOINTS is {count}, but {len(y)} points follow. The file may be cut short.")
    factor = number("XFACTOR", 1.0)
    for place, index, written in starts:  # Some programs write the x of the next point.
        if abs(written * factor - x[index]) > 1.5 * abs(x[1] - x[0]) + abs(factor) / 2:
            place.fail(f"this line begins at x = {written * factor:g}, but {x[index]:g} is due")
    units = [records[name][0][1] if name in records else "" for name in ("XUNITS", "YUNITS")]
    values = np.column_stack((x, np.array(y) * number("YFACTOR", 1.0)))
    return Table(start, [plain_title(unit) for unit in units], values, [])


def _records(path: Path, text: str) -> dict[str, Lines]:
    """Returns the lines of each labelled record, without comments."""
    records: dict[str, Lines] = {}
    current: Lines = []
    for number, whole in enumerate(text.split("\n"), 1):
        place, line = Place(path, number), whole.partition("$$")[0].strip()
        if line.startswith("##"):
            label, _, line = line[2:].partition("=")
            label = re.sub(r"[\s/_-]", "", label).upper()
            if label in ("XYDATA", "XYPOINTS") and label in records:
                place.fail("a second spectrum begins here. Save the one that you mean by itself.")
            # Further blocks, such as a table of peaks, must not replace the spectrum's labels.
            current = [(place, line.strip())]
            if not records.keys() & {"XYDATA", "XYPOINTS"} or label.startswith("XY"):
                records[label] = current
        elif line:
            current.append((place, line))
    return records


def _ordinates(lines: Lines) -> tuple[list[float], list[tuple[Place, int, float]]]:
    """Decodes the form (X++(Y..Y)).

    Returns:
        All y, and for each line its place, the index of its first y, and the x that it gives.
    """
    # E and e are exponents in plain numbers, but digits in compressed ones.
    compressed = any(re.search(r"[@%A-DF-Za-df-s]|(?<![\d.])[eE]", line) for _, line in lines)
    compressed |= any(re.fullmatch(r"[\d.]+(?:[eE]\d+){2,}", line) for _, line in lines)
    values: list[float] = []
    starts, checked = [], False
    for place, line in lines:
        x, *words = (_COMPRESSED_WORD if compressed else _PLAIN_WORD).findall(line) or [line]
        own, ends_in_difference = _line_values(place, words)
        starts.append((place, len(values) - checked, place.number(x)))
        # After a difference, the next line repeats the last value as a check.
        if checked and abs((repeated := own.pop(0)) - values[-1]) > 1e-6:
            closing = not own and not repeated and place == lines[-1][0]  # some programs write 0
            if not closing:
                place.fail(f"the check value {repeated:g} is not the last one, {values[-1]:g}")
        values += own
        checked = ends_in_difference
        if len(values) > _MOST_POINTS:
            place.fail(f"there are more than {_MOST_POINTS} points")
    return values, starts


def _line_values(place: Place, words: list[str]) -> tuple[list[float], bool]:
    """Returns the y of one line, and whether the last was given as a difference."""
    values: list[float] = []
    difference = None
    for word in words:
        first, rest = word[0], word[1:]
        if (first in _DIF or first in _DUP) and not values:
            place.fail(f"a line must begin with a value, got {word!r}")
        if first in _DUP:
            for _ in range(place.whole(f"{_DUP[first]}{rest}", most=_MOST_POINTS) - 1):
                values.append(values[-1] + (difference or 0.0))
        elif first in _DIF:
            difference = place.number(f"{_DIF[first]}{rest}")
            values.append(values[-1] + difference)
        else:
            difference = None
            values.append(place.number(f"{_SQZ[first]}{rest}" if first in _SQZ else word))
    if not values:
        place.fail("this line has an x, but no y")
    return values, difference is not None
