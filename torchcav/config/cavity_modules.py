"""Builds the cavity, its edges and the drives that a config describes."""

import math
from typing import Any

from torchcav.cavity.drives import Drive, OnDipoles, OnModes, OnSpot, Pulse
from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import MOST_COUPLINGS, FabryPerotCavity, Layers, UniformCavity
from torchcav.config.dielectric import fill
from torchcav.config.drives import DriveTable
from torchcav.config.resonator_file import resonator_of
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.dynamics.baths.edges import MOST_MODES, AbsorbingEdges
from torchcav.errors import InputError, errors_at

_MOST_BOXES = 2 * 10**6


def build_cavity(setup: Setup, volume: float) -> Cavity | None:
    """Builds the module for `[cavity]`, or returns None for a bare liquid.

    `volume` is that of one box, in bohr³.
    """
    if setup.config.cavity is None:
        return None
    cavity = _as_written(setup)
    fill(cavity, setup, volume)
    return cavity


def _as_written(setup: Setup) -> Cavity:
    """Builds the modes that the config describes. A physical coupling is still 0."""
    config, cavity, mode = setup.config, setup.config.cavity, setup.mirror_mode
    assert cavity is not None
    frequency = mode.frequency if mode else cavity.frequency
    assert frequency is not None
    strength = frequency, cavity.coupling if isinstance(cavity.coupling, float) else 0.0
    lifetime = cavity.lifetime or (mode.lifetime if mode else None)
    more: dict[str, Any] = {"lifetime": lifetime, "weights": cavity.weights}
    if setup.resonator is not None:
        return resonator_of(setup.resonator, *strength, **more)
    if config.boxes > _MOST_BOXES:
        raise InputError(f"cavity has {config.boxes} boxes; the limit is {_MOST_BOXES:.0e}")
    resolved = all(axis.modes <= (axis.boxes or 0) for axis in (cavity.x, cavity.y) if axis)
    if config.boxes * config.modes > MOST_COUPLINGS and (cavity.z or not resolved):
        raise InputError(
            f"cavity has {config.boxes} boxes and {config.modes} modes; the limit of their product "
            f"is {MOST_COUPLINGS:.0e}, unless each axis has an even grid with a box for each mode, "
            "and there is no z"
        )
    layers = Layers(cavity.z.orders, cavity.box_heights()) if cavity.z else None
    if cavity.x is None:
        return UniformCavity(*strength, layers, **more)
    spacing = cavity.x.spacing, cavity.y.spacing if cavity.y else 0.0
    modes, positions = cavity.numbering()[:2], cavity.box_positions()
    return FabryPerotCavity(
        *strength, modes, spacing, positions, layers, cavity.refractive_index, **more
    )


def build_edges(config: Config, cavity: Cavity | None) -> AbsorbingEdges | None:
    """Builds the absorbing edges of `[cavity.edges]`, or returns None if there are none."""
    edges = config.cavity and config.cavity.edges
    if not (config.cavity and edges and isinstance(cavity, FabryPerotCavity)):
        return None
    sides, modes = cavity.sides().tolist()[: 2 if config.cavity.y else 1], cavity.numbering()[:2]
    if not 2 * edges.width <= min(sides):
        raise InputError(
            f"cavity.edges.width must be at most half of the mirror's side, which is "
            f"{edges.width.in_same_unit(min(sides))}"
        )
    if max(modes) > MOST_MODES:
        raise InputError(f"cavity.edges: the limit is {MOST_MODES} modes along an axis")
    temperature = config.dynamics.temperature * config.dynamics.beads
    return AbsorbingEdges(modes, [edges.width / x for x in sides], edges.lifetime, temperature)


def build_drives(config: Config) -> dict[str, Drive]:
    """Builds the drives of the `[drives.NAME]` tables, by name."""
    drives = {}
    for name, table in (config.drives or {}).items():
        with errors_at(f"drives.{name}"):
            drives[name] = _drive(table)
    return drives


def _drive(table: DriveTable) -> Drive:
    """Builds the `Drive` of one `[drives.NAME]` table."""
    pulse = Pulse(
        table.force or table.field or 0.0,
        table.frequency,
        peak=table.peak or 0.0,
        fwhm=table.fwhm,
        chirp=table.chirp or 0.0,
        phase=table.phase,
        start=table.start,
        stop=math.inf if table.stop is None else table.stop,
    )
    if table.on == "modes":
        return Drive(pulse, OnModes(table.modes or [], table.polarization))
    if table.on == "spot":
        spot = table.centre, table.width or 0.0, table.in_plane_frequency or 0.0
        return Drive(pulse, OnSpot(*spot, table.polarization))
    illuminated = table.boxes, table.centre, table.width, table.in_plane_frequency
    return Drive(pulse, OnDipoles(table.polarization, *illuminated))
