"""Begins, resumes or extends a run: Langevin equilibration, then consecutive trajectories."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchcav.cavity.symmetry import asymmetry
from torchcav.errors import InputError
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
from torchcav.runs.team import Division, Team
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
    sharded: bool | None = None,
) -> Run:
    """Carries out a config, as `load` takes it, and stores it in the folder `output`.

    Ctrl-C and SIGTERM write a checkpoint, and then raise `KeyboardInterrupt` and `SystemExit`.

    Args:
        overrides, calculator: as for `load`.
        resume: go on from the folder's last checkpoint, or start if it holds no run. The config
            may ask for more trajectories than before.
        overwrite: replace the run that the folder holds.
        progress: called at the start and after each block of steps, on the first rank.
        sharded: whether all ranks of `torch.distributed` share this run. By default they do.
    """
    folder, settings = Path(output).expanduser(), read_config(config, overrides)
    team, models = Team.of(sharded), Models.read(settings.molecules)
    if any(
        other != (folder, settings.resolved())
        for other in team.everyone((folder, settings.resolved()))
    ):
        raise InputError(
            "the ranks share one run, but their configs or folders differ. For a run of its own "
            "on each rank, pass sharded=False."
        )
    report = progress if progress and team.leads else lambda _: None
    plan = Plan.of(settings, models, calculator is not None)
    holds_run = partial(continues, folder / RUN_FILE, "a run", resume, overwrite)
    resumed = team.first(holds_run)
    simulation = build(settings, models, calculator, with_start=not resumed)
    with torch.no_grad(), fixed_parameters(), ExitStack() as claimed:
        if not resumed:  # before the folder is touched, so that a mistake leaves it as it was
            begin = _opening(settings, models, simulation, plan, team)
        team.first(lambda: claimed.enter_context(claim(folder)))
        if team.first(holds_run) or resumed:
            replicas = team.first(partial(_reopen, folder, settings, models, simulation))
        else:
            replicas = plan.replicas
            team.first(partial(begin, folder))
            del begin  # which holds a state
        _continue(folder, with_replicas(settings, replicas), models, simulation, team, report)
    result = Run(folder)
    drift = np.abs(result.energy_drift()).max() if team.leads else 0.0
    thermal = settings.dynamics.temperature * settings.dynamics.beads
    if drift > _LARGEST_DRIFT * thermal > 0:
        warn(
            folder,
            f"the energy drifts by {drift / thermal:.2g} kT per atom in a trajectory, so the "
            "results are doubtful. Shorten dynamics.timestep"
            + ", or lower dynamics.slow_every" * (settings.dynamics.slow_every > 1)
            + ".",
        )
    return result


def _continue(
    folder: Path,
    config: Config,
    models: Models,
    simulation: Simulation,
    team: Team,
    report: Callable[[Progress], None],
) -> None:
    """From the folder's checkpoint to the end."""
    plan, device = Plan.of(config), simulation.masses.device
    division = Division(team, plan.replicas, config.boxes)
    simulation.shard, simulation.on_excursion = division.shard, partial(warn, folder)
    start = division.dealt(partial(_start_of, folder, plan), device)
    if (step := start.step) < plan.steps:
        if team.leads:
            ranks = f", {team.ranks} ranks" * (team.ranks > 1)
            log(folder, f"torchcav {version('torchcav')} on {device}{ranks}, from step {step}")
            others = asymmetry(simulation.cavity), repeated_start(config, simulation)
            for problem in filter(None, (*cautions(config, models.force_field), *others)):
                warn(folder, problem)
        March(folder, simulation, plan, config.dynamics, division).to_end(start, report)
        team.first(partial(log, folder, "finished"))
    total = plan.work(plan.steps)
    report(Progress("done", total, total, simulation.timestep))


def _opening(
    config: Config, models: Models, simulation: Simulation, plan: Plan, team: Team
) -> Callable[[Path], None]:
    """Makes and checks the start state. With the result, the first rank begins the run."""
    division = Division(team, plan.replicas, config.boxes)
    simulation.shard, config = division.shard, with_replicas(config, plan.replicas)
    with fixed_parameters(anew=True):
        state = simulation.opening_state(division.own_replicas(plan.replicas))
        expect_resolved(config, simulation, state)
        example = Recorder(simulation).example(state)
    start = division.joined(Checkpoint(state, 0))

    def begin(folder: Path) -> None:
        """Writes the start state and then the empty run, so that every run has a checkpoint."""
        size = stored_bytes(config, example, start.state, plan.frames)
        expect_room(folder, size + 4 * sum(x.nbytes for x in start.state.tensors()), replacing=True)
        clear(folder)
        save_checkpoint(folder, start)
        create_run(folder, config, models, simulation, example, plan.frames)

    return begin


def _reopen(folder: Path, config: Config, models: Models, simulation: Simulation) -> int:
    """The stored run's replicas. Room is made for any further trajectories."""
    config, stored = resumable(folder, config, models, simulation)
    old, plan = Plan.of(stored), Plan.of(config)
    if plan.trajectories > old.trajectories:
        size = (folder / RUN_FILE).stat().st_size * plan.trajectories // old.trajectories
        expect_room(folder, size, replacing=False)
        extend_run(folder, config, load_checkpoint(folder).finished)
        log(folder, f"extended from {old.trajectories} to {plan.trajectories} trajectories")
    return plan.replicas


def _start_of(folder: Path, plan: Plan) -> Checkpoint:
    """If replicas that sat out the last round are now to take part, that round is run again."""
    now = load_checkpoint(folder)
    if now.fork and plan.locate(now.fork.step)[1] > len(now.state.positions):
        return now.fork
    return now
