"""Builds the modules of a system from its setup: potential, dipole, cavity and dynamics."""

import math

import numpy as np
import torch
from torch import nn

from torchcav.cavity.energy import Cavity
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.config import force_field_modules as modules
from torchcav.config.cavity_modules import build_cavity, build_drives, build_edges
from torchcav.config.dielectric import background_index, build_coupling
from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config, Dynamics
from torchcav.config.warnings import expect_no_resonance
from torchcav.config.without_terms import expect_replaced
from torchcav.dynamics.backend import Backend, choose_forces
from torchcav.dynamics.baths.langevin import Langevin
from torchcav.dynamics.integrators.ring_polymer import RingPolymerVerlet
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.dynamics.kick import Kick
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.dynamics.system import System
from torchcav.errors import InputError, errors_at
from torchcav.external.bound import BoundModel
from torchcav.learned.structure import Structure
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules.force_field import ForceField, SumOfTerms
from torchcav.molecules.packing import Packer
from torchcav.molecules.topology import Topology
from torchcav.parameters import doubles, fixed_parameters
from torchcav.sharding import Shard
from torchcav.state import State
from torchcav.structures.calculator import Calculated, Calculator, Evaluations
from torchcav.units import GRAM_PER_CM3, Quantity

MOST_ATOMS = 500_000  # in one box
_MOST_IN_BATCH = 10**9  # atoms of all boxes, beads and replicas; their positions alone take 24 GB
_LEAST_VOLUME = 20.0  # bohr³ per atom; diamond has 38
_SKETCH_VOLUME = 80.0  # bohr³ per atom, about that of a liquid, until the barostat has run
_MOST_CUTOFFS = 20.0  # the longest edge over the cutoff; the wave vectors grow as its cube
_MOST_EDGES = 10.0  # the cutoff over the shortest edge; the periodic images grow as its cube


def assemble(setup: Setup) -> System:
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
