"""Builds a simulation from a config."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.communicator import Communicator, join
from torchcav.config import force_field_modules as modules
from torchcav.config.cavity_modules import build_cavity, build_drives, build_edges
from torchcav.config.devices import automatic, chosen_device
from torchcav.config.dielectric import background_index, build_coupling
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.pressure import find_cell, is_same_liquid, rescaled_start
from torchcav.config.setup import FoundCell, Setup
from torchcav.config.simulation import Config, Dynamics
from torchcav.config.socket_table import expect_one_rank
from torchcav.config.sources import ConfigSource
from torchcav.config.warnings import config_warnings, expect_no_resonance
from torchcav.config.without_terms import expect_replaced
from torchcav.dynamics.backend import Backend, choose_forces
from torchcav.dynamics.baths.langevin import Langevin
from torchcav.dynamics.device_check import verify_kernels
from torchcav.dynamics.initialization import fitted
from torchcav.dynamics.integrators.ring_polymer import RingPolymerVerlet
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.dynamics.kick import Kick
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.dynamics.system import System
from torchcav.errors import InputError, Notice, PerformanceWarning, errors_at
from torchcav.external.bound import BoundModel
from torchcav.external.model import TorchModel
from torchcav.external.server import SocketServer
from torchcav.learned.structure import Structure
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.force_field import ForceField, SumOfTerms
from torchcav.molecules.packing import Packer
from torchcav.molecules.topology import Topology
from torchcav.parameters import doubles, fixed_parameters
from torchcav.sharding import Shard
from torchcav.simulation import Simulation
from torchcav.state import State
from torchcav.storage.start_file import read_start, run_at
from torchcav.structures.calculator import Calculated, Calculator, Evaluations
from torchcav.structures.start import Start
from torchcav.units import GRAM_PER_CM3, Quantity

MOST_ATOMS = 500_000  # in one box
_MOST_IN_BATCH = 10**9  # atoms of all boxes, beads and replicas; their positions alone take 24 GB
_LEAST_VOLUME = 20.0  # bohr³ per atom; diamond has 38
_SKETCH_VOLUME = 80.0  # bohr³ per atom, about that of a liquid, until the barostat has run
_MOST_CUTOFFS = 20.0  # the longest edge over the cutoff; the wave vectors grow as its cube
_MOST_EDGES = 10.0  # the cutoff over the shortest edge; the periodic images grow as its cube


def load(
    config: ConfigSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    potential: TorchModel | None = None,
    dipole: TorchModel | None = None,
    calculator: Calculator | SocketServer | None = None,
    cavity: Cavity | None = None,
    drives: Mapping[str, Drive] | None = None,
    sharded: bool = False,
) -> Simulation:
    """Builds the simulation that a config describes, to work with in Python.

    Nothing is packed or integrated yet: begin with `Simulation.initial_state`. Only a config with
    `molecules.pressure` takes minutes to load, since the barostat first finds its cell. To carry
    out a whole config and store its results, use `run` instead. A mistake in the config raises an
    `InputError` that names the key, and a doubtful setting gives an `AccuracyWarning`.

    Args:
        config: the name of a preset such as "cavity1", the path of a TOML file, or a dict with the
            content of such a file.
        overrides: values by dotted key, as in `{"dynamics.timestep": "0.25 fs"}`. None removes a
            key, so `{"cavity": None}` gives the bare liquid. Setting a key also removes its
            alternative, as `molecules.density` removes `molecules.cell`.
        potential: a `TorchModel` or a `TorchSimModel` that gives the molecules' energy.
        dipole: a `TorchModel` that gives their dipole.
        calculator: a `Calculator` that replaces the force field, the dipole or both, or a
            `SocketServer` whose clients replace the force field.
        cavity: a `Cavity` module that replaces the table `[cavity]`, and thereby sets the numbers
            of boxes and modes. The simulation holds this very module, so gradients reach it.
        drives: a dict of `Drive` by name, in addition to the drives of the config.
        sharded: whether to divide the boxes among the ranks of `torch.distributed`. All ranks must
            then make the same calls.

    Returns:
        The `Simulation`, on the device that `dynamics.device` names.

    Example:
        ```python
        sim = tc.load("cavity0", {"dynamics.temperature": "280 K"})
        state, dipoles = sim.rollout(sim.initial_state(), 100, observe=sim.dipoles, stride=4)
        ```
    """
    setup = Setup.read(config, overrides, calculator, cavity, drives, potential, dipole)
    ranks = Communicator.of(True, chosen_device(setup.config.dynamics.device)) if sharded else None
    setup = at_pressure(setup, ranks)
    simulation = build(setup)
    if cavity is not None:  # itself, so that gradients reach its parameters
        simulation.cavity = cavity.to(simulation.masses.device)
    if sharded:
        expect_one_rank(setup.config.socket, ranks.ranks if ranks else 1)
        simulation.shard = Shard.of(setup.config.boxes, *join(simulation.masses.device))
    for text in config_warnings(setup):
        Notice(text).warn()
    return simulation


def build(setup: Setup, with_start: bool = True) -> Simulation:
    """Builds the simulation of a `Setup`. Unless `with_start`, it ignores `dynamics.start`."""
    config, setup = setup.config, at_pressure(setup)
    # Whatever torch settings the caller has, tables are made on the CPU and can enter autograd.
    with torch.device("cpu"), torch.inference_mode(False):
        system = _assemble(setup)
        if with_start and config.dynamics.start:
            system = replace(system, start=_fitted_start(config, system))
        verify = partial(verify_kernels, precision=config.dynamics.precision, probe=_probe)
        system = replace(_on_its_device(system, config.dynamics), verify=verify)
        system.drive_tables(0)  # This refuses a drive that does not fit the cavity.
        system.verify_device()
        return Simulation(system)


def at_pressure(setup: Setup, communicator: Communicator | None = None) -> Setup:
    """Returns the setup with the cell at `molecules.pressure`, if it has that key and no cell yet.

    A start from a run of the same liquid brings its cell. Otherwise every rank runs the barostat,
    since one that only waited would time out, and all take the root's result.
    """
    config, communicator = setup.config, communicator or Communicator()
    if config.molecules.pressure is None or setup.found_cell:
        return setup

    def assemble(bare: Setup) -> System:
        return _on_its_device(_assemble(bare), bare.config.dynamics)

    # Setting the default device slows every operation, so that is done only where it is needed.
    on_cpu: Any = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad():
        sketch, start, found = _assemble(setup), None, None  # This finds mistakes before the wait.
        if path := config.dynamics.start:
            with errors_at(f"dynamics.start = {path}"):
                start, found = _read_start(config, sketch), _cell_of_run(Path(path), setup)
                start.check_atoms(sketch.structure)
        with errors_at("molecules.pressure"):
            own = found or find_cell(setup, assemble, sketch, start, not communicator.is_root)
    return setup.with_cell(communicator.on_root(lambda: own))


def _cell_of_run(path: Path, setup: Setup) -> FoundCell | None:
    """Returns the cell that the run at `path` has found, if that was for the very same liquid."""
    run = run_at(path)
    if run is None or "potential" in {*run.models, *setup.external} or setup.calculator:
        return None
    stored = run.stored_setup()
    return stored.found_cell if is_same_liquid(stored, setup) else None


def _read_start(config: Config, system: System) -> Start:
    size = len(system.integrator.masses), config.modes, config.dynamics.beads
    return read_start(Path(config.dynamics.start or ""), *size)


def _fitted_start(config: Config, system: System) -> Start | None:
    """Reads `dynamics.start`, and fits it to the system. None stands for packed boxes."""
    with errors_at(f"dynamics.start = {config.dynamics.start}"):
        start = _read_start(config, system)
        return (rescaled_start if config.molecules.pressure else fitted)(system, start)


def _on_its_device(system: System, dynamics: Dynamics) -> System:
    """Moves the modules to `dynamics.device`. For "auto", the result says why it is that one."""
    if dynamics.device != "auto":
        system.modules().to(chosen_device(dynamics.device))
        return system
    atoms = len(system.integrator.masses) * system.shard.boxes * dynamics.beads * system.replicas
    name, reason, is_idle = automatic(math.inf if dynamics.backend == "warp" else atoms)
    system.modules().to(chosen_device(name))
    if name != "cpu" and dynamics.backend != "warp" and (gaps := system.off_the_kernels()):
        system.modules().to(name := "cpu")
        reason = f"on a GPU, {gaps[0]}"
    placement = reason and f'the device "auto" is {name}, because {reason}'
    if is_idle:
        system.notify(Notice(f"{placement}.", PerformanceWarning))
    return replace(system, placement=placement)


def _probe(overrides: Mapping[str, Any]) -> System:
    """Builds the water on which the kernels of a device are verified."""
    setup = Setup.read("water", overrides)
    system = _assemble(setup)
    system.modules().to(setup.config.dynamics.device)
    return system


def _assemble(setup: Setup) -> System:
    """Builds all modules of a system, and leaves out only the start.

    A learned energy replaces the force field, or is added to it as a correction. One that was
    learned for single molecules leaves the force field the terms between molecules. The same
    holds for a torch model. Boxes are always packed with the whole force field, without its
    charges.
    """
    config, models = setup.config, setup.models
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
    topology = modules.build_topology(file, counts)
    masses = doubles([kind.mass or 0.0 for kind in file.types.values()])[topology.types]
    cell = _cell(setup, masses, file.cutoff)
    cavity = build_cavity(setup, math.prod(cell))

    precision = torch.float32 if dynamics.precision == "mixed" else torch.float64
    backend = Backend(dynamics.backend)
    elements = [kind.element or "" for kind in file.types.values()]
    symbols = [elements[kind] for kind in topology.types.tolist()]
    box = Structure(symbols, topology.bonds(), np.diag(cell), [True] * 3)
    if "dipole" in models.surfaces and not topology.neutral.all():
        raise InputError("molecules.dipole: a learned dipole needs neutral molecules, not ions")
    surfaces = {
        k: LearnedSurface(v, k, box, backend, precision) for k, v in models.surfaces.items()
    }
    energy = surfaces.get("energy")
    molecular = energy is not None and energy.network.shape.size == "molecular"
    if (model := setup.external.get("potential")) and not model.correction:
        molecular = model.per_molecule
    kept = topology.between_molecules() if molecular else topology
    pairs = modules.build_pairs(file, kept, cell, precision)
    force_field = modules.build_force_field(file, kept, pairs, config.ewald_error, backend)
    all_pairs = modules.build_pairs(file, topology, cell, precision) if molecular else pairs
    uncharged = modules.build_force_field(file, topology, all_pairs, error=1.0, backend=backend)
    uncharged.coulomb.charges.zero_()
    potential: nn.Module = energy or force_field
    if energy and (molecular or models.surfaces["energy"].description.force_field):
        potential = SumOfTerms({"kept": force_field, "learned": energy})
    charges = file, topology, force_field, masses if molecules.ions_couple else None
    dipole: nn.Module = surfaces.get("dipole") or modules.build_dipole(*charges)
    if setup.calculator is not None:
        potential, dipole = _calculated(setup.calculator, box, models, potential, dipole)
    if config.socket:
        _expect_no_other_energy(setup)
        potential = config.socket.build(setup.server, box, topology.geometry)
    packer = Packer(topology, cell, uncharged)
    potential = _with_model(setup, "potential", potential, box, packer)
    dipole = _with_model(setup, "dipole", dipole, box, packer)
    if not file.terms:
        expect_replaced(molecules.model, force_field, potential, dipole, cavity is not None)
    if dynamics.slow_every > 1:
        if force_field not in potential.modules():
            raise InputError(
                "dynamics.slow_every needs the force field's Lennard-Jones and Coulomb terms, "
                "which this learned energy, torch model, calculator or socket replaces"
            )
        expect_no_resonance(dynamics, _highest_at_rest(uncharged, topology, masses, cavity))
    integrator, thermostat = _dynamics(dynamics, masses)
    return System(
        force_field=potential,
        dipole=dipole,
        cavity=cavity,
        light_matter=build_coupling(setup, surfaces.get("polarizability"), cavity, math.prod(cell)),
        integrator=integrator,
        thermostat=thermostat,
        edges=build_edges(config, cavity),
        drives={**build_drives(config), **setup.drives},
        seed=config.seed,
        shard=Shard.of(config.boxes),
        structure=box,
        packer=packer,
        backend=backend,
        modes=config.modes,
        replicas=dynamics.replicas or 1,
        kick=_kick(config),
        relax=dynamics.relax and dynamics.start is not None,
    )


def _highest_at_rest(
    force_field: ForceField, topology: Topology, masses: torch.Tensor, cavity: Cavity | None
) -> float:
    """Returns the highest frequency of the molecules at rest and of the empty cavity."""
    shard, nothing = Shard.of(1), masses.new_zeros(1, 1, 0, 2)
    shapes = topology.geometry[None, None, None]
    with torch.no_grad(), fixed_parameters():
        forces = choose_forces(force_field, nn.Identity(), None, LightMatterCoupling(), shard)
        state, evaluate = State(shapes, shapes, nothing, nothing), forces.evaluator.forces
        bonded = highest_frequency(
            lambda x: evaluate(x.positions, nothing, 0), state, masses, shard
        )
    return max(bonded, float(cavity.mode_frequencies().max()) if cavity else 0.0)


def _calculated(
    calculator: Calculator, box: Structure, models: Models, potential: nn.Module, dipole: nn.Module
) -> tuple[nn.Module, nn.Module]:
    """Returns the energy and dipole modules, with those that the calculator gives replaced."""
    if not isinstance(calculator, Calculator):
        raise InputError(
            f"calculator must be a torchcav.Calculator, got {type(calculator).__name__}"
        )
    for name in models.surfaces:
        if getattr(calculator, name, False):
            raise InputError(f"molecules.{name} and the calculator both give the {name}")
    shared = Evaluations(calculator, box)
    return (
        Calculated(shared, "energy") if calculator.energy else potential,
        Calculated(shared, "dipole") if calculator.dipole else dipole,
    )


def _expect_no_other_energy(setup: Setup) -> None:
    """Refuses whatever else would replace the force field, which the socket's clients do."""
    model = setup.external.get("potential")
    rivals = {
        "a learned energy in [molecules]": "energy" in setup.models.surfaces,
        "the calculator": getattr(setup.calculator, "energy", False),
        "potential=, unless it has correction=True,": model and not model.correction,
    }
    for rival, is_there in rivals.items():
        if is_there:
            raise InputError(f"{rival} and the clients of the socket both give the energy")


