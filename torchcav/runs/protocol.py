"""Langevin equilibration, then consecutive NVE trajectories from fresh momenta."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcav.dynamics.stiffness import highest_frequency
from torchcav.errors import AccuracyWarning, BlowUpError, InputError
from torchcav.io import hdf5
from torchcav.io.checkpoint import load_checkpoint, save_checkpoint
from torchcav.io.config import Config
from torchcav.io.loading import build, force_field_text
from torchcav.io.run import Run, aliasing
from torchcav.io.run_file import RUN_FILE, append_frames, create_run, frame
from torchcav.io.sources import Source, read_config
from torchcav.parameters import fixed_parameters
from torchcav.runs.folder import claim, clear, resumable, with_replicas
from torchcav.runs.plan import Plan
from torchcav.simulation import Simulation
from torchcav.state import State

# A block is what is held in memory between two writes and two reports of progress.
_BLOCK_ATOM_STEPS = 2 * 10**7
_BLOCK_STEPS = 2000
_LARGEST_DRIFT = 0.05  # kT per atom in one trajectory


@dataclass(frozen=True)
class Progress:
    """Where a run stands. `done` and `total` count the steps of all replicas together."""

    stage: str
    done: int
    total: int
    timestep: float


def run(
    config: Source,
    output: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
) -> Run:
    """Carries out a preset or a TOML config and stores it in the folder `output`.

    Args:
        overrides: as for `load`.
        resume: go on from the folder's last checkpoint, or start if it holds no run.
        overwrite: replace the run that the folder holds.
        progress: called at the start and after each block of steps.
    """
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    folder = Path(output).expanduser()
    settings = read_config(config, overrides)
    force_field = force_field_text(settings)
    simulation = build(settings, force_field)
    Plan.of(settings)  # so that a mistake leaves no folder behind
    with claim(folder), torch.no_grad(), fixed_parameters():
        exists = (folder / RUN_FILE).exists()
        if exists and not (resume or overwrite):
            raise InputError(
                f"{folder} already holds a run. Choose another folder, continue it with --resume, "
                "or replace it with --overwrite."
            )
        if exists and resume:
            settings = resumable(folder, settings, force_field)
        plan = Plan.of(settings)
        if exists and resume:
            state, step = load_checkpoint(folder, simulation.masses.device)
        else:
            settings = with_replicas(settings, plan.replicas)
            state, step = _begin(folder, settings, force_field, simulation, plan), 0
        _carry_out(folder, simulation, plan, state, step, progress or (lambda _: None))
    result = Run(folder)
    drift, thermal = np.abs(result.energy_drift()).max(), settings.dynamics.temperature
    if drift > _LARGEST_DRIFT * thermal > 0:
        warnings.warn(
            f"the energy drifts by {drift / thermal:.2g} kT per atom in a trajectory, so the "
            "results are doubtful. Shorten dynamics.timestep.",
            AccuracyWarning,
            stacklevel=2,
        )
    return result


def _begin(
    folder: Path, config: Config, force_field: str, simulation: Simulation, plan: Plan
) -> State:
    """Writes the start state and then the empty run, so that every run has a checkpoint."""
    state = simulation.initial_state(plan.replicas)
    highest = highest_frequency(simulation.forces, state.map(lambda x: x[:1]), simulation.masses)
    if problem := aliasing(config.output.every, highest):
        warnings.warn(problem, AccuracyWarning, stacklevel=3)
    clear(folder)
    save_checkpoint(folder, state, 0)
    example = frame(simulation, state)
    create_run(folder, config, force_field, simulation, example, plan.frames, highest)
    return state


def _carry_out(
    folder: Path,
    simulation: Simulation,
    plan: Plan,
    state: State,
    step: int,
    report: Callable[[Progress], None],
) -> None:
    block = min(_BLOCK_STEPS, _BLOCK_ATOM_STEPS * 3 // state.positions.numel(), plan.checkpoint)
    block = max(1, block // plan.stride) * plan.stride
    saved, total = step, plan.work(plan.steps)
    while step < plan.steps:
        stage = _stage(plan, step)
        report(Progress(stage, plan.work(step), total, simulation.timestep))
        try:
            if step < plan.equilibration:
                count = min(block, plan.equilibration - step)
                state, _ = simulation.rollout(state, count, thermostat=True)
            else:
                state, count = _record(folder, simulation, plan, state, step, block)
        except BlowUpError as error:
            kept = f"All that was recorded before is kept in {folder}."
            raise BlowUpError(f"during {stage}, {error} {kept}", error.state) from None
        step += count
        # Every round ends in a checkpoint, so a resumed run never rewinds a finished trajectory.
        ended = step >= plan.equilibration and plan.locate(step)[2] == 0
        if ended or step + block > saved + plan.checkpoint:
            hdf5.sync(folder / RUN_FILE)
            save_checkpoint(folder, state, step)
            saved = step
    report(Progress("done", total, total, simulation.timestep))


def _stage(plan: Plan, step: int) -> str:
    if step < plan.equilibration:
        return "equilibration"
    first, count, _ = plan.locate(step)
    which = f"trajectory {first + 1}" if count == 1 else f"trajectories {first + 1}-{first + count}"
    return f"{which} of {plan.trajectories}"


def _record(
    folder: Path, simulation: Simulation, plan: Plan, state: State, step: int, block: int
) -> tuple[State, int]:
    """Runs and stores up to `block` steps of a round. Returns the state and the steps made."""
    trajectory, replicas, within = plan.locate(step)
    observe = partial(frame, simulation)
    if within == 0:
        state = simulation.resample_momenta(state.map(lambda x: x[:replicas]))
        append_frames(folder, trajectory, 0, {k: v[None] for k, v in observe(state).items()})
    count, first = min(block, plan.duration - within), within // plan.stride + 1
    try:
        state, seen = simulation.rollout(state, count, observe, plan.stride)
    except BlowUpError as error:
        if error.seen:
            append_frames(folder, trajectory, first, error.seen)
        raise
    append_frames(folder, trajectory, first, seen)
    return state, count
