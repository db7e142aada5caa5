"""Builds a simulation from a config."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.modes import MOST_COUPLINGS, FabryPerotCavity, UniformCavity, mode_number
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
from torchcav.io.start_file import read_start
from torchcav.learned.structure import Structure
from torchcav.learned.surface import JoinedPotential, LearnedSurface
from torchcav.molecules.packing import Packer
from torchcav.parameters import doubles
from torchcav.simulation import Simulation
from torchcav.structures.calculator import Calculated, Calculator, Evaluations
from torchcav.units import GRAM_PER_CM3

MOST_ATOMS = 500_000  # in one box
_MOST_IN_BATCH = 10**9  # atoms: their positions alone take 24 GB
_MOST_BOXES = 2 * 10**6
_LEAST_VOLUME = 20.0  # bohr³ per atom; diamond has 38
_MOST_CUTOFFS = 20.0  # along an edge of the cell: the wave vectors grow as its cube
_MOST_EDGES = 10.0  # along the cutoff: the images grow as its cube


def load(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    calculator: Calculator | None = None,
) -> Simulation:
    """The simulation that a preset's name, a TOML file or a dict with its content describes.

    Args:
        overrides: values by dotted key, as in `{"dynamics.precision": "double"}`. None removes
            a key: `{"cavity": None}` gives the bare liquid.
        calculator: replaces the force field, the dipole or both.
    """
    settings = read_config(config, overrides)
    models = Models.read(settings.molecules)
    simulation = build(settings, models, calculator)
    for caution in cautions(settings, models.force_field):
        warnings.warn(caution, AccuracyWarning, stacklevel=2)
    return simulation


def build(
    config: Config, models: Models, calculator: Calculator | None = None, with_start: bool = True
) -> Simulation:
    """The simulation for a checked config and the models that it names."""
    device = _device(config.dynamics.device)
    # Whatever torch settings the caller has, tables are made on the CPU and can enter autograd.
    with torch.device("cpu"), torch.inference_mode(False):
        simulation = _assemble(config, models, calculator)
        if with_start and (path := config.dynamics.start):
            try:
                size = len(simulation.masses), config.modes, simulation.beads
                simulation.start = simulation.fitted(read_start(Path(path), *size))
            except InputError as error:
                raise InputError(f"dynamics.start = {path}: {error}") from None
        return simulation.to(device)


def _assemble(config: Config, models: Models, calculator: Calculator | None) -> Simulation:
    molecules, dynamics = config.molecules, config.dynamics
    file = ForceFieldFile.parse(models.force_field, molecules.model)
    counts = file.counts(molecules.count)
    atoms = sum(number * len(file.species[name].atoms) for name, number in counts.items())
    if atoms > MOST_ATOMS:
        raise InputError(f"molecules.count gives {atoms} atoms in a box; the limit is {MOST_ATOMS}")
    total = atoms * config.boxes * dynamics.beads * (dynamics.replicas or 1)
    if total > _MOST_IN_BATCH:
        raise InputError(
            f"molecules.count, the boxes, dynamics.beads and dynamics.replicas give {total:.3g} "
            f"atoms at once; the limit is {_MOST_IN_BATCH:.0e}"
        )
    cavity = _cavity(config)
    topology = file.topology(counts)
    masses = doubles([kind.mass or 0.0 for kind in file.types.values()])[topology.types]
    cell = _cell(molecules, masses, file.cutoff)

    precision = torch.float32 if dynamics.precision == "mixed" else torch.float64
    fused = dynamics.backend == "auto"
    elements = [kind.element or "" for kind in file.types.values()]
    symbols = [elements[kind] for kind in topology.types.tolist()]
    box = Structure(symbols, topology.bonds[:, :2].tolist(), np.diag(cell), [True] * 3)
    if "dipole" in models.surfaces and not topology.neutral.all():
        raise InputError("molecules.dipole: a learned dipole needs neutral molecules, not ions")
    surfaces = {k: LearnedSurface(v, k, box, precision, fused) for k, v in models.surfaces.items()}
    energy = surfaces.get("energy")
    molecular = energy is not None and energy.network.shape.size == "molecular"
    kept = topology.between_molecules() if molecular else topology
    pairs = file.periodic_pairs(kept, cell, precision)
    force_field = file.build(kept, pairs, config.ewald_error)
    whole = file.periodic_pairs(topology, cell, precision) if molecular else pairs
    uncharged = file.build(topology, whole, ewald_error=1.0)
    uncharged.coulomb.charges.zero_()
    force_field.fused = uncharged.fused = fused
    potential: nn.Module = energy or force_field
    if energy and (molecular or models.surfaces["energy"].description.force_field):
        potential = JoinedPotential(force_field, energy)
    dipole: nn.Module = surfaces.get("dipole") or file.dipole(topology, force_field)
    if calculator is not None:
        potential, dipole = _calculated(calculator, box, models, potential, dipole)
    return Simulation(
        potential,
        dipole,
        cavity,
        *_dynamics(config.dynamics, masses),
        Packer(topology, cell, uncharged),
        structure=box,
        boxes=config.boxes,
        modes=config.modes,
        replicas=dynamics.replicas or 1,
        seed=config.seed,
        kick=_kick(config),
        fused_noise=fused,
        relax=dynamics.relax and dynamics.start is not None,
    )


def _calculated(
    calculator: Calculator, box: Structure, models: Models, potential: nn.Module, dipole: nn.Module
) -> tuple[nn.Module, nn.Module]:
    if not isinstance(calculator, Calculator):
        raise InputError(
            f"calculator must be a torchcav.Calculator, got {type(calculator).__name__}"
        )
    for name in models.surfaces:
        if getattr(calculator, name):
            raise InputError(f"molecules.{name} and the calculator both give the {name}")
    shared = Evaluations(calculator, box)
    return (
        Calculated(shared, "energy") if calculator.energy else potential,
        Calculated(shared, "dipole") if calculator.dipole else dipole,
    )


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
    resolved = all(axis.modes <= (axis.boxes or 0) for axis in (cavity.x, cavity.y) if axis)
    if config.boxes > _MOST_BOXES:
        raise InputError(f"cavity has {config.boxes} boxes; the limit is {_MOST_BOXES:.0e}")
    if config.boxes * config.modes > MOST_COUPLINGS and not resolved:
        raise InputError(
            f"cavity has {config.boxes} boxes and {config.modes} modes; the limit of their product "
            f"is {MOST_COUPLINGS:.0e}, unless each axis has an even grid with a box for each mode"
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
