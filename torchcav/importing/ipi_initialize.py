"""Finds the state from which i-PI starts, by applying the tags of `<initialize>` in order."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchcav import units
from torchcav.formats.ase_files import read_records
from torchcav.formats.ipi_files import (
    MOMENTUM,
    VELOCITY,
    Beads,
    beads_of,
    edges_of,
    ipi_unit,
    numbers,
    read_beads,
    scalar,
    size_of,
)
from torchcav.formats.xml_tree import Node
from torchcav.importing.ipi_masses import masses_of
from torchcav.units import ANGSTROM, DALTON, Kind

_TAGS = "file", "positions", "cell", "masses", "labels", "velocities", "momenta"
_FILES = "xyz", "pdb", "chk", "ase"
_AT_REST = (
    "the input gives no velocities, so the atoms start at rest, as in i-PI. To draw momenta at "
    "dynamics.temperature, set dynamics.fresh_momenta = true."
)


def initial_beads(system: Node, folder: Path, notes: list[str]) -> tuple[Beads, float | None]:
    """Returns the start state of a `<system>`, and the temperature of its thermal momenta.

    If i-PI draws the momenta, they are None in the state, and the temperature is in atomic units;
    zero or less means that of the ensemble. If it draws none, the temperature is None.
    """
    start = system.find("initialize")
    if start is None:  # the input is itself a checkpoint
        return beads_of(system), None
    nodes = start.all(*_TAGS)
    if not any(node.tag in ("file", "positions") for node in nodes):
        start.place.fail("<initialize> needs a <file>")
    reader = _Initializer(start, folder, notes)
    for node in nodes:
        getattr(reader, f"_set_{node.tag}")(node)
    state = reader.state
    if not state.labels:
        start.place.fail("<positions> of mode manual needs <labels> after it")
    if state.cell is None:
        start.place.fail("there is no <cell>, and the structure has none")
    if state.momenta is None and reader.drawn is None:
        notes.append(_AT_REST)
        state = replace(state, momenta=np.zeros_like(state.positions))
    return state, reader.drawn


class _Initializer:
    """Builds the state tag by tag. The method `_set_TAG` handles the tag of that name."""

    def __init__(self, start: Node, folder: Path, notes: list[str]) -> None:
        self.beads = start.place.whole(start.attribute("nbeads", "1"), 1, 4096)
        self.state = Beads(start.place, [], np.zeros((self.beads, 0, 3)), None)
        self.drawn: float | None = None
        self._folder, self._notes = folder, notes

    def _set_file(self, node: Node) -> None:
        found = self._file(node, _mode(node, *_FILES), node.attribute("cell_units"))
        self._store_positions(node, found.positions)
        self._store_masses(masses_of(found))
        cell = found.cell or self.state.cell
        self.state = replace(self.state, place=found.place, labels=found.labels, cell=cell)
        if found.momenta is not None:
            self._store_momenta(node, found.momenta)

    def _set_positions(self, node: Node) -> None:
        if (mode := _mode(node, "manual", *_FILES)) == "manual":
            return self._store_positions(node, self._listed(node))
        found = self._file(node, mode)
        self._store_positions(node, found.positions)
        if not self.state.labels:
            cell = self.state.cell or found.cell
            self.state = replace(found, positions=self.state.positions, momenta=None, cell=cell)

    def _set_cell(self, node: Node) -> None:
        mode = _mode(node, "manual", "abc", "abcabc", "pdb", "chk", default="manual")
        unit = node.attribute("units")
        if mode in _FILES:
            cell = self._file(node, mode, unit).cell or self.state.cell
        else:
            size = size_of(unit, units.LENGTH, node.place)
            cell = [size * edge for edge in edges_of(numbers(node).tolist(), node.place)]
        self.state = replace(self.state, cell=cell)

    def _set_masses(self, node: Node) -> None:
        mode = _mode(node, "manual", *_FILES)
        given = numbers(node, units.MASS) if mode == "manual" else masses_of(self._file(node, mode))
        if (given <= 0).any():
            node.place.fail("a mass must be positive")
        masses = self._masses().copy()
        masses[self._chosen(node, len(given))] = given
        self._store_masses(masses)

    def _set_labels(self, node: Node) -> None:
        """Sets the labels. As in i-PI, the masses stay as they are."""
        mode = _mode(node, "manual", *_FILES)
        given = node.words() if mode == "manual" else self._file(node, mode).labels
        labels = np.array(self.state.labels or [""] * self._atoms(node), object)
        labels[self._chosen(node, len(given))] = [x.strip("'\"").capitalize() for x in given]
        self.state = replace(self.state, labels=labels.tolist(), masses=self._masses())

    def _set_momenta(self, node: Node) -> None:
        # From a checkpoint, i-PI takes the positions for <velocities>, which nobody means.
        mode = _mode(node, "thermal", "manual", "xyz", *["chk"] * (node.tag == "momenta"))
        if mode == "thermal":
            self.state = replace(self.state, momenta=None)
            self.drawn = scalar(node, units.TEMPERATURE)
            return
        if mode == "manual":
            values = self._listed(node)
        else:
            found = self._file(node, mode, kind=MOMENTUM if node.tag == "momenta" else VELOCITY)
            values = found.positions if found.momenta is None else found.momenta
        mass = self._masses()[:, None] if node.tag == "velocities" else 1.0
        self._store_momenta(node, values, mass)

    _set_velocities = _set_momenta

    def _file(self, node: Node, mode: str, cell_unit: str = "", kind: Kind = units.LENGTH) -> Beads:
        """Reads the structure file that a tag names."""
        path, unit = node.place.file(node.text, self._folder), node.attribute("units")
        if mode != "ase":
            return read_beads(path, mode, unit, cell_unit, kind, self._notes)
        if unit not in ("", "automatic", "ase", "angstrom"):
            node.place.refuse(
                f"the unit {unit} for a file of mode ase",
                "ASE's files are in Å, so leave the unit out.",
            )
        frames = [record.atoms for record in read_records(path)]
        labels, last = frames[0].get_chemical_symbols(), frames[-1]
        if any(frame.get_chemical_symbols() != labels for frame in frames):
            node.place.fail(f"the frames of {path.name} have different atoms")
        cell = edges_of(ANGSTROM * last.cell.array.ravel(), node.place) if last.cell.any() else None
        positions = ANGSTROM * np.array([frame.positions for frame in frames])
        return Beads(node.place, labels, positions, cell, None, DALTON * last.get_masses())

    def _listed(self, node: Node) -> np.ndarray:
        """Returns the numbers inside a tag, with the shape `[bead, atom, 3]`."""
        unit, values = node.attribute("units"), numbers(node)
        if ipi_unit(unit) != "au" and values.any():
            node.place.fail(
                f"i-PI ignores the unit {unit} of <{node.tag}> in the mode manual, and takes the "
                "numbers in atomic units. Remove the unit to repeat that run, or convert them."
            )
        if len(values) % (3 * self.beads) or not len(values):
            node.place.fail(f"<{node.tag}> must hold three numbers for each atom of each bead")
        return values.reshape(self.beads, -1, 3)

    def _atoms(self, node: Node, given: int | None = None) -> int:
        """Returns the number of atoms, which must be known by now and equal to any `given`."""
        if not (atoms := self.state.positions.shape[1]):
            node.place.fail(f"<{node.tag}> must come after the positions")
        if given not in (None, atoms):
            node.place.fail(f"<{node.tag}> is for {given} atoms, but the structure has {atoms}")
        return atoms

    def _chosen(self, node: Node, given: int) -> slice:
        """Returns the atoms to which `given` values apply. One value with no index is for all."""
        atoms = self._atoms(node, None if given == 1 else given)
        index = node.place.whole(node.attribute("index", "-1"), -1, atoms - 1)
        if index >= 0 and given != 1:
            node.place.fail(f"with an index, <{node.tag}> must hold one value")
        return slice(None) if index < 0 else slice(index, index + 1)

    def _masses(self) -> np.ndarray:
        """Returns the masses `[atom]` in atomic units, with NaN for those not known yet."""
        if self.state.labels or self.state.masses is not None:
            return masses_of(self.state)
        return np.full(self.state.positions.shape[1], math.nan)

    def _store_positions(self, node: Node, positions: np.ndarray) -> None:
        if self.state.positions.size:
            self._atoms(node, positions.shape[1])
        if len(positions) not in (1, self.beads):
            self._notes.append(
                f"as in i-PI, the {len(positions)} frames of the start are taken for the beads of "
                f"a ring, which is resampled to nbeads = {self.beads}."
            )
        self.state = replace(self.state, positions=_resampled(positions, self.beads))

    def _store_masses(self, masses: np.ndarray) -> None:
        """Sets the masses, and rescales any momenta so that each atom keeps its kinetic energy."""
        if (momenta := self.state.momenta) is not None:
            momenta = momenta * np.sqrt(np.nan_to_num(masses / self._masses(), nan=1.0))[:, None]
        self.state = replace(self.state, momenta=momenta, masses=masses)

    def _store_momenta(
        self, node: Node, values: np.ndarray, mass: np.ndarray | float = 1.0
    ) -> None:
        """Sets the momenta to `mass` times `values`, resampled to the number of beads.

        A ring of P beads is at P times the temperature, so its momenta grow as √P.
        """
        self._atoms(node, values.shape[1])
        momenta = mass * math.sqrt(self.beads / len(values)) * _resampled(values, self.beads)
        if np.isnan(momenta).any():
            node.place.fail("i-PI knows no mass for one of the labels, so give <masses> first")
        self.state, self.drawn = replace(self.state, momenta=momenta), None


def _mode(node: Node, *allowed: str, default: str = "chk") -> str:
    """Returns the attribute `mode` of a tag, which must be one of those `allowed`."""
    if (mode := node.attribute("mode", default)) not in allowed:
        advice = f"It must be one of {', '.join(allowed)}."
        node.place.refuse(f"the mode {mode[:40]} of <{node.tag}>", advice)
    return mode


def _resampled(ring: np.ndarray, beads: int) -> np.ndarray:
    """Resamples a ring polymer `[bead, atom, 3]` to `beads` beads, by Fourier interpolation.

    The normal modes that both rings have are kept.
    """
    if len(ring) == beads:
        return ring
    fewer = min(len(ring), beads)
    k = np.arange(-((fewer - 1) // 2), fewer // 2 + 1)

    def modes(count: int) -> np.ndarray:
        phase = 2 * math.pi * np.arange(count)[:, None] * k / count
        waves = np.where(k < 0, np.sin(phase), np.cos(phase))
        return waves / np.sqrt(np.square(waves).mean(0))

    return np.tensordot(modes(beads) @ modes(len(ring)).T / len(ring), ring, 1)