def _with_model(
    setup: Setup, role: str, module: nn.Module, box: Structure, packer: Packer
) -> nn.Module:
    """Puts the user's "potential" or "dipole" in place of the config's `module`, or adds it."""
    if (model := setup.external.get(role)) is None:
        return module
    output = "energy" if role == "potential" else role
    calculated = getattr(setup.calculator, output, False)
    if not model.correction and (calculated or output in setup.models.surfaces):
        raise InputError(
            f"{'the calculator' if calculated else f'molecules.{output}'} and {role}= both give "
            f"the {output}. To add the two, set correction=True."
        )
    undecided = setup.config.molecules.local_field is None and background_index(setup) != 1
    if role == "dipole" and model.per_molecule and not model.correction and undecided:
        raise InputError(
            "the liquid has a refractive index, so set molecules.local_field: true if this "
            "dipole is that of an isolated molecule, and false if it was fitted to the liquid"
        )
    with errors_at(role):
        bound = BoundModel(model, role, box, packer.rough_box())
    if model.correction or (model.per_molecule and role == "potential"):
        return SumOfTerms({"kept": module, "model": bound})
    return bound


def _dynamics(dynamics: Dynamics, masses: torch.Tensor) -> tuple[VelocityVerlet, Langevin]:
    timestep, kt, beads = float(dynamics.timestep), float(dynamics.temperature), dynamics.beads
    baths = Langevin(masses, kt, float(dynamics.damping_time), beads, dynamics.pile_lambda)
    if beads == 1:
        return VelocityVerlet(masses, timestep, dynamics.slow_every), baths
    return RingPolymerVerlet(masses, timestep, beads, kt, dynamics.slow_every), baths


