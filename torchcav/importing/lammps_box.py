"""Obeys the commands of LAMMPS that make the box and its atoms, and those that select atoms."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, product
from typing import NoReturn

import numpy as np

from torchcav.config.assembly import MOST_ATOMS
from torchcav.errors import InputError
from torchcav.formats.text import Place
from torchcav.importing.lammps_data import KINDS, DataFile, Term, read_data, read_template
from torchcav.importing.lammps_script import Command
from torchcav.importing.lammps_system import LammpsSystem

_FCC = [(0, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
_BASES = {"none": [], "sc": _FCC[:1], "bcc": [_FCC[0], (0.5, 0.5, 0.5)], "fcc": _FCC}
_RELATIONS: dict[str, Callable[[int, int], bool]] = {"<": operator.lt, "<=": operator.le}
_RELATIONS |= {">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
_OFFSETS = dict(zip(("toff", "boff", "aoff", "doff", "ioff"), KINDS, strict=True))


def needs_lammps(place: Place, what: str) -> NoReturn:
    """Refuses a step in building the system that the importer cannot follow."""
    place.fail(
        f"the importer runs nothing, and cannot tell what {what} makes of the system. Let LAMMPS "
        "build it and save it with write_data, and import a script that reads that file."
    )


def _options(
    place: Place, name: str, words: list[str], sizes: Mapping[str, int]
) -> list[list[str]]:
    """Splits the end of a command into keywords, each followed by its `sizes` arguments."""
    found = []
    while words:
        size = 1 if words[0].startswith("extra/") else sizes.get(words[0])
        if size is None:
            needs_lammps(place, f"{name} with {words[0][:40]}")
        if len(words) <= size:
            raise IndexError
        found.append(words[: size + 1])
        words = words[size + 1 :]
    return found


class BoxBuilder:
    """Builds the atoms of a system. The method `do_NAME` handles the command NAME."""

    def __init__(self, system: LammpsSystem) -> None:
        self.system = system
        self.built: DataFile | None = None
        self._groups: dict[str, set[int] | InputError] = {}
        self._regions: dict[str, tuple[Command, Command | None]] = {}
        self._templates: dict[str, Command] = {}
        self._lattice: Command | None = None

    def data(self, place: Place) -> DataFile:
        """Returns the atoms so far, for the line that needs them."""
        return self.built or place.fail("this must come after read_data or create_box")

    def group(self, place: Place, name: str) -> set[int]:
        """Returns the atoms of a group."""
        if name == "all":
            return set(range(len(self.data(place).ids)))
        if name not in self._groups:
            place.fail(f"there is no group {name[:40]}")
        if isinstance(found := self._groups[name], InputError):
            raise found
        return found

    def read_data(self, place: Place, words: list[str]) -> list[tuple[Command, dict[str, int]]]:
        """Adds a data file, and returns its coefficients, each with the offsets of its types."""
        rest = words[1:]
        if "add" in rest[:-2] and rest[(at := rest.index("add")) + 2].isdigit():
            del rest[at + 2]  # the offset of the molecule ids, which are kept apart in any case
        sizes = {"add": 1, "offset": 5, "shift": 3, "group": 1, "nocoeff": 0, "fix": 3}
        listed = _options(place, "read_data", rest, sizes)
        options = {key: values for key, *values in listed}
        if (self.built is None) == ("add" in options):
            place.fail("read_data needs the keyword add if there is a box already, and only then")
        skipped = [values[2] for key, *values in listed if key == "fix"]
        path = place.file(words[0], self.system.script.parent)
        new = read_data(
            path, self.system.atom_style, self.built.labels if self.built else {}, skipped
        )
        shift = np.array([place.number(word) for word in options.get("shift", "000")])
        new.positions, new.low = new.positions + shift, new.low + shift
        steps = [place.whole(word, 0) for word in options.get("offset", "00000")]
        offsets = dict(zip(KINDS, steps, strict=True))
        if self.built is None:
            for kind in KINDS:
                new.types[kind] += place.whole(options.get(f"extra/{kind}/types", "0")[0], 0, 10**6)
            self.built = DataFile(new.place, new.cell, new.low, new.types, new.labels)
            first_id = 0
        else:
            box, how = self.built, options["add"][0]
            if any(new.labels[x].items() - box.labels[x].items() for x in KINDS):
                needs_lammps(place, "a second data file with type labels of its own")
            new.positions = new.whole_positions()
            box.positions = box.whole_positions()
            high, box.low = (
                np.maximum(box.low + box.cell, new.low + new.cell),
                np.minimum(box.low, new.low),
            )
            box.cell = high - box.low
            last = max(box.ids, default=0)
            first_id = last if how == "append" else 0 if how == "merge" else place.whole(how, 0)
        self.built.tilted = self.built.tilted or new.tilted
        added = self._add(place, new, new.positions[None], offsets, first_id)
        for name in options.get("group", ()):
            self._groups[name] = added | (
                self.group(place, name) if name in self._groups else set()
            )
        return [] if "nocoeff" in options else [(line, offsets) for line in new.coefficients]

    def _add(
        self,
        place: Place,
        part: DataFile,
        positions: np.ndarray,
        offsets: Mapping[str, int],
        first_id: int | None = None,
    ) -> set[int]:
        """Adds copies of `part` at `positions` `[copy, atom, 3]`, and returns the new atoms."""
        box, before = self.data(place), len(self.data(place).ids)
        last_id = max(box.ids, default=0) if first_id is None else first_id
        last_molecule = max(box.molecule_ids, default=0)
        id_step, molecule_step = max(part.ids, default=0), max(part.molecule_ids, default=0)
        ids, molecules, charges = [*part.ids], [*part.molecule_ids], [*part.charges]
        types = [kind + offsets.get("atom", 0) for kind in part.atom_types]
        terms = {name: [*listed] for name, listed in part.terms.items()}
        box.velocities = np.vstack([box.velocities, *[part.velocities] * len(positions)])
        box.positions = np.vstack((box.positions, *positions))
        for copy in range(len(positions)):
            first = len(box.ids)
            box.ids += [last_id + copy * id_step + number for number in ids]
            box.molecule_ids += [n and last_molecule + copy * molecule_step + n for n in molecules]
            box.atom_types += types
            box.charges += charges
            for name, listed in terms.items():
                box.terms[name] += [
                    Term(where, kind + offsets.get(name, 0), tuple(first + n for n in atoms))
                    for where, kind, atoms in listed
                ]
        return set(range(before, len(box.ids)))

    def _expect_room(self, place: Place, atoms: float) -> None:
        if atoms > MOST_ATOMS:
            place.fail(
                f"this makes {atoms:.6g} atoms; the limit for a box is {MOST_ATOMS}. Make a "
                "smaller box: a cavity holds many of them."
            )

    def do_replicate(self, place: Place, words: list[str]) -> None:
        box, counts = self.data(place), [place.whole(words[n], 1, 10**6) for n in range(3)]
        self._expect_room(place, max(len(box.ids), 1) * np.prod(counts, dtype=float))
        size, box.positions = len(box.ids), box.whole_positions()
        shifts = np.array(list(product(*map(range, counts[::-1]))))[1:, ::-1] * box.cell
        self._add(place, box, box.positions + shifts[:, None], {})
        box.cell = box.cell * counts
        for name, atoms in self._groups.items():
            if isinstance(atoms, set):
                self._groups[name] = {n + k * size for n in atoms for k in range(len(shifts) + 1)}

    def do_lattice(self, place: Place, words: list[str]) -> None:
        self._lattice = Command(place, "lattice", words)

    def _cubic(self, lattice: Command | None) -> tuple[float, Sequence[Sequence[float]]]:
        """Returns the spacing of a lattice, and the points within its unit cell."""
        if lattice is None:
            return 1.0, []
        if len(lattice.words) != 2 or lattice.words[0] not in _BASES:
            needs_lammps(lattice.place, f"the lattice '{' '.join(lattice.words)[:40]}'")
        if (spacing := lattice.place.number(lattice.words[1])) <= 0:
            lattice.place.fail("the spacing of a lattice must be positive")
        return spacing, _BASES[lattice.words[0]]

    def _scale(self, words: list[str], lattice: Command | None) -> float:
        """Returns the unit of the lengths in a command, which its keyword `units` chooses."""
        return 1.0 if ("units", "box") in pairwise(words) else self._cubic(lattice)[0]

    def do_region(self, place: Place, words: list[str]) -> None:
        self._regions[words[0]] = Command(place, words[1], words[2:]), self._lattice

    def _block(self, place: Place, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Returns the lowest and the highest corner of a region."""
        if name not in self._regions:
            place.fail(f"there is no region {name[:40]}")
        (where, style, words, _), lattice = self._regions[name]
        if style == "prism" and not any(map(where.number, words[6:9])):
            style, words = "block", words[:6] + words[9:]
        if style != "block" or len(words) < 6 or {"out", "move", "rotate"} & set(words):
            needs_lammps(where, "a region that is no plain block")
        scale = self._scale(words, lattice)
        ends = [
            (-1e20, 1e20)[n % 2] if word in ("INF", "EDGE") else scale * where.number(word)
            for n, word in enumerate(words[:6])
        ]
        return np.array(ends[::2]), np.array(ends[1::2])

    def do_create_box(self, place: Place, words: list[str]) -> None:
        if self.built:
            place.fail("there is a box already")
        low, high = self._block(place, words[1])
        if not ((low < high) & (high - low < 1e20)).all():
            place.fail("the region of a box needs finite, rising bounds")
        self.built = DataFile(place, high - low, low)
        sizes = {f"{kind}/types": 1 for kind in KINDS}
        for key, value in [
            ["atom/types", words[0]],
            *_options(place, "create_box", words[2:], sizes),
        ]:
            if key in sizes:
                self.built.types[key.partition("/")[0]] = place.whole(value, 0, 10**6)

    def do_labelmap(self, place: Place, words: list[str]) -> None:
        box = self.data(place)
        if words[0] == "clear":
            box.labels = {kind: {} for kind in KINDS}
        elif words[0] in KINDS:
            for n in range(1, len(words), 2):
                box.labels[words[0]][words[n + 1]] = place.whole(words[n], 1, box.types[words[0]])

    def do_molecule(self, place: Place, words: list[str]) -> None:
        self._templates[words[0]] = Command(place, words[1], words[2:])

    def _template(self, place: Place, name: str) -> DataFile:
        if name not in self._templates:
            place.fail(f"there is no molecule {name[:40]}")
        box, (where, file, words, _) = self.data(place), self._templates[name]
        offsets, scale = dict.fromkeys(KINDS, 0), 1.0
        sizes = {"offset": 5, "scale": 1} | dict.fromkeys(_OFFSETS, 1)
        for key, *values in _options(where, "molecule", words, sizes):
            if key == "scale":
                scale = where.number(values[0])
            else:
                kinds = KINDS if key == "offset" else [_OFFSETS.get(key, "")]
                offsets |= {x: where.whole(word, 0) for x, word in zip(kinds, values, strict=True)}

        def type_of(line: Place, kind: str, word: str) -> int:
            return box.type_of(line, kind, word) + offsets[kind] * word.isdigit()

        template = read_template(where.file(file, self.system.script.parent), type_of)
        template.positions *= scale
        return template

    def do_create_atoms(self, place: Place, words: list[str]) -> None:
        box, style = self.data(place), words[1]
        size = {"box": 2, "region": 3, "single": 5, "random": 5}.get(style)
        sizes = {"mol": 2, "units": 1, "remap": 1, "rotate": 4, "overlap": 1, "maxtry": 1}
        listed = _options(place, "create_atoms", words[size or 1 :], sizes | {"subset": 2})
        options = {key: values for key, *values in listed}
        if "mol" in options:
            part = self._template(place, options["mol"][0])
            offset, self.system.from_templates = place.whole(words[0], 0), True
        else:
            part = DataFile(place, ids=[1], molecule_ids=[0], atom_types=[0], charges=[0.0])
            part.positions = part.velocities = np.zeros((1, 3))
            offset = box.type_of(place, "atom", words[0])
        if style == "single":
            scale = self._scale(words, self._lattice)
            points = scale * np.array([[place.number(words[n]) for n in (2, 3, 4)]])
        elif style == "random":
            points = np.zeros((place.whole(words[2], 0, MOST_ATOMS), 3))
        else:
            points = self._lattice_points(place, words[2] if style == "region" else None)
            points = (
                points[: place.whole(options["subset"][0], 0)] if "subset" in options else points
            )
        self._expect_room(place, len(box.ids) + len(points) * len(part.ids))
        self._add(place, part, part.positions + points[:, None], {"atom": offset})
        self.system.placed &= style != "random" and not options.keys() & {"mol", "subset"}
        if "overlap" in options:
            self.system.notes.append(
                f"the box has all {len(points)} that create_atoms asks for. With its keyword "
                "overlap, LAMMPS may have found room for fewer, so compare with its log."
            )

    def _lattice_points(self, place: Place, region: str | None) -> np.ndarray:
        """Returns the points of the lattice that lie in the box, and in any `region`."""
        box, (spacing, basis) = self.data(place), self._cubic(self._lattice)
        if not basis:
            place.fail("create_atoms needs a lattice before it")
        first, last = np.floor(box.low / spacing), np.ceil((box.low + box.cell) / spacing)
        self._expect_room(place, float(np.prod(last - first)) / 8)
        cells = np.array(list(product(*map(np.arange, first[::-1], last[::-1] + 1))))[:, ::-1]
        points = spacing * (cells[:, None] + basis).reshape(-1, 3)
        shares = (points - box.low) / box.cell  # LAMMPS allows for rounding at periodic faces.
        inside = (shares >= -1e-6) & (shares < 1 - 2e-6)
        if region:
            low, high = self._block(place, region)
            inside &= (low <= points) & (points <= high)
        return points[inside.all(1)]

    def resize(self, place: Place, words: list[str]) -> bool:
        """Applies the `x`, `y` and `z` of change_box or fix deform, and any `remap` of the former.

        The result says whether all three edges are now given outright.
        """
        box, fixed = self.data(place), set()
        scale, low, cell = self._scale(words, self._lattice), box.low.copy(), box.cell.copy()
        box.positions = box.whole_positions() if "remap" in words else box.positions
        for at, word in enumerate(words):
            if word in ("xy", "xz", "yz") and place.number(words[at + 2]):
                box.tilted = place
            elif word == "remap" and words[at + 1 : at + 2] not in (["x"], ["v"], ["none"]):
                box.positions = box.low + (box.positions - low) * box.cell / cell
                low, cell = box.low.copy(), box.cell.copy()
            elif word in ("x", "y", "z") and words[at - 1 : at] != ["remap"]:
                axis, style = "xyz".index(word), words[at + 1]
                ends = box.low[axis] + np.array([0, box.cell[axis]])
                if style == "scale":
                    ends = ends.mean() + (ends - ends.mean()) * place.number(words[at + 2])
                elif style in ("final", "delta"):
                    given = scale * np.array([place.number(words[at + n]) for n in (2, 3)])
                    ends = given + ends * (style == "delta")
                    fixed |= {word} if style == "final" else set()
                else:
                    needs_lammps(place, f"'{word} {style[:20]}'")
                if ends[1] <= ends[0]:
                    place.fail("an edge of the box must be positive")
                box.low[axis], box.cell[axis] = ends[0], ends[1] - ends[0]
        return len(fixed) == 3

    def do_group(self, place: Place, words: list[str]) -> None:
        """Defines a group. One that cannot be worked out is an error only once it is needed."""
        name, style = words[0], words[1]
        if style in ("delete", "clear", "empty"):
            self._groups[name] = set()
            return
        try:
            before = self.group(place, name) if name in self._groups else set()
            self._groups[name] = before | self._members(place, style, words[2:])
        except InputError as error:
            self._groups[name] = error

    def _members(self, place: Place, style: str, words: list[str]) -> set[int]:
        box = self.data(place)
        if style in ("union", "subtract", "intersect"):
            first, *others = (self.group(place, word) for word in [words[0], *words[1:]])
            if style == "intersect":
                return first.intersection(*others)
            return first.union(*others) if style == "union" else first.difference(*others)
        columns = {"type": box.atom_types, "id": box.ids, "molecule": box.molecule_ids}
        if style not in columns:
            place.fail(
                f"the importer cannot tell which atoms a group of style {style[:20]} holds. Choose "
                "them by type, id or molecule."
            )

        def number(word: str) -> int:
            return box.labels["atom"].get(word) or place.whole(word, 0)

        values = set(columns[style])
        if words[0] in _RELATIONS:
            chosen = {x for x in values if _RELATIONS[words[0]](x, number(words[1]))}
        elif words[0] == "<>":
            chosen = {x for x in values if number(words[1]) <= x <= number(words[2])}
        else:
            chosen = set()
            for word in words:
                first_value, *rest = map(number, word.split(":"))
                last, step = [*rest, 1][:2] if rest else (first_value, 1)
                chosen |= set(filter(range(first_value, last + 1, step or 1).__contains__, values))
        return {atom for atom, value in enumerate(columns[style]) if value in chosen}

    def do_set(self, place: Place, words: list[str]) -> None:
        box, style, which = self.data(place), words[0].casefold(), words[1]
        if style == "group":
            atoms = sorted(self.group(place, which))
        elif style == "type":
            types = box.types_of(place, "atom", which)
            atoms = [n for n, kind in enumerate(box.atom_types) if kind in types]
        elif style in ("atom", "mol") and re.fullmatch(r"\d+|\d*\*\d*", which):
            low, high = (which.split("*") * 2)[:2]
            values = box.ids if style == "atom" else box.molecule_ids
            atoms = [n for n, x in enumerate(values) if int(low or 0) <= x <= int(high or x)]
        else:
            needs_lammps(place, f"set {style[:20]} {which[:20]}")
        sizes = dict.fromkeys(("charge", "type", "mol", "x", "y", "z"), 1) | {"image": 3}
        for key, word, *_ in _options(place, "set", words[2:], sizes):
            for atom in atoms:
                if key == "charge":
                    box.charges[atom] = place.number(word)
                elif key == "type":
                    box.atom_types[atom] = box.type_of(place, "atom", word)
                elif key == "mol":
                    box.molecule_ids[atom] = place.whole(word, 0)
                elif key != "image":
                    box.positions[atom, "xyz".index(key)] = place.number(word)

    def do_displace_atoms(self, place: Place, words: list[str]) -> None:
        box = self.data(place)
        if words[1] == "move":
            scale, atoms = self._scale(words, self._lattice), sorted(self.group(place, words[0]))
            box.positions[atoms] += [scale * place.number(words[n]) for n in (2, 3, 4)]
        else:
            self.system.placed = False
