"""The system that a LAMMPS script sets up. All numbers stay in the units of the script."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from torchcav.errors import InputError
from torchcav.formats.text import Place
from torchcav.importing.lammps_data import DataFile
from torchcav.importing.lammps_script import Command
from torchcav.importing.refusals import UntranslatableError


class Units(NamedTuple):
    """The units of one of LAMMPS's unit styles, and its default time step in those units."""

    length: str
    energy: str
    time: str
    pressure: str
    timestep: float


UNITS = {
    "real": Units("angstrom", "kcal/mol", "fs", "atm", 1.0),
    "metal": Units("angstrom", "eV", "ps", "bar", 0.001),
    "electron": Units("bohr", "hartree", "fs", "Pa", 0.001),
}


def bare(style: str) -> str:
    """Returns a style in lower case, without the suffix of an accelerator package."""
    return re.sub(r"/(omp|opt|gpu|intel|kk(/host|/device)?)$", "", style.casefold())


class Style:
    """A command such as `bond_style`, and the lines of coefficients that were given under it.

    The lines are parsed only when their types turn out to be used. Tools write thousands that are
    not.

    Attributes:
        place: the line of the style.
        name: the style, without an accelerator's suffix.
        words: its arguments.
    """

    def __init__(self, place: Place, name: str, words: list[str]) -> None:
        self.place, self.name, self.words = place, name, words
        self._lines: list[tuple[Place, list[str]]] = []
        self._single: dict[tuple[int, ...], list[int]] = defaultdict(list)
        self._wide: list[tuple[Sequence[range], int]] = []

    @property
    def is_hybrid(self) -> bool:
        """Whether each line of coefficients begins with the name of a style."""
        return self.name.startswith("hybrid")

    def add(self, types: Sequence[range], place: Place, words: list[str]) -> None:
        """Keeps the `words` of a line that applies to one or two ranges of types."""
        if all(len(each) == 1 for each in types):
            self._single[tuple(sorted(each[0] for each in types))].append(len(self._lines))
        else:
            self._wide.append((types, len(self._lines)))
        self._lines.append((place, words))

    def shorten(self, count: int) -> None:
        """Keeps only the first `count` words of each line so far."""
        self._lines = [(place, words[:count]) for place, words in self._lines]

    def lines(self, *types: int) -> list[tuple[Place, list[str]]]:
        """Returns the lines for one type, or for two in rising order, as the script orders them."""
        wide = [n for ranges, n in self._wide if all(map(range.__contains__, ranges, types))]
        return [self._lines[n] for n in sorted([*self._single.get(types, ()), *wide])]


@dataclass
class SpecialBonds:
    """The command `special_bonds`.

    Attributes:
        lj: the Lennard-Jones weights of atoms that are one, two and three bonds apart.
        coul: the Coulomb weights of the same pairs.
        angle: whether atoms two bonds apart have their weight only within a listed term.
        dihedral: whether atoms three bonds apart have theirs only at the ends of a dihedral.
    """

    lj: Sequence[float] = (0, 0, 0)
    coul: Sequence[float] = (0, 0, 0)
    angle: bool = False
    dihedral: bool = False


@dataclass
class LammpsSystem:
    """Everything that a script has set up by the time of its last run.

    Attributes:
        units: the unit style. Like `data`, it is set once the whole script has been read.
        data: the atoms, their terms and the cell.
        masses: the mass of each atom type, in u.
        styles: the style of "pair", and of each of `lammps_data.TERMS`.
        mix: the rule of `pair_modify mix` by the name of a pair style, or by "" for all.
        ewald: whether there is a `kspace_style`.
        exclusions: the `neigh_modify exclude molecule/intra` commands, each with its atoms.
        holders: the fixes that hold bonds or molecules rigid, each with its atoms.
        pressure: that of the barostat that decides the density.
        driven: whether i-PI moves the atoms (`fix ipi`), so that the script's time step is unused.
        minimized: whether the script minimizes the energy.
        placed: False if only LAMMPS could tell where the molecules are.
        from_templates: whether `create_atoms` has made molecules.
        odd_cell: why the cell cannot be used, if it is triclinic or not periodic.
        obstacles: the commands that make the force field one that only LAMMPS can compute. A style
            with no counterpart is not among them, since it matters only once a term uses it.
        notes: remarks for the user on where the imported run differs from the original.
    """

    script: Path
    units: Units = field(init=False)
    data: DataFile = field(init=False)
    atom_style: str = "atomic"
    masses: dict[int, float] = field(default_factory=dict)
    styles: dict[str, Style] = field(default_factory=dict)
    mix: dict[str, str] = field(default_factory=dict)
    ewald: bool = False
    special: SpecialBonds = field(default_factory=SpecialBonds)
    exclusions: list[tuple[Place, set[int]]] = field(default_factory=list)
    holders: list[tuple[Command, set[int]]] = field(default_factory=list)
    temperature: float | None = None
    pressure: float | None = None
    timestep: float | None = None
    driven: bool = False
    minimized: bool = False
    placed: bool = True
    from_templates: bool = False
    odd_cell: InputError | None = None
    obstacles: list[UntranslatableError] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def mass(self, kind: int) -> float:
        """Returns the mass of an atom type in u."""
        if kind not in self.masses:
            self.data.place.fail(f"no mass is given for type {kind}")
        return self.masses[kind]

    @property
    def has_tip4p(self) -> bool:
        """Whether the pair style moves the charge of water's oxygen to a virtual site."""
        pair = self.styles.get("pair")
        return pair is not None and any("tip4p" in word for word in (pair.name, *pair.words))