def _kick(config: Config) -> Kick | None:
    kick = config.kick
    if kick is None or config.cavity is None:
        return None
    mode = config.cavity.numbering().number(kick.mode)
    return Kick(mode, "xy".index(kick.polarization), kick.displacement, kick.quanta, kick.bare)


def _cell(setup: Setup, masses: torch.Tensor, cutoff: Quantity) -> tuple[float, ...]:
    """Returns the three edges of a box in bohr, after checking them against cutoff and density."""
    molecules, mass = setup.config.molecules, float(masses.sum())
    cell: tuple[float, ...]
    if molecules.pressure:
        sketch = ((_SKETCH_VOLUME * len(masses)) ** (1 / 3),) * 3
        key, cell = (
            "molecules.pressure",
            tuple(setup.found_cell.edges if setup.found_cell else sketch),
        )
    elif molecules.density:
        key, cell = "molecules.density", ((mass / molecules.density) ** (1 / 3),) * 3
    else:
        key, cell = "molecules.cell", tuple(map(float, molecules.cell or ()))
    if not cutoff / _MOST_EDGES <= min(cell) <= max(cell) <= cutoff * _MOST_CUTOFFS:
        shown = (molecules.cell[0] if molecules.cell else cutoff).in_same_unit
        raise InputError(
            f"{key} gives edges of {', '.join(map(shown, dict.fromkeys(cell)))}. With a cutoff of "
            f"{cutoff.text} they must lie between {shown(cutoff / _MOST_EDGES)} and "
            f"{shown(cutoff * _MOST_CUTOFFS)}."
        )
    if math.prod(cell) < _LEAST_VOLUME * len(masses):
        raise InputError(
            f"{key} gives {mass / math.prod(cell) / GRAM_PER_CM3:.3g} g/cm^3, with the atoms far "
            "closer than in diamond. Check it and molecules.count."
        )
    return cell
