"""A box of atoms with their force field, described in a way that no other program shapes.

Each reader of another program's files makes a `TypedSystem`, and `writing.write_import` turns that
into a config, a force-field file and a start. Atoms are counted from 0, in the reader's own order.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from torchcav.structures.start import Start
from torchcav.units import Kind, Quantity

# The keys of one entry of a force-field file, with neither `types` nor `name`, as in
# {"style": "harmonic", "r0": "1.09 angstrom", "k2": "340 kcal/mol/angstrom^2"}.
Entry = dict[str, Any]
TABLES = "bonds", "urey_bradley", "angles", "dihedrals", "impropers"


class Atom(NamedTuple):
    """The properties of one atom. Atoms that are equal in all of them share a force-field type.

    Attributes:
        kind: the atom's type in the other program, which `TypedSystem.lennard_jones` receives.
        element: the chemical symbol, or "X".
        mass: in u.
        charge: in e.
        dipole_charge: in e, if the dipole has other charges than the force field.
    """

    kind: Hashable
    element: str
    mass: float
    charge: float
    dipole_charge: float | None = None


class Site(NamedTuple):
    """A massless site at a weighted mean of some atoms. It has the exclusions of the first.

    Its `kind` is None if it has no Lennard-Jones term. The charges are in e.
    """

    atoms: tuple[int, ...]
    weights: tuple[float, ...]
    charge: float
    kind: Hashable = None
    dipole_charge: float | None = None


class Term(NamedTuple):
    """One bonded term. Several terms may have the same atoms, and their energies then add up.

    Attributes:
        table: one of `TABLES`.
        atoms: the atoms, in the order that the entry's constants assume.
        entry: the constants. Let equal terms share one dict, which is quicker. It is None for a
            bond or an angle that has no energy, such as one that is only a constraint.
        name: what the other program calls the constants, such as "type 3". Messages use it.
    """

    table: str
    atoms: tuple[int, ...]
    entry: Entry | None
    name: str = ""

    def constant(self, key: str, kind: Kind) -> float:
        """Returns one of the entry's constants in atomic units, or 0 if it has no such key."""
        return _parsed(self.entry[key], kind) if self.entry and key in self.entry else 0.0


@lru_cache(4096)
def _parsed(text: str, kind: Kind) -> float:
    return float(Quantity.parse(text, kind))


class Special(NamedTuple):
    """How two atoms of one molecule interact, if not in full.

    Attributes:
        lennard_jones: the factor on their Lennard-Jones term.
        coulomb: the factor on their Coulomb term.
        own: the epsilon and sigma that replace those of their types, before the factor.
    """

    lennard_jones: float
    coulomb: float
    own: tuple[float, float] | None = None


class Constraint(NamedTuple):
    """A bond (two atoms) or an angle (three atoms) that the other program holds rigid.

    Attributes:
        atoms: the atoms of a term in `TypedSystem.terms`, in either direction. If there is no such
            term with a usable force constant, the import is refused.
        source: what holds it, such as "fix shake".
    """

    atoms: tuple[int, ...]
    source: str


@dataclass(frozen=True)
class Liquid:
    """The user's wish for another box than that of the input.

    Attributes:
        count: the number of all molecules, which keep their proportions, or that of each species.
        density: the density with its unit, such as "0.87 g/cm^3".
    """

    count: int | Mapping[str, int] | None = None
    density: str | None = None


class Clients(NamedTuple):
    """How the other program gives the forces itself, as the client of a socket.

    Attributes:
        table: the keys of `[socket]`, apart from the order of the atoms.
        files: the text of any script that it needs, by path.
        commands: the shell commands that start torchcav, and then a client.
    """

    table: Entry
    files: Mapping[Path, str]
    commands: list[str]


@dataclass
class TypedSystem:
    """Everything that an import needs to know of another program's input.

    Attributes:
        sources: the files that the user named. Errors name the last.
        description: the `description` of the force-field file.
        length: the unit of `cutoff`, `switch` and each sigma, such as "angstrom" or "nm".
        energy: the unit of each epsilon, such as "kcal/mol".
        atoms: the atoms of one box.
        terms: their bonded terms. The bonds say which atoms form a molecule.
        lennard_jones: gives the epsilon and the sigma of two `Atom.kind`.
        cutoff: the cutoff of the Lennard-Jones term.
        special: every pair (i, j) of one molecule, with i < j, that does not interact in full. So
            it lists the excluded pairs too.
        start: the cell, the positions and any momenta, in atomic units. It needs no labels.
        pair_style: "12-6" or "9-6".
        switch: the name of a switch of the Lennard-Jones term, and the distance where it begins.
        sites: the virtual sites.
        constraints: what the other program holds rigid. It becomes flexible.
        how_to_stiffen: a sentence that says where the user can give a missing force constant.
        ids: the name of a column of the start file, and each atom's number in the input.
        positions_are: "given" if a bad start is an error, "doubtful" if it may be a placeholder
            and is then dropped with a note, and "shapes" if it only shows the single molecules.
        has_cell: False if the input has no periodic, rectangular cell, so that the user must give
            a count and a density. `start.cell` must then be wide enough to hold each molecule.
        temperature: in K, if the input states one.
        timestep: in fs, if the input states one.
        pressure: with its unit, if a barostat finds the input's density.
        minimized: whether the input minimizes the energy before it runs.
        notes: remarks for the user on where the imported run differs from the original.
        has_terms: False if `terms` only show the molecules, and the pair terms mean nothing.
        clients: set if the other program is to give the forces over a socket.
    """

    sources: Sequence[Path]
    description: str
    length: str
    energy: str
    atoms: list[Atom]
    terms: list[Term]
    lennard_jones: Callable[[Any, Any], tuple[float, float]]
    cutoff: float
    special: Mapping[tuple[int, int], Special]
    start: Start
    pair_style: str = "12-6"
    switch: tuple[str, float] | None = None
    sites: list[Site] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    how_to_stiffen: str = "Give it one in the input, from a flexible model of the molecule."
    ids: tuple[str, Sequence[int]] | None = None
    positions_are: str = "given"
    has_cell: bool = True
    temperature: float | None = None
    timestep: float | None = None
    pressure: str | None = None
    minimized: bool = False
    notes: list[str] = field(default_factory=list)
    has_terms: bool = True
    clients: Clients | None = None

    @property
    def molecules(self) -> list[list[int]]:
        """The sorted atoms of each molecule, which is a connected component of the bonds."""
        graph = nx.Graph([term.atoms for term in self.terms if term.table == "bonds"])
        graph.add_nodes_from(range(len(self.atoms)))
        return sorted(map(sorted, nx.connected_components(graph)))

    def shown(self, atoms: Sequence[int]) -> str:
        """Names some atoms for a message, as in "O–H (atoms 1, 2)"."""
        numbers = [self.ids[1][n] if self.ids else n + 1 for n in atoms]
        elements = "–".join(self.atoms[n].element for n in atoms)
        return f"{elements} (atoms {', '.join(map(str, numbers))})"
