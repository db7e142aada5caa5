"""Reads the positions and the cell from the structure files of AMBER, GROMACS and OpenMM."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.geometry import cellpar_to_cell
from scipy.io import netcdf_file

from torchcav.errors import InputError
from torchcav.formats.files import read_bytes
from torchcav.formats.ipi_files import read_beads
from torchcav.formats.text import Place, numbered_lines
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.structures.start import element_of
from torchcav.units import ANGSTROM

NANOMETRE = 10 * ANGSTROM
_AMBER_SUFFIXES = ".inpcrd", ".rst7", ".rst", ".crd", ".restrt", ".ncrst", ".incrd"
_SMALLEST_CELL = 0.11  # in nm. A PDB file with no cell has one of 1 Å, and a GRO file one of 0.


class Coordinates(NamedTuple):
    """One frame, in nm.

    Attributes:
        positions: `[particle, 3]`.
        cell: `[3, 3]`, whose rows are the edges, or None.
        labels: the element of each particle, if the file names them.
    """

    path: Path
    positions: np.ndarray
    cell: np.ndarray | None
    labels: list[str] | None = None


def read_coordinates(path: Path) -> Coordinates:
    """Reads an AMBER restart as text or NetCDF, a GRO file, a PDB file, or a State of OpenMM."""
    suffix, raw = path.suffix.casefold(), read_bytes(path)
    readers = {".gro": _gro, ".pdb": _pdb, ".xml": _state} | dict.fromkeys(_AMBER_SUFFIXES, _amber)
    if raw.startswith((b"CDF\1", b"CDF\2")):
        found = _netcdf(path, raw)
    elif suffix in readers:
        found = readers[suffix](path)
    else:
        raise InputError(
            f"the ending of {path} does not say what it holds. A structure must end in one of "
            f"{', '.join(readers)}."
        )
    if found.cell is not None and not found.cell.diagonal().min() > _SMALLEST_CELL:
        return found._replace(cell=None)
    return found


def _filled(path: Path) -> list[tuple[Place, str]]:
    """Returns the lines after the title that are not blank. The next holds the number of atoms."""
    lines = numbered_lines(path)
    found = [(place, line.rstrip()) for place, line in lines if line.strip()]
    is_untitled = not lines[0][1].strip() and len(found) > 1 and "." in found[1][1]
    if len(found := found[not is_untitled :]) < 2:
        raise InputError(f"{path} holds no atoms")
    return found


def _amber(path: Path) -> Coordinates:
    """Reads numbers in columns of 12 characters: positions, any velocities, and any cell, in Å."""
    (head, count), *lines = _filled(path)
    atoms, rows = head.whole(count.split()[0]), []
    for place, line in lines:
        words = line.split()
        if any(word.count(".") > 1 for word in words):  # Large numbers fill their columns.
            words = [line[n : n + 12] for n in range(0, len(line), 12)]
        rows.append([place.number(word) for word in words])
    size = math.ceil(atoms / 2)
    positions, rest = [x for row in rows[:size] for x in row], rows[size:]
    if len(positions) != 3 * atoms or len(rest) not in (0, 1, size, size + 1):
        head.fail(f"the {len(rows)} lines that follow are not one frame of {atoms} atoms")
    # With one or two atoms, only the angles tell a cell from the velocities.
    has_cell = len(rest) == size + 1 or (len(rest) == 1 and (size > 1 or max(rest[0]) > 45))
    if has_cell and len(rest[-1]) not in (3, 6):
        lines[-1][0].fail("expected the three edges and the three angles of the cell")
    cell = _cell([*rest[-1], 90, 90, 90][:6], lines[-1][0]) if has_cell else None
    return Coordinates(path, np.reshape(positions, (-1, 3)) / 10, cell)


def _cell(numbers: list[float], place: object) -> np.ndarray | None:
    """Returns the cell in nm that has three edges in Å and three angles in degrees."""
    if not any(numbers[:3]):
        return None
    try:
        return np.array(cellpar_to_cell(numbers)) / 10
    except (AssertionError, ZeroDivisionError, FloatingPointError):
        raise InputError(f"{place}: no cell has the edges and angles {numbers}") from None


def _netcdf(path: Path, raw: bytes) -> Coordinates:
    try:
        with netcdf_file(io.BytesIO(raw), mmap=False) as file:
            data = {name: variable.data for name, variable in file.variables.items()}
    except (ValueError, TypeError, IndexError, KeyError) as error:
        raise InputError(f"{path} is a damaged NetCDF file: {error}") from None
    positions = np.array(data.get("coordinates", ()), float)
    if positions.ndim != 2 or not np.isfinite(positions).all():
        raise InputError(f"{path} is not a restart with one frame. Write one with cpptraj.")
    numbers = [float(x) for key in ("cell_lengths", "cell_angles") for x in data.get(key, ())]
    return Coordinates(path, positions / 10, _cell(numbers, path))


def _gro(path: Path) -> Coordinates:
    """Reads a GRO file, where the distance of two decimal points gives the width of a column."""
    (head, count), *lines = _filled(path)
    atoms, positions = head.whole(count.split()[0]), []
    if len(lines) != atoms + 1:
        head.fail(
            f"the {len(lines)} lines that follow are not one frame of {atoms} atoms and a box"
        )
    for place, line in lines[:-1]:
        points = [n for n, letter in enumerate(line) if letter == "." and n >= 20][:3]
        width = points[1] - points[0] if len(points) == 3 else 0
        if width < 6 or points != [24, 24 + width, 24 + 2 * width] or "\t" in line:
            place.fail("a GRO file has fixed columns, with x, y and z from the 21st character on")
        positions.append([place.number(line[20 + n * width :][:width]) for n in range(3)])
    place, line = lines[-1]
    if len(box := [place.number(word) for word in line.split()]) not in (3, 9):
        place.fail(f"the box needs 3 or 9 numbers, got {len(box)}")
    cell = np.array([*box, *[0.0] * 6])[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)
    return Coordinates(path, np.array(positions), cell)


def _pdb(path: Path) -> Coordinates:
    found = read_beads(path, "pdb")
    if len(found.positions) > 1:
        found.place.fail(f"there are {len(found.positions)} frames, but a start has one")
    cell = np.diag(found.cell) / NANOMETRE if found.cell else None
    return Coordinates(path, found.positions[0] / NANOMETRE, cell, [*map(element_of, found.labels)])


def _state(path: Path) -> Coordinates:
    def vectors(parent: Node) -> np.ndarray:
        rows = [[x.place.number(x.attribute(axis)) for axis in "xyz"] for x in parent.children]
        return np.reshape(rows, (-1, 3))

    root = read_xml(path)
    if root.tag != "state":
        root.place.fail(f"a structure in XML must be a <State> of OpenMM, not a <{root.tag}>")
    if (cell := vectors(box := root.need("periodicboxvectors"))).shape != (3, 3):
        box.place.fail("a cell needs three vectors")
    return Coordinates(path, vectors(root.need("positions")), cell)
