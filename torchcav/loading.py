"""Builds a simulation from a config."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.communicator import Communicator
from torchcav.config.assembly import assemble
from torchcav.config.devices import automatic, chosen_device
from torchcav.config.pressure import find_cell, is_same_liquid, rescaled_start
from torchcav.config.setup import FoundCell, Setup
from torchcav.config.simulation import Config, Dynamics
from torchcav.config.socket_table import expect_one_rank
from torchcav.config.sources import ConfigSource
from torchcav.config.warnings import config_warnings
from torchcav.dynamics.device_check import verify_kernels
from torchcav.dynamics.initialization import fitted
from torchcav.dynamics.system import System
from torchcav.errors import Notice, PerformanceWarning, errors_at
from torchcav.external.model import TorchModel
from torchcav.external.server import SocketServer
from torchcav.sharding import Shard
from torchcav.simulation import Simulation
from torchcav.storage.start_file import read_start, run_at
from torchcav.structures.calculator import Calculator
from torchcav.structures.start import Start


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
    device = chosen_device(setup.config.dynamics.device) if sharded else None
    communicator = Communicator.of(bool(sharded), device)
    setup = at_pressure(setup, communicator)
    simulation = build(setup)
    if cavity is not None:  # itself, so that gradients reach its parameters
        simulation.cavity = cavity.to(simulation.masses.device)
    if sharded:
        expect_one_rank(setup.config.socket, communicator.ranks)
        simulation.shard = Shard.of(setup.config.boxes, communicator.rank, communicator.ranks)
    for text in config_warnings(setup):
        Notice(text).warn()
    return simulation


def build(setup: Setup, with_start: bool = True) -> Simulation:
    """Builds the simulation of a `Setup`. Unless `with_start`, it ignores `dynamics.start`."""
    config, setup = setup.config, at_pressure(setup)
    # Whatever torch settings the caller has, tables are made on the CPU and can enter autograd.
    with torch.device("cpu"), torch.inference_mode(False):
        system = assemble(setup)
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

    def on_device(bare: Setup) -> System:
        return _on_its_device(assemble(bare), bare.config.dynamics)

    # Setting the default device slows every operation, so that is done only where it is needed.
    on_cpu: Any = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with on_cpu, torch.inference_mode(False), torch.no_grad():
        sketch, start, found = assemble(setup), None, None  # This finds mistakes before the wait.
        if path := config.dynamics.start:
            with errors_at(f"dynamics.start = {path}"):
                start, found = _read_start(config, sketch), _cell_of_run(Path(path), setup)
                start.check_atoms(sketch.structure)
        with errors_at("molecules.pressure"):
            own = found or find_cell(setup, on_device, sketch, start, not communicator.is_root)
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
    system = assemble(setup)
    system.modules().to(setup.config.dynamics.device)
    return system
