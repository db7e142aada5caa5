"""Reads the numbers and structures of i-PI: XYZ files, PDB files and checkpoints.

All results are in atomic units. In these files, photons are atoms with the label L, which follow
the atoms of all boxes.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcav import units
from torchcav.errors import InputError, errors_at, warn_of_accuracy
from torchcav.formats.text import Place, numbered_lines
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.structures.start import Start, element_of
from torchcav.units import Kind, unit_size

_SPELLINGS = {"inversecm": "cm^-1", "electronvolt": "eV", "dalton": "u", "hertz*rad": "rad/s"}
_SPELLINGS |= {"": "au", "automatic": "au", "electronmass": "au", "thz": "THz", "hz": "Hz"}
_SPELLINGS |= {"atomic": "au", "atomic_unit": "au"}
VELOCITY = Kind("a velocity", "500 m/s", ("bohr*hartree/hbar",))
MOMENTUM = Kind("a momentum", "1 atomic_unit", ())
# A tag in the comment line, such as positions{angstrom}, gives the unit of the three columns.
_TAGS = {
    kind: re.compile(rf"(?i)\b(?:{names})\{{([^}}]*)\}}")
    for kind, names in (
        (units.LENGTH, "positions|x_centroid|position"),
        (VELOCITY, "velocities|v_centroid"),
        (MOMENTUM, "momenta|p_centroid"),
    )
}
_CELL_TAG = re.compile(r"(?i)\bcell\{(?!(?:abcABC|GENH|H)\})([^}]*)\}")
_CELL = re.compile(r"(?i)CELL[({\[](abcABC|GENH|H)[)}\]]:\s*((?:\S+\s+){5,8}\S+)")


@dataclass(frozen=True, eq=False)
class Beads:
    """A structure of i-PI: the ring-polymer beads of all atoms and photons, in atomic units.

    Attributes:
        place: where the structure stands in its file.
        labels: the label of each atom, which is L for a photon.
        positions: `[bead, atom, 3]`.
        cell: the three edge lengths of the cell, or None.
        momenta: `[bead, atom, 3]`, or None.
        masses: `[atom]`, or None if the labels alone decide the masses.
    """

    place: Place
    labels: list[str]
    positions: np.ndarray
    cell: list[float] | None
    momenta: np.ndarray | None = None
    masses: np.ndarray | None = None

    def photons(self) -> int:
        """Returns the number of photons, and checks that they come after all atoms."""
        count = self.labels.count("L")
        if "L" in self.labels[: len(self.labels) - count]:
            self.place.fail("the photons, named L, must come after all atoms")
        return count

    def start(self, atoms: int, modes: int) -> Start:
        """Splits the structure into boxes of `atoms` atoms, and returns it as a start state.

        The photons are kept if there are one or two for each of the `modes` modes.
        """
        real = len(self.labels) - self.photons()
        if real % atoms or not real:
            self.place.fail(f"its {real} atoms do not make whole boxes of {atoms}")
        if self.labels[:real] != self.labels[:atoms] * (real // atoms):
            self.place.fail("all boxes must have the same atoms in the same order")

        def split(values: np.ndarray) -> tuple[Tensor, Tensor | None]:
            matter, photons = torch.from_numpy(values)[None].split([real, self.photons()], dim=2)
            boxes = matter.unflatten(2, (-1, atoms))
            if modes and self.photons() == 2 * modes:  # x of the first half, and y of the second
                return boxes, torch.stack((photons[..., :modes, 0], photons[..., modes:, 1]), -1)
            return boxes, photons[..., :2].contiguous() if self.photons() == modes else None

        positions, photon_q = split(self.positions)
        momenta, photon_p = (None, None) if self.momenta is None else split(self.momenta)
        return Start(self.labels[:atoms], self.cell, positions, momenta, photon_q, photon_p)


def ipi_unit(name: str) -> str:
    """Translates i-PI's name of a unit to torchcav's."""
    name = name.strip().lower()
    return _SPELLINGS.get(name, name)


def size_of(name: str, kind: Kind, place: Place) -> float:
    """Returns the size of one of i-PI's units in atomic units. An error names `place`."""
    if name.casefold() == "ase" and kind in (units.LENGTH, units.MASS):
        name = "angstrom" if kind == units.LENGTH else "u"
    with errors_at(str(place)):
        return unit_size(ipi_unit(name), kind)


