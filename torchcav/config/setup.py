"""Collects all that defines a simulation: its config, the files it names, and Python objects."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.polarizability import reference_index
from torchcav.config.resonator_file import Arrays, arrays_of, parse_arrays
from torchcav.config.simulation import Config, check_drive_name
from torchcav.config.socket_table import with_server
from torchcav.config.sources import ConfigSource, read_config
from torchcav.errors import InputError, errors_at
from torchcav.external.model import TorchModel, given_models
from torchcav.external.server import SocketServer
from torchcav.formats.files import read_bytes
from torchcav.optics.mirrors import MirrorMode
from torchcav.structures.calculator import Calculator
from torchcav.units import GRAM_PER_CM3, PICOSECOND


class FoundCell(NamedTuple):
    """What the barostat has found for `molecules.pressure`, in atomic units.

    Attributes:
        edges: the three edges of the cell that has the mean volume.
        density, error: the mass density in that cell, and its standard error.
        duration: the simulated time.
        converged: whether the error is as small as was asked for.
    """

    edges: Sequence[float]
    density: float
    error: float
    duration: float
    converged: bool

    @classmethod
    def trial(cls, edges: Sequence[float]) -> "FoundCell":
        """Returns a cell that is only tried on the way, and of which nothing else is known."""
        return cls(tuple(map(float, edges)), 0.0, 0.0, 0.0, False)

    def __str__(self) -> str:
        density, error = self.density / GRAM_PER_CM3, self.error / GRAM_PER_CM3
        return f"{density:.4f} ± {error:.4f} g/cm^3, from {self.duration / PICOSECOND:.4g} ps"


@dataclass(frozen=True, eq=False)
class Setup:
    """Everything that `loading.build` needs to make a simulation, read and checked.

    Attributes:
        config: the config, with its overrides applied.
        models: the force field and the trained surfaces.
        resonator: the modes of `cavity.resonator`, or of a cavity module that the user passed.
        calculator: the user's calculator, which replaces the energy, the dipole or both.
        drives: the drives that were given in Python, in addition to those of the config.
        mirror_mode: the mode that `cavity.mirrors` have with the liquid between them.
        external: the user's torch models, under "potential" and "dipole".
        server: the user's server, whose address is then that of the table `[socket]`.
        found_cell: the cell at `molecules.pressure`, once `loading.at_pressure` has found it.
    """

    config: Config
    models: Models
    resonator: Arrays | None = None
    calculator: Calculator | None = None
    drives: Mapping[str, Drive] = field(default_factory=dict)
    mirror_mode: MirrorMode | None = None
    external: Mapping[str, TorchModel] = field(default_factory=dict)
    server: SocketServer | None = None
    found_cell: FoundCell | None = None

    @classmethod
    def read(
        cls,
        source: ConfigSource,
        overrides: Mapping[str, Any] | None = None,
        calculator: Calculator | SocketServer | None = None,
        cavity: Cavity | None = None,
        drives: Mapping[str, Drive] | None = None,
        potential: TorchModel | None = None,
        dipole: TorchModel | None = None,
    ) -> "Setup":
        """Reads a config and the files that it names. The arguments are those of `load`."""
        resonator = server = None
        if isinstance(calculator, SocketServer):
            server, calculator = calculator, None
            overrides = with_server(overrides or {}, server)
        if cavity is not None:
            resonator, overrides = arrays_of(cavity), _with_cavity(overrides or {}, cavity)
        config = read_config(source, overrides)
        if resonator is None and config.cavity and (table := config.cavity.resonator):
            if table.file is None:
                raise InputError("cavity.resonator has no file, so pass its module as cavity=")
            resonator = parse_arrays(read_bytes(Path(table.file)), table.file)
        filled = cavity is not None or (resonator or {}).get("refractive_index", 1) != 1
        if filled and config.molecules.polarizability:
            raise InputError(
                "a cavity module, or a resonator with a refractive index, has the modes of the "
                "filled cavity already, so leave out molecules.polarizability"
            )
        if not isinstance(drives, Mapping | None):
            raise InputError('drives must be a dict, as in {"pump": torchcav.Drive(...)}')
        for name, drive in (drives or {}).items():
            check_drive_name(name)
            if name in (config.drives or ()) or not isinstance(drive, Drive):
                raise InputError(f"drives[{name!r}] must be a torchcav.Drive that the config lacks")
        models, external = Models.read(config.molecules), given_models(potential, dipole)
        setup = cls(
            config, models, resonator, calculator, dict(drives or {}), None, external, server
        )
        return setup.with_cell(None)

    def with_cell(self, found: FoundCell | None) -> "Setup":
        """Returns a copy with this `found_cell`, and with the mirrors' mode for its density."""
        setup = replace(self, found_cell=found)
        return replace(setup, mirror_mode=_mirror_mode(self.config, setup.refractive_index))

    @cached_property
    def refractive_index(self) -> float | None:
        """The liquid's index above its bands, from the config or from a learned polarizability.

        It is None if neither gives one, or if the density has yet to be found.
        """
        molecules, surface = self.config.molecules, self.models.surfaces.get("polarizability")
        edges = self.found_cell.edges if self.found_cell else molecules.cell
        if surface is None or not (edges or molecules.density):
            return self.config.refractive_index
        file = ForceFieldFile.parse(self.models.force_field, molecules.model)
        atoms, mass = Counter[str](), 0.0
        for name, count in file.counts(molecules.count).items():
            for kind in (file.types[atom] for atom in file.species[name].atoms):
                atoms[kind.element or ""] += count
                mass += count * (kind.mass or 0.0)
        volume = math.prod(edges) if edges else mass / (molecules.density or 1.0)
        with errors_at("molecules.polarizability"):
            return reference_index(surface, atoms, volume)

    @property
    def excited(self) -> bool:
        """Whether a kick or a drive heats each trajectory."""
        return bool(self.config.kick or self.config.drives or self.drives)

    def with_replicas(self, replicas: int | None) -> "Setup":
        """Returns a copy with this value for `dynamics.replicas`."""
        dynamics = self.config.dynamics.model_copy(update={"replicas": replicas})
        return replace(self, config=self.config.model_copy(update={"dynamics": dynamics}))

    def with_kick_default(self, bare: bool) -> "Setup":
        """Returns a copy with this value for `kick.bare`, if a kick leaves that key out."""
        if self.config.kick is None or self.config.kick.bare is not None:
            return self
        kick = self.config.kick.model_copy(update={"bare": bare})
        return replace(self, config=self.config.model_copy(update={"kick": kick}))


def _mirror_mode(config: Config, index: float | None) -> MirrorMode | None:
    """Computes the mode of `cavity.mirrors` as plain numbers, if the config has that table."""
    if not (config.cavity and config.cavity.mirrors):
        return None
    with errors_at("cavity.mirrors"), torch.device("cpu"), torch.no_grad():
        mode = config.cavity.mirrors.build().mode(index or 1.0)
    return MirrorMode(*map(float, mode))


def _with_cavity(overrides: Mapping[str, Any], cavity: Cavity) -> dict[str, Any]:
    """Adds the override that makes `[cavity]` describe the user's cavity module."""
    for name in overrides:
        if name.partition(".")[0] == "cavity":
            raise InputError(f"the cavity module replaces [cavity], so '{name}' cannot be set")
    boxes, modes = cavity.sizes()
    table = {
        "frequency": f"{cavity.frequency.item()!r} au",
        "coupling": cavity.coupling.item(),
        "weights": None if cavity.weights is None else cavity.weights.tolist(),
        "resonator": {"boxes": boxes, "modes": modes},
    }
    return {**overrides, "cavity": table}
