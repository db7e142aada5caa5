"""Begins, resumes or extends a run: Langevin equilibration, then consecutive trajectories."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.dynamics.starting import Change
from torchcav.errors import AccuracyWarning, InputError
from torchcav.io.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from torchcav.io.devices import chosen_device
from torchcav.io.loading import build
from torchcav.io.run import Run
from torchcav.io.run_file import RUN_FILE, create_run, extend_run, stored_bytes
from torchcav.io.setup import Setup
from torchcav.io.sources import ConfigSource, Source
from torchcav.io.stored_setup import stored_setup
from torchcav.parameters import fixed_parameters
from torchcav.runs.feasibility import expect_resolved, expect_room
from torchcav.runs.folder import claim, clear, continues, resumable
from torchcav.runs.health import drifting, opening_warnings
from torchcav.runs.log import log, warn
from torchcav.runs.marching import March, Progress
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.team import Division, Team
from torchcav.simulation import Simulation
from torchcav.structures.calculator import Calculator


def run(
    config: ConfigSource,
    output: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[Progress], None] | None = None,
    calculator: Calculator | None = None,
    cavity: Cavity | None = None,
    drives: Mapping[str, Drive] | None = None,
    sharded: bool | None = None,
) -> Run:
    """Carries out a config, as `load` takes it, and stores it in the folder `output`.

    Ctrl-C and SIGTERM write a checkpoint, and then raise `KeyboardInterrupt` and `SystemExit`.

    Args:
        overrides, calculator, cavity, drives: as for `load`. The run keeps the modes and the
            signals that these last two have now.
        resume: go on from the folder's last checkpoint, or start if it holds no run. The config
            may ask for more trajectories than before.
        overwrite: replace the run that the folder holds.
        progress: called at the start and after each block of steps, on the first rank.
        sharded: whether all ranks of `torch.distributed` share this run. By default they do.
    """
    folder = Path(output).expanduser()
    setup = Setup.read(config, overrides, calculator, cavity, drives)
    team = Team.of(sharded, chosen_device(setup.config.dynamics.device))
    own = folder, setup.config.resolved()
    if any(other != own for other in team.everyone(own)):
        raise InputError(
            "the ranks share one run, but their configs or folders differ. For a run of its own "
            "on each rank, pass sharded=False."
        )
    folder = folder.absolute()  # A calculator or `progress` may change the working directory.
    report, plan = progress if progress and team.leads else lambda _: None, Plan.of(setup)
    holds_run = partial(continues, folder / RUN_FILE, "a run", resume, overwrite)
    resumed = team.first(holds_run)
    setup = setup.with_kick_default(
        resumed and team.first(partial(_keeps_bare_kick, folder, setup))
    )
    simulation = build(setup, with_start=not resumed)
    with torch.no_grad(), fixed_parameters(), ExitStack() as claimed:
        if not resumed:  # before the folder is touched, so that a mistake leaves it as it was
            begin = _opening(setup.with_replicas(plan.replicas), simulation, plan, team)
        team.first(lambda: claimed.enter_context(claim(folder)))
        if team.first(holds_run) or resumed:
            replicas = team.first(partial(_reopen, folder, setup, simulation))
        else:
            replicas = plan.replicas
            team.first(partial(begin, folder))
            del begin  # which holds a state
        _continue(folder, setup.with_replicas(replicas), simulation, team, report)
    result = Run(folder)
    if team.leads and (problem := drifting(result)):
        warn(folder, problem)
    return result


def _keeps_bare_kick(folder: Path, setup: Setup) -> bool:
    """Whether the stored kick is bare while the config does not say. The user is then warned."""
    if setup.config.kick is None or setup.config.kick.bare is not None:
        return False
    kick = stored_setup(folder).config.kick
    if kick is None or not kick.bare:
        return False
    warnings.warn(
        f"the run in {folder} was begun with the bare kick, and keeps it. In a polar liquid, the "
        "energy of that kick is left to chance; a new run would kick from the photon's minimum. "
        "Set kick.bare = true to go on without this warning.",
        AccuracyWarning,
        stacklevel=2,
    )
    return True


def _continue(
    folder: Path,
    setup: Setup,
    simulation: Simulation,
    team: Team,
    report: Callable[[Progress], None],
) -> None:
    """From the folder's checkpoint to the end."""
    plan, device = Plan.of(setup), simulation.masses.device
    division = Division(team, plan.replicas, setup.config.boxes)
    simulation.shard, simulation.on_excursion = division.shard, partial(warn, folder)
    start = division.dealt(partial(_start_of, folder, plan), device)
    if start.step < plan.steps:
        if team.leads:
            where = f"{device}, {team.ranks} ranks" if team.ranks > 1 else device
            log(folder, f"torchcav {version('torchcav')} on {where}, from step {start.step}")
            for problem in opening_warnings(setup, simulation):
                warn(folder, problem)
        March(folder, simulation, plan, setup.config.dynamics, division).to_end(start, report)
        team.first(partial(log, folder, "finished"))
    total = plan.work(plan.steps)
    report(Progress("done", total, total, simulation.timestep))


def _opening(
    setup: Setup, simulation: Simulation, plan: Plan, team: Team
) -> Callable[[Path], None]:
    """Makes and checks the start state. With the result, the first rank begins the run."""
    division = Division(team, plan.replicas, setup.config.boxes)
    changes: list[Change] = []
    simulation.shard, simulation.on_start = division.shard, changes.append
    with fixed_parameters(anew=True):
        state = simulation.opening_state(division.own_replicas(plan.replicas))
        expect_resolved(setup.config, simulation, state)
        if setup.config.dynamics.backend == "compile":
            simulation.rollout(state, 1)  # which refuses a step that cannot be traced
        example = Recorder(simulation).example(state)
    start = division.joined(Checkpoint(state, 0))

    def begin(folder: Path) -> None:
        """Writes the start state and then the empty run, so that every run has a checkpoint."""
        size = stored_bytes(setup.config, example, start.state, plan.frames)
        expect_room(folder, size + 4 * sum(x.nbytes for x in start.state.tensors()), replacing=True)
        clear(folder)
        save_checkpoint(folder, start)
        create_run(folder, setup, simulation, example, plan.frames)
        for change in changes:
            (warn if change.warns else log)(folder, change.text)

    return begin


def _reopen(folder: Path, setup: Setup, simulation: Simulation) -> int:
    """The stored run's replicas. Room is made for any further trajectories."""
    setup, stored = resumable(folder, setup, simulation)
    old, plan = Plan.of(stored), Plan.of(setup)
    if plan.trajectories > old.trajectories:
        size = (folder / RUN_FILE).stat().st_size * plan.trajectories // old.trajectories
        expect_room(folder, size, replacing=False)
        extend_run(folder, setup.config, load_checkpoint(folder).finished)
        log(folder, f"extended from {old.trajectories} to {plan.trajectories} trajectories")
    return plan.replicas


def _start_of(folder: Path, plan: Plan) -> Checkpoint:
    """If replicas that sat out the last round are now to take part, that round is run again."""
    now = load_checkpoint(folder)
    if now.fork and plan.locate(now.fork.step)[1] > len(now.state.positions):
        return now.fork
    return now
