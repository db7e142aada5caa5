"""The structures that i-PI reads: its XYZ, its PDB and its checkpoints. Results are in bohr.

Photons are atoms named L there, which follow the atoms of all boxes.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchcav import units
from torchcav.errors import InputError, warn_of_accuracy
from torchcav.formats.text import Place, numbered_lines
from torchcav.formats.xml_tree import Node, read_xml
from torchcav.structures.start import Start, element_of
from torchcav.units import Kind, unit_size

_SPELLINGS = {"inversecm": "cm^-1", "electronvolt": "eV", "dalton": "u", "hertz*rad": "rad/s"}
_SPELLINGS |= {"": "au", "automatic": "au", "electronmass": "au", "thz": "THz", "hz": "Hz"}
_SPELLINGS |= {"atomic": "au"}
VELOCITY = Kind("a velocity", "500 m/s", ("bohr*hartree/hbar",))
MOMENTUM = Kind("a momentum", "1 atomic_unit", ())
# By what the three columns hold: the tag of the comment line that gives their unit.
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
    """All atoms and photons.

    Attributes:
        positions, momenta: [bead, atom, 3].
        masses: [atom], or None where the labels alone decide them.
    """

    place: Place
    labels: list[str]
    positions: np.ndarray
    cell: list[float] | None
    momenta: np.ndarray | None = None
    masses: np.ndarray | None = None

    def photons(self) -> int:
        count = self.labels.count("L")
        if "L" in self.labels[: len(self.labels) - count]:
            self.place.fail("the photons, named L, must come after all atoms")
        return count

    def start(self, atoms: int, modes: int) -> Start:
        """As boxes of this many atoms. Photons are kept if there are one or two for each mode."""
        real = len(self.labels) - self.photons()
        if real % atoms or not real:
            self.place.fail(f"its {real} atoms do not make whole boxes of {atoms}")
        if self.labels[:real] != self.labels[:atoms] * (real // atoms):
            self.place.fail("all boxes must have the same atoms in the same order")

        def split(values: np.ndarray) -> tuple[Tensor, Tensor | None]:
            own, light = torch.from_numpy(values)[None].split([real, self.photons()], dim=2)
            boxes = own.unflatten(2, (-1, atoms))
            if modes and self.photons() == 2 * modes:  # x of the first half, and y of the second
                return boxes, torch.stack((light[..., :modes, 0], light[..., modes:, 1]), -1)
            return boxes, light[..., :2].contiguous() if self.photons() == modes else None

        positions, photon_q = split(self.positions)
        momenta, photon_p = (None, None) if self.momenta is None else split(self.momenta)
        return Start(self.labels[:atoms], self.cell, positions, momenta, photon_q, photon_p)


def ipi_unit(name: str) -> str:
    """As we spell it."""
    name = name.strip()
    return _SPELLINGS.get(
        name.casefold(), "au" if name.casefold() == "atomic_unit" else name.lower()
    )


def size_of(name: str, kind: Kind, place: Place) -> float:
    if name.casefold() == "ase" and kind in (units.LENGTH, units.MASS):
        name = "angstrom" if kind == units.LENGTH else "u"
    try:
        return unit_size(ipi_unit(name), kind)
    except InputError as error:
        place.fail(str(error))


def numbers(node: Node, kind: Kind | None = None) -> np.ndarray:
    """An array or one value, in atomic units."""
    unit = node.attribute("units")
    if kind is None and ipi_unit(unit) != "au":
        node.place.fail(f"<{node.tag}> must be in atomic units, not {unit}")
    size = size_of(unit, kind, node.place) if kind else 1.0
    return size * np.array([node.place.number(word) for word in node.words()])


def scalar(node: Node, kind: units.Kind | None = None) -> float:
    values = numbers(node, kind)
    if len(values) != 1:
        node.place.fail(f"<{node.tag}> must hold one number")
    return float(values[0])


def edges_of(values: Sequence[float], place: Place) -> list[float]:
    """From a matrix, from three lengths and three angles in degrees, or from three lengths."""
    if len(values) not in (3, 6, 9):
        place.fail(f"a cell needs 3, 6 or 9 numbers, got {len(values)}")
    edges = list(map(float, values[::4] if len(values) == 9 else values[:3]))
    off = np.delete(values, [0, 4, 8]) if len(values) == 9 else np.subtract(values[3:], 90)
    if np.abs(off).max(initial=0) > 1e-4:
        place.refuse("a triclinic cell")
    if min(edges) <= 0:
        place.fail("the edges of the cell must be positive")
    return edges


def is_ipi_file(path: Path) -> bool:
    """Whether it is a PDB file, a checkpoint, or XYZ with i-PI's tags."""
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
    """`mode` is xyz, pdb or chk. The units are those that an input states beside the file's own.

    Args:
        kind: what the three columns hold. They become `positions` in any case.
        notes: collects what would otherwise be a warning.
    """
    mode = mode or {".xyz": "xyz", ".pdb": "pdb"}.get(path.suffix.casefold(), "chk")
    if mode == "chk":
        return beads_of(read_xml(path).need("system"))
    lines, note = numbered_lines(path), warn_of_accuracy if notes is None else notes.append
    frames = _xyz(lines, note) if mode == "xyz" else _pdb(lines)
    if not frames:
        raise InputError(f"{path} holds no atoms")
    default, (place, comment, labels, *_) = "angstrom" * (mode == "pdb"), frames[0]
    sizes, cell = [], frames[-1][4]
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
        if frame[2] != labels:
            frame[0].fail("this frame has other atoms than the first")
    positions = sizes[0] * np.array([frame[3] for frame in frames])
    return Beads(place, labels, positions, cell and [sizes[1] * edge for edge in cell])


