"""Builds a simulation from a config."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import FabryPerotCavity, UniformCavity, mode_number
from torchcav.dynamics.kick import Kick
from torchcav.dynamics.langevin import Langevin
from torchcav.dynamics.ring_polymer import RingPolymerVerlet
from torchcav.dynamics.verlet import VelocityVerlet
from torchcav.errors import AccuracyWarning, InputError
from torchcav.io.cautions import cautions
from torchcav.io.config import Config, Dynamics, Molecules
from torchcav.io.force_field_file import ForceFieldFile
from torchcav.io.models import Models
from torchcav.io.sources import ConfigSource, read_config
from torchcav.learned.structure import Structure
from torchcav.learned.surface import JoinedPotential, LearnedSurface
from torchcav.molecules.dipole import PointChargeDipole
from torchcav.molecules.packing import Packer
from torchcav.molecules.topology import Topology
from torchcav.parameters import doubles
from torchcav.simulation import Simulation
from torchcav.units import GRAM_PER_CM3

_MOST_ATOMS = 10_000  # in one box: every pair is visited
_MOST_COUPLINGS = 10**8  # boxes times modes: their table is dense
_LEAST_VOLUME = 20.0  # bohr³ per atom; diamond has 38
_MOST_CUTOFFS = 20.0  # along an edge of the cell: the wave vectors grow as its cube
_MOST_EDGES = 10.0  # along the cutoff: the images grow as its cube


def load(config: ConfigSource, overrides: Mapping[str, Any] | None = None) -> Simulation:
    """The simulation that a preset's name, a TOML file or a dict with its content describes.

    Args:
        overrides: values by dotted key, as in `{"dynamics.precision": "double"}`. None removes
            a key: `{"cavity": None}` gives the bare liquid.
    """
    settings = read_config(config, overrides)
    models = Models.read(settings.molecules)
    simulation = build(settings, models)
    for caution in cautions(settings, models.force_field):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return simulation


def build(config: Config, models: Models) -> Simulation:
    """The simulation for a checked config and the models that it names."""
    device = _device(config.dynamics.device)
    # Whatever torch settings the caller has, tables are made on the CPU and can enter autograd.
    with torch.device("cpu"), torch.inference_mode(False):
        return _assemble(config, models).to(device)


def _assemble(config: Config, models: Models) -> Simulation:
    molecules, dynamics = config.molecules, config.dynamics
    file = ForceFieldFile.parse(models.force_field, molecules.model)
    counts = file.counts(molecules.count)
    atoms = sum(number * len(file.species[name].atoms) for name, number in counts.items())
    if atoms > _MOST_ATOMS:
        raise InputError(
            f"molecules.count gives {atoms} atoms in a box; the limit is {_MOST_ATOMS}"
        )
    topology = file.topology(counts)
    masses = doubles([kind.mass or 0.0 for kind in file.types.values()])[topology.types]
    cell = _cell(molecules, masses, file.cutoff)

    precision = torch.float32 if dynamics.precision == "mixed" else torch.float64
    fused, pairs = dynamics.backend == "auto", file.periodic_pairs(topology, cell, precision)
    surfaces = _surfaces(models, file, topology, cell, precision, fused)
    energy = surfaces.get("energy")
    kept = topology
    if energy and energy.network.shape.size == "molecular":
        kept = replace(topology, bonds=topology.bonds[:0], angles=topology.angles[:0])
    force_field = file.build(kept, pairs, config.ewald_error)
    uncharged = file.build(topology, pairs, ewald_error=1.0)
    uncharged.coulomb.charges.zero_()
    force_field.fused = uncharged.fused = fused
    potential: nn.Module = energy or force_field
    if energy and (kept is not topology or models.surfaces["energy"].description.force_field):
        potential = JoinedPotential(force_field, energy)
    counted = topology.neutral[topology.site_molecule]
    charges = topology.site_types, force_field.coulomb.charges, counted, pairs.sites
    return Simulation(
        potential,
        surfaces.get("dipole") or PointChargeDipole(*charges),
        _cavity(config),
        *_dynamics(config.dynamics, masses),
        Packer(topology, cell, uncharged),
        boxes=config.boxes,
        modes=config.modes,
        replicas=dynamics.replicas or 1,
        seed=config.seed,
        kick=_kick(config),
        fused_noise=fused,
    )


def _surfaces(
    models: Models,
    file: ForceFieldFile,
    topology: Topology,
    cell: tuple[float, ...],
    precision: torch.dtype,
    fused: bool,
) -> dict[str, LearnedSurface]:
    if not models.surfaces:
        return {}
    if "dipole" in models.surfaces and not topology.neutral.all():
        raise InputError("molecules.dipole: a learned dipole needs neutral molecules, not ions")
    elements = [kind.element or "" for kind in file.types.values()]
    symbols = [elements[kind] for kind in topology.types.tolist()]
    box = Structure(symbols, topology.bonds[:, :2].tolist(), np.diag(cell), [True] * 3)
    return {k: LearnedSurface(v, k, box, precision, fused) for k, v in models.surfaces.items()}


def _dynamics(dynamics: Dynamics, masses: torch.Tensor) -> tuple[VelocityVerlet, Langevin]:
    timestep, kt, beads = float(dynamics.timestep), float(dynamics.temperature), dynamics.beads
    baths = Langevin(masses, kt, float(dynamics.damping_time), beads, dynamics.pile_lambda)
    if beads == 1:
        return VelocityVerlet(masses, timestep), baths
    return RingPolymerVerlet(masses, timestep, beads, kt), baths


def _kick(config: Config) -> Kick | None:
    kick = config.kick
    if kick is None or config.cavity is None:
        return None
    mode = mode_number(kick.mode, config.cavity.mode_counts())
    return Kick(mode, "xy".index(kick.polarization), kick.displacement, kick.quanta)


def _cell(molecules: Molecules, masses: torch.Tensor, cutoff: float) -> tuple[float, ...]:
    mass = float(masses.sum())
    cell: tuple[float, ...]
    if molecules.density:
        key, cell = "molecules.density", ((mass / molecules.density) ** (1 / 3),) * 3
    else:
        key, cell = "molecules.cell", tuple(map(float, molecules.cell or ()))
    if not cutoff / _MOST_EDGES <= min(cell) <= max(cell) <= cutoff * _MOST_CUTOFFS:
        raise InputError(
            f"{key} gives edges of {', '.join(f'{edge:.4g}' for edge in cell)} bohr. With this "
            f"cutoff they must lie between {cutoff / _MOST_EDGES:g} and {cutoff * _MOST_CUTOFFS:g}."
        )
    if math.prod(cell) < _LEAST_VOLUME * len(masses):
        raise InputError(
            f"{key} gives {mass / math.prod(cell) / GRAM_PER_CM3:.3g} g/cm^3, with the atoms far "
            "closer than in diamond. Check it and molecules.count."
        )
    return cell


def _cavity(config: Config) -> Cavity | None:
    cavity = config.cavity
    if cavity is None:
        return None
    if cavity.x is None:
        return UniformCavity(cavity.frequency, cavity.coupling, cavity.lifetime)
    if config.boxes * config.modes > _MOST_COUPLINGS:
        raise InputError(
            f"cavity has {config.boxes} boxes and {config.modes} modes; "
            f"the limit of their product is {_MOST_COUPLINGS:.0e}"
        )
    spacing = cavity.x.spacing, cavity.y.spacing if cavity.y else 0.0
    layout = cavity.mode_counts(), spacing, cavity.box_positions()
    return FabryPerotCavity(cavity.frequency, cavity.coupling, *layout, cavity.lifetime)


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        probe = torch.zeros((), dtype=torch.float64, device=name)
        probe.item()
    except Exception as error:  # each of torch's back ends fails in its own way
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f"dynamics.device: {name!r} is not a device that can hold float64 here ({reason})"
        ) from None
    return probe.device