def numbers(node: Node, kind: Kind | None = None) -> np.ndarray:
    """Returns the numbers in an XML element, converted from its `units` to atomic units.

    Without a `kind` of quantity, the element must be in atomic units already.
    """
    unit = node.attribute("units")
    if kind is None and ipi_unit(unit) != "au":
        node.place.fail(f"<{node.tag}> must be in atomic units, not {unit}")
    size = size_of(unit, kind, node.place) if kind else 1.0
    return size * np.array([node.place.number(word) for word in node.words()])


def scalar(node: Node, kind: units.Kind | None = None) -> float:
    """Returns the single number in an XML element, in atomic units."""
    values = numbers(node, kind)
    if len(values) != 1:
        node.place.fail(f"<{node.tag}> must hold one number")
    return float(values[0])


def edges_of(values: Sequence[float], place: Place) -> list[float]:
    """Returns the three edge lengths of a cell, and refuses a cell that is not orthorhombic.

    `values` is a flat 3 × 3 matrix, three lengths and three angles in degrees, or three lengths.
    """
    if len(values) not in (3, 6, 9):
        place.fail(f"a cell needs 3, 6 or 9 numbers, got {len(values)}")
    edges = list(map(float, values[::4] if len(values) == 9 else values[:3]))
    off = np.delete(values, [0, 4, 8]) if len(values) == 9 else np.subtract(values[3:], 90)
    if np.abs(off).max(initial=0) > 1e-4:
        place.refuse(
            "a triclinic cell",
            "Boxes are rectangular here, so equilibrate the liquid in such a cell.",
        )
    if min(edges) <= 0:
        place.fail("the edges of the cell must be positive")
    return edges


def is_ipi_file(path: Path) -> bool:
    """Returns whether a file is a PDB file, a checkpoint, or an XYZ file with i-PI's tags."""
    if path.suffix.casefold() in (".pdb", ".chk", ".checkpoint", ".xml") or "RESTART" in path.name:
        return True
    if path.suffix.casefold() != ".xyz":
        return False
    head = " ".join([line for _, line in numbered_lines(path) if line.strip()][:2])
    return bool(_CELL.search(head) or _TAGS[units.LENGTH].search(head))


def read_beads(
    path: Path,
    mode: str = "",
    unit: str = "",
    cell_unit: str = "",
    kind: Kind = units.LENGTH,
    notes: list[str] | None = None,
) -> Beads:
    """Reads one of i-PI's structure files. Its frames become the beads.

    Args:
        path: the file.
        mode: "xyz", "pdb" or "chk". By default the suffix decides.
        unit: the unit that the XML input states for the three columns. It must agree with any that
            the file states.
        cell_unit: the same for the cell.
        kind: the quantity in the three columns. It is returned as `positions`, whatever it is.
        notes: a list that collects the remarks. Without one, they are issued as warnings.
    """
    mode = mode or {".xyz": "xyz", ".pdb": "pdb"}.get(path.suffix.casefold(), "chk")
    if mode == "chk":
        return beads_of(read_xml(path).need("system"))
    lines, note = numbered_lines(path), warn_of_accuracy if notes is None else notes.append
    frames = _xyz(lines, note) if mode == "xyz" else _pdb(lines)
    if not frames:
        raise InputError(f"{path} holds no atoms")
    place, comment, labels, _, _ = frames[0]
    default, sizes, cell = "angstrom" if mode == "pdb" else "", [], frames[-1].cell
    for other, pattern in _TAGS.items():
        if other != kind and (tag := pattern.search(comment)) and not _TAGS[kind].search(comment):
            place.fail(f"the file says {tag[0]}, but each row must hold {kind.name}")
    for pattern, stated, held in ((_TAGS[kind], unit, kind), (_CELL_TAG, cell_unit, units.LENGTH)):
        tag, stated = pattern.search(comment), stated.replace("automatic", "")
        both = [size_of(name, held, place) for name in (tag and tag[1], stated) if name]
        if len(set(both)) > 1:
            place.fail(f"the file says {tag and tag[0]}, but the input says {stated}")
        sizes.append(both[0] if both else size_of(default, held, place))
    for frame in frames:
        if frame.labels != labels:
            frame.place.fail("this frame has other atoms than the first")
    positions = sizes[0] * np.array([frame.positions for frame in frames])
    return Beads(place, labels, positions, cell and [sizes[1] * edge for edge in cell])


