"""Reads tables of numbers as spectrometers and spreadsheets write them, in any dialect of CSV."""

import codecs
import csv
import re
import statistics
import unicodedata
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcav.errors import InputError
from torchcav.formats.files import decode, read_bytes
from torchcav.formats.text import Place
from torchcav.parameters import Doubles

_DELIMITERS = "\t", ";", ",", "|", " "
_NUMERAL = re.compile(r"[-+]?(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[eEdD][-+]?\d+)?", re.ASCII)
_EITHER_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # a decimal mark, or one for thousands
_GROUPING = re.compile(r"(?<=\d)['’\u00a0\u202f](?=\d{3})")
_UNIT = re.compile(r"[(\[]?(cm\^?-1|1/cm|[un]m|%|-|1|a\.? ?u\.?|)[)\]]?")
_MARKED = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE

Row = tuple[Place, list[str]]


class Table(NamedTuple):
    """An unbroken run of rows of numbers.

    Attributes:
        place: its first row.
        titles: the title of each column, in lower case. They are empty if there is no header.
        values: the numbers, `[row, column]`.
        above: the cells of each line of text above it.
    """

    place: Place
    titles: list[str]
    values: Doubles
    above: list[list[str]]


def instrument_text(path: Path) -> str:
    """Returns a file's text. Instruments write µ and ° in Windows-1252, so that is accepted too."""
    raw = read_bytes(path)
    if not raw.startswith(_MARKED):
        try:
            raw.decode()
        except UnicodeDecodeError:
            raw = raw.decode("cp1252", "replace").encode()
    return decode(raw, path).replace("−", "-").replace("\x1a", "")


def read_tables(path: Path, text: str) -> list[Table]:
    """Returns the tables in the `text` of a file. Each new header begins another one."""
    lines = [(Place(path, n), x) for n, x in enumerate(text.split("\n"), 1) if x.strip()]
    sample = lines[:: max(1, len(lines) // 300)]

    def merit(delimiter: str) -> tuple[int, int]:
        rows = [_cells(line, delimiter) for _, line in sample]
        return sum(map(_is_data, rows)), sum(len(_numerals(cells)) > 1 for cells in rows)

    delimiter = max(_DELIMITERS, key=merit)
    rows = [(place, cells) for place, line in lines if (cells := _cells(line, delimiter))]
    rows = _without_remarks(rows)
    mark = _decimal_mark([row for row in rows if _is_data(row[1])])
    blocks: list[tuple[list[list[str]], list[Row]]] = [([], [])]
    for (place, cells), (_, following) in pairwise([*rows, (Place(path, 0), [])]):
        above, data = blocks[-1]
        under_header = above and len(above[-1]) == len(following) and not _numerals(above[-1])
        first_row = under_header and not data and _is_data(following) and _numerals(cells)
        if _is_data(cells):
            data.append((place, cells))
        elif (data and _NUMERAL.fullmatch(cells[0] or cells[1])) or (
            first_row and not _is_units(cells)
        ):
            count = len(_numerals(data[0][1] if data else following))
            place.fail(f"expected {count} numbers, got {delimiter.join(cells)[:60]!r}")
        elif data:
            blocks.append(([cells], []))
        else:
            above.append(cells)
    tables = [_table(above, data, mark) for above, data in blocks if data]
    if not tables:
        raise InputError(f"{path} holds no rows of two or more numbers")
    return tables


def _cells(line: str, delimiter: str) -> list[str]:
    """Splits a line into trimmed cells, without the empty ones at its end."""
    line = line.lstrip("# ") if line.lstrip("# ")[:1].isalpha() else line  # a header as a comment
    line = _GROUPING.sub("", line)
    if delimiter == " ":  # A unit in brackets belongs to the word before it.
        return [x.strip('"') for x in re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numerals(cells: list[str]) -> tuple[int, ...]:
    """Returns which of the cells are numbers."""
    return tuple(n for n, cell in enumerate(cells) if _NUMERAL.fullmatch(cell))


def _without_remarks(rows: list[Row]) -> list[Row]:
    """Empties the columns of text that stand beside the usual columns of numbers."""
    layouts = [_numerals(cells) for _, cells in rows]
    usual = statistics.mode([layout for layout in layouts if len(layout) > 1] or [None])
    return [
        (
            place,
            [x if n in layout else "" for n, x in enumerate(cells)] if layout == usual else cells,
        )
        for (place, cells), layout in zip(rows, layouts, strict=True)
    ]


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(plain_title(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and all(map(_NUMERAL.fullmatch, filled))


def _decimal_mark(rows: list[Row]) -> str:
    """Tells from all numbers of a file whether its decimal mark is a point or a comma."""
    certain: dict[str, tuple[Place, str]] = {}
    doubtful = None
    for place, cells in rows:
        for cell in cells:
            marks = re.findall("[.,]", cell)
            if _EITHER_MARK.fullmatch(cell):
                doubtful = doubtful or ((place, cell) if "," in cell else None)
            elif marks and marks.count(marks[-1]) == 1:
                certain.setdefault(marks[-1], (place, cell))
    if len(certain) > 1:
        (first, one), (second, other) = certain.values()
        second.fail(f"{other!r} has another decimal mark than {one!r} in line {first.line}")
    if doubtful and not certain:
        doubtful[0].fail(
            f"the comma in {doubtful[1]!r} may be a decimal mark, or may separate thousands. Save "
            "the file with decimal points."
        )
    return next(iter(certain), ".")


def _table(above: list[list[str]], data: list[Row], mark: str) -> Table:
    start, first = data[0]
    filled = [n for n, cell in enumerate(first) if cell]
    other = "," if mark == "." else "."
    grouped = re.compile(rf"[-+]?\d{{1,3}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?")
    values = []
    for place, cells in data:
        if [n for n, cell in enumerate(cells) if cell] != filled:
            place.fail(
                f"this row does not have the {len(filled)} columns of line {start.line}. A cell "
                "may be empty, or commas may serve both as decimal marks and between columns."
            )
        words = (x.replace(other, "") if grouped.fullmatch(x) else x for x in cells if x)
        values.append([place.number(word.replace(mark, ".")) for word in words])
    # A header may have a row of names, and below it a row of units.
    header = above[-1:]
    if len(above) > 1 and _is_units(above[-1]) and len(above[-2]) == len(first):
        header = [above[-2], ["" if unit.strip("()[]") in "-1" else unit for unit in above[-1]]]
    titles = [" ".join(row[n] for row in header if n < len(row)) for n in filled]
    if header and len(header[0]) == 2 and len(first) == 4:
        start.fail(
            "the header has 2 columns and this row has 4, so commas seem to serve both as decimal "
            "marks and between columns. Save the file with decimal points."
        )
    return Table(start, [plain_title(title) for title in titles], np.array(values), above)


def plain_title(title: str) -> str:
    """Puts a title into lower case, with plain digits for superscripts and u for µ."""
    text = unicodedata.normalize("NFKC", title).casefold().replace("−", "-").replace("μ", "u")
    return " ".join(text.replace("_", " ").split())