def beads_of(system: Node) -> Beads:
    """The state that a checkpoint's <system> holds."""
    node, cell = system.need("beads"), system.need("cell")
    labels = node.need("names").words()
    count = node.place.whole(node.attribute("nbeads", "1"))
    node.ignore("natoms")
    arrays = [numbers(node.need(tag), kind) for tag, kind in (("q", units.LENGTH), ("p", None))]
    masses = numbers(node.need("m"), units.MASS)
    if {len(x) for x in arrays} != {3 * count * len(labels)} or not 0 < len(masses) == len(labels):
        node.place.fail(f"q, p and m do not fit {count} beads of {len(labels)} atoms")
    q, p = (x.reshape(count, -1, 3) for x in arrays)
    return Beads(
        node.place, labels, q, edges_of([*numbers(cell, units.LENGTH)], cell.place), p, masses
    )


_Frame = tuple[Place, str, list[str], list[list[float]], list[float] | None]


def _xyz(lines: list[tuple[Place, str]], note: Callable[[str], None]) -> list[_Frame]:
    frames: list[_Frame] = []
    filled, start = [(place, line) for place, line in lines if line.strip()], 0
    while start < len(filled):
        place, text = filled[start]
        if frames and not text.strip().isdecimal():
            note(
                f"{place.path.name} goes on after its last frame of {len(frames[-1][2])} atoms. As "
                f"in i-PI, line {place.line} and all that follow are not read."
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
                values, positions = _turned_to_axes(values, positions)
            cell = edges_of(values, where)
        frames.append(
            (place, comment, [words[0].capitalize() for _, words in rows], positions, cell)
        )
        start += count
    return frames


def _turned_to_axes(
    cell: list[float], positions: list[list[float]]
) -> tuple[list[float], list[list[float]]]:
    """Both after the rotation that lays three cell vectors, if at right angles, along the axes."""
    vectors = np.reshape(cell, (3, 3))
    axes = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(min=1e-30)
    return (vectors @ axes.T).ravel().tolist(), (positions @ axes.T).tolist()


def _pdb(lines: list[tuple[Place, str]]) -> list[_Frame]:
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
                frames.append((place, title, [], [], cell))
            # i-PI reads the name alone. Other programs write names such as OW beside the element.
            name, element = (line[a:b].strip().capitalize() for a, b in ((12, 16), (76, 78)))
            foreign = element.isalpha() and element_of(name) not in (element, "L")
            frames[-1][2].append(element if foreign else name)
            frames[-1][3].append(_coordinates(place, line))
            ended = False
        ended |= record in ("END", "ENDMDL")
    return frames


def _coordinates(place: Place, line: str) -> list[float]:
    """In the standard's columns, or one further to the right, where i-PI looks for them."""
    for first in (30, 31):
        fields = [line[n : n + 8] for n in range(first, first + 24, 8)]
        if all(re.fullmatch(units.NUMBER, field.strip()) for field in fields):
            return list(map(place.number, fields))
    return [place.number(line[n : n + 8]) for n in (30, 38, 46)]