def beads_of(system: Node) -> Beads:
    """Returns the structure in the `<system>` element of a checkpoint."""
    node, cell = system.need("beads"), system.need("cell")
    labels = node.need("names").words()
    count = node.place.whole(node.attribute("nbeads", "1"))
    node.ignore("natoms")
    arrays = [numbers(node.need(tag), kind) for tag, kind in (("q", units.LENGTH), ("p", None))]
    masses = numbers(node.need("m"), units.MASS)
    if {len(x) for x in arrays} != {3 * count * len(labels)} or not 0 < len(masses) == len(labels):
        node.place.fail(f"q, p and m do not fit {count} beads of {len(labels)} atoms")
    q, p = (x.reshape(count, -1, 3) for x in arrays)
    edges = edges_of(numbers(cell, units.LENGTH).tolist(), cell.place)
    return Beads(node.place, labels, q, edges, p, masses)


class _Frame(NamedTuple):
    """One frame of an XYZ or PDB file, in the units of the file."""

    place: Place
    comment: str
    labels: list[str]
    positions: list[list[float]]
    cell: list[float] | None


def _xyz(lines: list[tuple[Place, str]], note: Callable[[str], None]) -> list[_Frame]:
    """Parses the frames of an XYZ file. `note` is told of any lines after the last frame."""
    frames: list[_Frame] = []
    filled, start = [(place, line) for place, line in lines if line.strip()], 0
    while start < len(filled):
        place, text = filled[start]
        if frames and not text.strip().isdecimal():
            note(
                f"{place.path.name} goes on after its last frame of {len(frames[-1].labels)} "
                f"atoms. As in i-PI, line {place.line} and all that follow are not read."
            )
            break
        count, (where, comment), cell = place.whole(text), filled[(start + 1) % len(filled)], None
        if where.line > place.line + 1 and not comment.lstrip().startswith("#"):
            comment = ""  # the line of the comment is blank
        start += 1 + bool(comment)
        rows = [(at, line.split()) for at, line in filled[start : start + count]]
        if len(rows) < count:
            place.fail(f"the file ends within this frame of {count} atoms")
        for at, words in rows:
            if len(words) < 4:
                at.fail("expected a label and three coordinates")
        positions = [list(map(at.number, words[1:4])) for at, words in rows]
        if found := _CELL.search(comment):
            form = found[1].casefold()
            values = list(map(where.number, found[2].split()[: 6 if form == "abcabc" else 9]))
            if form == "genh" and len(values) == 9:
                # Rotate everything so that cell vectors at right angles lie along the axes.
                vectors = np.reshape(values, (3, 3))
                axes = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-30)
                values = (vectors @ axes.T).ravel().tolist()
                positions = (positions @ axes.T).tolist()
            cell = edges_of(values, where)
        labels = [words[0].capitalize() for _, words in rows]
        frames.append(_Frame(place, comment, labels, positions, cell))
        start += count
    return frames


def _pdb(lines: list[tuple[Place, str]]) -> list[_Frame]:
    """Parses the frames of a PDB file."""
    frames: list[_Frame] = []
    title, cell, ended = "", None, True
    for place, line in lines:
        record = line[:6].strip().upper()
        if record == "TITLE":
            title = line
        elif record in ("CRYST1", "CRYST"):
            cell = edges_of(list(map(place.number, line[6:].split()[:6])), place)
        elif record in ("ATOM", "HETATM"):
            if "\t" in line:
                place.fail("a PDB file has fixed columns, so it cannot hold tabs")
            if ended:
                frames.append(_Frame(place, title, [], [], cell))
            # i-PI reads the name alone. Other programs write names such as OW beside the element.
            name, element = (line[a:b].strip().capitalize() for a, b in ((12, 16), (76, 78)))
            foreign = element.isalpha() and element_of(name) not in (element, "L")
            frames[-1].labels.append(element if foreign else name)
            frames[-1].positions.append(_coordinates(place, line))
            ended = False
        ended |= record in ("END", "ENDMDL")
    return frames


def _coordinates(place: Place, line: str) -> list[float]:
    """Reads x, y and z from the standard PDB columns, or from i-PI's, which lie one further on."""
    for first in (30, 31):
        fields = [line[n : n + 8] for n in range(first, first + 24, 8)]
        if all(re.fullmatch(units.NUMBER, field.strip()) for field in fields):
            return list(map(place.number, fields))
    return [place.number(line[n : n + 8]) for n in (30, 38, 46)]
