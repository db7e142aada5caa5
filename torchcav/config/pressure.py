"""Finds the cell of the bare liquid at `molecules.pressure`, and fits a start into that cell."""

import logging
import math
import time
import tomllib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchcav.config.setup import FoundCell, Setup
from torchcav.config.simulation import Barostat
from torchcav.dynamics.barostat import Mean, Rung, sample_volumes
from torchcav.dynamics.baths.langevin import Langevin
from torchcav.dynamics.initialization import fitted, initial_state, relaxed
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.dynamics.system import System
from torchcav.dynamics.thermal import with_thermal_momenta
from torchcav.errors import BlowUpError, InputError, Notice, warn_of_accuracy
from torchcav.learned.structure import Structure
from torchcav.molecules.lennard_jones import LennardJones
from torchcav.molecules.volume import centres_of_mass, likely_volume
from torchcav.state import State
from torchcav.structures.start import Start
from torchcav.units import DALTON, FEMTOSECOND, GRAM_PER_CM3, PICOSECOND

Assemble = Callable[[Setup], System]

_EXACT_EWALD_ERROR = 1e-7  # hartree/bohr
_DAMPING_TIME = 0.5 * PICOSECOND  # Stronger friction would slow the liquid's rearrangement.
# Classical averages do not depend on the masses, so heavy hydrogens buy a longer time step.
_LEAST_MASS, _LONGEST_STEP, _LARGEST_PHASE = 4 * DALTON, 2 * FEMTOSECOND, 0.6
_DISCARDED = 0.25  # of the trajectory
_SHORTEST, _LEAST_INDEPENDENT = 20 * PICOSECOND, 20
_GAS = 5.0  # times the likely volume of the liquid
_USABLE_START, _LARGEST_RESCALING = 1.4, 1.1  # ratios of volumes
_SECONDS_BETWEEN_LINES = 30.0


def find_cell(
    setup: Setup, assemble: Assemble, sketch: System, start: Start | None, quiet: bool = False
) -> FoundCell:
    """Runs the barostat on one box of the bare liquid.

    Args:
        setup: a setup with `molecules.pressure`.
        assemble: builds the system of a setup that has its cell, on its device.
        sketch: the system of `setup` in any cell.
        start: what `dynamics.start` holds. It gives the shape of the cell, and the first positions
            if its density is that of a liquid.
        quiet: whether to keep the progress out of the log.
    """
    config = setup.config
    if setup.calculator and setup.calculator.energy:
        raise InputError(
            "a calculator is too slow for the barostat, which takes some 100,000 steps. Find the "
            "density with a force field, and give it as molecules.density."
        )
    force_field: Any = sketch.packer.uncharged
    likely = likely_volume(sketch.packer.topology, force_field.lennard_jones)
    shape = np.array(start.cell if start and start.cell else (1.0, 1.0, 1.0))
    usable = start is not None and start.cell and _within(shape.prod() / likely, _USABLE_START)
    edges = shape if usable else shape * (likely / shape.prod()) ** (1 / 3)

    def bare(ratio: float, ewald_error: float = config.ewald_error) -> System:
        system = assemble(_bare(setup, edges * ratio ** (1 / 3), ewald_error))
        return replace(system, notify=notify, warned=sketch.warned)

    def notify(notice: Notice) -> None:
        if notice.category and notice.text not in told and not quiet:
            told.add(notice.text)
            notice._replace(text=f"in the barostat, {notice.text}").warn()

    def rung_at(ratio: float) -> Rung:
        exact = bare(ratio, min(config.ewald_error, _EXACT_EWALD_ERROR))
        return Rung(replace(bare(ratio), **dynamics), exact, _tail_energy(exact))

    told: set[str] = set()
    first = bare(1.0)
    state = _first_state(first, start if usable else None)
    dynamics = _fast_dynamics(first, state)
    state = with_thermal_momenta(replace(first, **dynamics), state)
    settings, pressure = config.molecules.barostat or Barostat(), config.molecules.pressure
    assert pressure is not None
    settling = _DISCARDED * min(_SHORTEST, settings.longest)
    samples = sample_volumes(rung_at, state, pressure, settling)
    mass = float(first.integrator.masses.sum())
    say = (lambda _: None) if quiet else logging.getLogger("torchcav").warning
    say(f"torchcav is finding the liquid's density at {pressure.text}.")
    try:
        mean, duration = _averaged(samples, settings, _GAS * likely, mass, say)
    except BlowUpError as error:
        raise BlowUpError(f"in the barostat, {error}", error.state) from None
    edges = edges * (mean.value / edges.prod()) ** (1 / 3)
    density, converged = mass / mean.value, _is_converged(mean, settings)
    uncertainty = density * mean.error / mean.value
    found = FoundCell(tuple(edges.tolist()), density, uncertainty, duration, converged)
    say(f"At {pressure.text}, the density is {found}.")
    return found


def is_same_liquid(first: Setup, second: Setup) -> bool:
    """Whether the barostat has the same task in two setups that use no potential from Python."""

    def task(setup: Setup) -> tuple[Any, ...]:
        molecules, dynamics = setup.config.molecules, setup.config.dynamics
        energy = setup.models.surfaces.get("energy")
        models = tomllib.loads(setup.models.force_field), energy and energy.content
        conditions = molecules.pressure, dynamics.temperature, dynamics.beads
        return *models, *conditions, molecules.count, molecules.barostat or Barostat()

    return task(first) == task(second)


