"""Langevin equilibration, then consecutive trajectories from fresh momenta."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcav.cavity.symmetry import asymmetry
from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import BlowUpError
from torchcav.io.cautions import cautions
from torchcav.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from torchcav.io.config import Config
from torchcav.io.files import sync
from torchcav.io.loading import build
from torchcav.io.models import Models
from torchcav.io.run import Run, aliasing
from torchcav.io.run_file import RUN_FILE, append_frames, create_run
from torchcav.io.sources import ConfigSource, Source, read_config
from torchcav.parameters import fixed_parameters
from torchcav.runs.folder import claim, clear, continues, resumable, with_replicas
from torchcav.runs.log import log, warn
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.simulation import Simulation
from torchcav.state import State

_LARGEST_DRIFT = 0.05  # kT per atom and bead in one trajectory


@dataclass(frozen=True)
class Progress:
    """Where a run stands. `done` and `total` count the steps of all replicas together."""

    stage: str
    done: int
    total: int
    timestep: float


def run(
    config: ConfigSource,
    output: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
) -> Run:
    """Carries out a config, as `load` takes it, and stores it in the folder `output`.

    Args:
        overrides: as for `load`.
        resume: go on from the folder's last checkpoint, or start if it holds no run.
        overwrite: replace the run that the folder holds.
        progress: called at the start and after each block of steps.
    """
    folder = Path(output).expanduser()
    settings = read_config(config, overrides)
    models = Models.read(settings.molecules)
    simulation = build(settings, models)
    Plan.of(settings)  # so that a mistake leaves no folder behind
    with claim(folder), torch.no_grad(), fixed_parameters():
        if resumed := continues(folder / RUN_FILE, "a run", resume, overwrite):
            settings = resumable(folder, settings, models)
        plan = Plan.of(settings, models)
        aliased = None
        if not resumed:
            settings = with_replicas(settings, plan.replicas)
            highest = _begin(folder, settings, models, simulation, plan)
            aliased = aliasing(settings.output.every, highest)
        device = simulation.masses.device
        start, report = load_checkpoint(folder, device), progress or (lambda _: None)
        if start.step < plan.steps:
            log(folder, f"torchcav {version('torchcav')} on {device}, from step {start.step}")
            problems = cautions(settings, models.force_field)
            for problem in filter(None, (*problems, asymmetry(simulation.cavity), aliased)):
                warn(folder, problem)
            simulation.on_excursion = partial(warn, folder)
            _carry_out(folder, simulation, plan, start, report)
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
    folder: Path, config: Config, models: Models, simulation: Simulation, plan: Plan
) -> float:
    """Writes the start state and then the empty run, so that every run has a checkpoint.

    Returns the highest frequency of the system.
    """
    state = simulation.initial_state(plan.replicas)
    highest = highest_frequency(simulation.forces, state, simulation.masses)
    clear(folder)
    save_checkpoint(folder, Checkpoint(state, 0))
    example = Recorder(simulation)(state)
    create_run(folder, config, models, simulation, example, plan.frames, highest)
    return highest


def _carry_out(
    folder: Path,
    simulation: Simulation,
    plan: Plan,
    start: Checkpoint,
    report: Callable[[Progress], None],
) -> None:
    state, step, unkicked = start
    block = plan.block(state.positions.numel() // 3)
    saved, total = step, plan.work(plan.steps)
    while step < plan.steps:
        stage = _stage(plan, step)
        report(Progress(stage, plan.work(step), total, simulation.timestep))
        _, replicas, within = plan.locate(step)
        if within <= 0 and unkicked:  # so the energy of one kick never reaches the next trajectory
            state, unkicked = unkicked.replace(time=state.time), None
        if replicas < len(state.positions):
            state = state.map(lambda x: x[:replicas])  # noqa: B023
        if within == 0:
            state = simulation.resample_momenta(state)
            if simulation.kicked_polarizations:
                state, unkicked = simulation.kick(state), state
        count = min(block, -within if within < 0 else plan.duration - within)
        try:
            if within < 0:
                state, _ = simulation.rollout(state, count, thermostat=True)
            else:
                state = _record(folder, simulation, plan, state, step, count)
        except BlowUpError as error:
            log(folder, f"error: during {stage}, {error}")
            kept = f"All that was recorded before is kept in {folder}."
            raise BlowUpError(f"during {stage}, {error} {kept}", error.state) from None
        step += count
        # Every round ends in a checkpoint, so a resumed run never rewinds a finished trajectory.
        if within + count in (0, plan.duration) or step + block > saved + plan.checkpoint:
            sync(folder / RUN_FILE)
            save_checkpoint(folder, Checkpoint(state, step, unkicked))
            saved = step


def _stage(plan: Plan, step: int) -> str:
    if step < plan.equilibration:
        return "equilibration"
    first, count, _ = plan.locate(step)
    which = f"trajectory {first + 1}" if count == 1 else f"trajectories {first + 1}-{first + count}"
    return f"{which} of {plan.trajectories}"


def _record(
    folder: Path, simulation: Simulation, plan: Plan, state: State, step: int, count: int
) -> State:
    """Runs and stores `count` steps of a round."""
    trajectory, _, within = plan.locate(step)
    first = within // plan.stride + 1
    with Recorder(simulation) as observe:
        if within == 0:
            append_frames(folder, trajectory, 0, {k: v[None] for k, v in observe(state).items()})
        try:
            state, seen = simulation.rollout(state, count, observe, plan.stride)
        except BlowUpError as error:
            if error.seen:
                append_frames(folder, trajectory, first, error.seen)
            raise
    append_frames(folder, trajectory, first, seen)
    return state
