"""Begins, resumes or extends a run: Langevin equilibration, then consecutive trajectories."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcav.cavity.symmetry import asymmetry
from torchcav.io.cautions import cautions, repeated_start
from torchcav.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from torchcav.io.config import Config
from torchcav.io.loading import build
from torchcav.io.models import Models
from torchcav.io.run import Run
from torchcav.io.run_file import RUN_FILE, create_run, extend_run, stored_bytes
from torchcav.io.sources import ConfigSource, Source, read_config
from torchcav.parameters import fixed_parameters
from torchcav.runs.feasibility import expect_resolved, expect_room
from torchcav.runs.folder import claim, clear, continues, resumable, with_replicas
from torchcav.runs.log import log, warn
from torchcav.runs.marching import March, Progress
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.simulation import Simulation
from torchcav.structures.calculator import Calculator

_LARGEST_DRIFT = 0.05  # kT per atom and bead in one trajectory


def run(
    config: ConfigSource,
    output: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
    calculator: Calculator | None = None,
) -> Run:
    """Carries out a config, as `load` takes it, and stores it in the folder `output`.

    Ctrl-C and SIGTERM write a checkpoint, and then raise `KeyboardInterrupt` and `SystemExit`.

    Args:
        overrides, calculator: as for `load`.
        resume: go on from the folder's last checkpoint, or start if it holds no run. The config
            may ask for more trajectories than before.
        overwrite: replace the run that the folder holds.
        progress: called at the start and after each block of steps.
    """
    folder, settings = Path(output).expanduser(), read_config(config, overrides)
    report, models = progress or (lambda _: None), Models.read(settings.molecules)
    plan = Plan.of(settings, models, calculator is not None)
    resumed = continues(folder / RUN_FILE, "a run", resume, overwrite)
    simulation = build(settings, models, calculator, with_start=not resumed)
    with torch.no_grad(), fixed_parameters():
        if not resumed:  # before the folder is touched, so that a mistake leaves it as it was
            state = simulation.opening_state(plan.replicas)
            expect_resolved(settings, simulation, state)
        with claim(folder):
            if continues(folder / RUN_FILE, "a run", resume, overwrite) or resumed:
                settings, plan = _reopen(folder, settings, models, simulation)
            else:
                settings = with_replicas(settings, plan.replicas)
                _begin(folder, settings, models, simulation, plan, Checkpoint(state, 0))
            device = simulation.masses.device
            start = _start_of(folder, plan, device)
            if start.step < plan.steps:
                log(folder, f"torchcav {version('torchcav')} on {device}, from step {start.step}")
                others = asymmetry(simulation.cavity), repeated_start(settings, simulation)
                for problem in filter(None, (*cautions(settings, models.force_field), *others)):
                    warn(folder, problem)
                simulation.on_excursion = partial(warn, folder)
                March(folder, simulation, plan, settings.dynamics).to_end(start, report)
                log(folder, "finished")
            total = plan.work(plan.steps)
            report(Progress("done", total, total, simulation.timestep))
    result = Run(folder)
    drift = np.abs(result.energy_drift()).max()
    thermal = settings.dynamics.temperature * settings.dynamics.beads
    if drift > _LARGEST_DRIFT * thermal > 0:
        warn(
            folder,
            f"the energy drifts by {drift / thermal:.2g} kT per atom in a trajectory, so the "
            "results are doubtful. Shorten dynamics.timestep.",
        )
    return result


def _begin(
    folder: Path,
    config: Config,
    models: Models,
    simulation: Simulation,
    plan: Plan,
    start: Checkpoint,
) -> None:
    """Writes the start state and then the empty run, so that every run has a checkpoint."""
    example = Recorder(simulation)(start.state)
    size = stored_bytes(config, example, start.state, plan.frames)
    expect_room(folder, size + 4 * sum(x.nbytes for x in start.state.tensors()), replacing=True)
    clear(folder)
    save_checkpoint(folder, start)
    create_run(folder, config, models, simulation, example, plan.frames)


def _reopen(
    folder: Path, config: Config, models: Models, simulation: Simulation
) -> tuple[Config, Plan]:
    """The stored run's config and plan, with room made for any further trajectories."""
    config, stored = resumable(folder, config, models, simulation)
    old, plan = Plan.of(stored), Plan.of(config)
    if plan.trajectories > old.trajectories:
        size = (folder / RUN_FILE).stat().st_size * plan.trajectories // old.trajectories
        expect_room(folder, size, replacing=False)
        extend_run(folder, config, load_checkpoint(folder, torch.device("cpu")).finished)
        log(folder, f"extended from {old.trajectories} to {plan.trajectories} trajectories")
    return config, plan


def _start_of(folder: Path, plan: Plan, device: torch.device) -> Checkpoint:
    """If replicas that sat out the last round are now to take part, that round is run again."""
    now = load_checkpoint(folder, device)
    if now.fork and plan.locate(now.fork.step)[1] > len(now.state.positions):
        return now.fork
    return now