def _averaged(
    samples: Iterator[tuple[float, float]],
    settings: Barostat,
    gas: float,
    mass: float,
    say: Callable[[str], None],
) -> tuple[Mean, float]:
    """Averages volumes until the mean is accurate enough. Also returns the simulated time."""
    volumes: list[float] = []
    next_check, next_line = _SHORTEST, time.monotonic() + _SECONDS_BETWEEN_LINES
    while True:
        now, volume = next(samples)
        volumes.append(volume)
        if volume > gas:
            raise InputError(
                f"the liquid boils: its density has fallen to {mass / volume / GRAM_PER_CM3:.2g} "
                "g/cm^3. Raise the pressure or lower dynamics.temperature. For a gas, give "
                "molecules.density."
            )
        due, over = time.monotonic() > next_line, now >= settings.longest
        if not (due or over or now >= next_check):
            continue
        mean = Mean.of(np.array(volumes[int(_DISCARDED * len(volumes)) :]))
        if over or (now >= next_check and _is_converged(mean, settings)):
            return mean, now
        # Each look at the error is a chance to stop on a lucky one, so there are only a few.
        next_check *= 1.25 if now >= next_check else 1
        if due:
            next_line = time.monotonic() + _SECONDS_BETWEEN_LINES
            say(
                f"After {now / PICOSECOND:.3g} ps, it is {mass / mean.value / GRAM_PER_CM3:.4f} "
                f"g/cm^3 ± {mean.error / mean.value:.2%}. The aim is ± {settings.error:.2%}."
            )


def _is_converged(mean: Mean, settings: Barostat) -> bool:
    return mean.error <= settings.error * mean.value and mean.independent >= _LEAST_INDEPENDENT


def _within(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor


def _bare(setup: Setup, edges: Sequence[float], ewald_error: float) -> Setup:
    """Returns the setup of one box with these edges, with only what its potential energy needs."""
    config = setup.config
    optical = {"dipole": "point-charge", "polarizability": None, "ewald_error": ewald_error}
    parts = {
        "molecules": config.molecules.model_copy(update=optical),
        "dynamics": config.dynamics.model_copy(update={"replicas": 1, "start": None}),
    }
    config = config.model_copy(update=parts | dict.fromkeys(("cavity", "kick", "drives")))
    energy: Any = {role: x for role, x in setup.models.surfaces.items() if role == "energy"}
    potential = {role: x for role, x in setup.external.items() if role == "potential"}
    models = replace(setup.models, surfaces=energy)
    return Setup(config, models, external=potential, found_cell=FoundCell.trial(edges))


def _first_state(system: System, start: Start | None) -> State:
    """Returns the first box of the start with any overlaps removed, or else a packed box."""
    if start is None:
        return initial_state(system, 1)
    box = Start(start.labels, start.cell, start.positions[:1, :, :1])
    return relaxed(system, initial_state(replace(system, start=fitted(system, box)), 1))


def _fast_dynamics(system: System, state: State) -> dict[str, Any]:
    """Returns the integrator and the thermostat that sample the liquid's structure soonest."""
    integrator, kt, beads = (
        system.integrator,
        system.thermostat.temperature,
        system.thermostat.beads,
    )
    if beads == 1:
        masses = integrator.masses.clamp(min=_LEAST_MASS)
        with system.scope():
            forces = system.evaluator().forces
            highest = highest_frequency(
                lambda x: forces(x.positions, x.photon_q), state, masses, system.shard
            )
        timestep = _LARGEST_PHASE / max(_LARGEST_PHASE / _LONGEST_STEP, highest)
        if timestep > integrator.timestep * integrator.slow_every:
            integrator = VelocityVerlet(masses, timestep)
    thermostat = Langevin(integrator.masses, kt, _DAMPING_TIME, beads)
    return {"integrator": integrator, "thermostat": thermostat}


def _tail_energy(system: System) -> float:
    """Returns the tail correction in hartree. It is 0 if another potential replaces the pairs."""
    volume, modules = float(system.structure.cell.det()), system.force_field.modules()
    return sum(each.tail_energy(volume) for each in modules if isinstance(each, LennardJones))


def rescaled_start(system: System, start: Start) -> Start | None:
    """Moves the molecules of a start with their centres of mass into the system's cell.

    It returns None if the volumes differ so much that the molecules would overlap or leave voids.
    A start that names no cell is taken to have the system's.
    """
    box, edges = system.structure, system.structure.cell.diagonal()
    if not start.cell or np.allclose(start.cell, edges.tolist(), rtol=1e-9, atol=0):
        return fitted(system, start)
    factors = edges / edges.new_tensor(start.cell)
    own_cell = Structure(box.symbols, box.bonds, np.diag(start.cell), [True] * 3)
    start = fitted(replace(system, structure=own_cell), start)
    if not _within(ratio := math.prod(factors.tolist()), _LARGEST_RESCALING):
        warn_of_accuracy(
            f"dynamics.start has {1 / ratio:.3g} times the volume that the liquid has at "
            "molecules.pressure. That is too far to scale it, so the boxes are packed anew."
        )
        return None
    molecules = system.integrator.masses, system.packer.topology.molecule
    centres = centres_of_mass(start.positions.mean(1, True), *molecules)
    note = f"the start's volume is scaled by {ratio:.4f}, to that at molecules.pressure."
    positions = start.positions + (factors - 1) * centres
    return replace(start, cell=edges.tolist(), positions=positions, notes=(*start.notes, note))
