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
from torchcav.config.devices import chosen_device
from torchcav.config.setup import Setup
from torchcav.config.sources import ConfigSource, Source
from torchcav.dynamics.initialization import opening_state
from torchcav.errors import AccuracyWarning, InputError, Notice
from torchcav.loading import build
from torchcav.parameters import fixed_parameters
from torchcav.runs.communicator import Communicator
from torchcav.runs.feasibility import expect_resolved, expect_room
from torchcav.runs.folder import claim, clear, continues, resumable
from torchcav.runs.health import drifting, opening_warnings
from torchcav.runs.log import BACKEND_ENTRY, log, notify
from torchcav.runs.partition import Partition
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.runner import Progress, Runner
from torchcav.simulation import Simulation, system_of, with_settings
from torchcav.storage.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from torchcav.storage.run import Run
from torchcav.storage.run_file import RUN_FILE, create_run, extend_run, stored_bytes
from torchcav.storage.stored_setup import stored_setup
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
    communicator = Communicator.of(sharded, chosen_device(setup.config.dynamics.device))
    own = folder, setup.config.resolved()
    if any(other != own for other in communicator.all_gather(own)):
        raise InputError(
            "the ranks share one run, but their configs or folders differ. For a run of its own "
            "on each rank, pass sharded=False."
        )
    folder = folder.absolute()  # A calculator or `progress` may change the working directory.
    report, plan = progress if progress and communicator.is_root else lambda _: None, Plan.of(setup)
    holds_run = partial(continues, folder / RUN_FILE, "a run", resume, overwrite)
    resumed = communicator.on_root(holds_run)
    setup = setup.with_kick_default(
        resumed and communicator.on_root(partial(_keeps_bare_kick, folder, setup))
    )
    simulation = build(setup, with_start=not resumed)
    with torch.no_grad(), fixed_parameters(), ExitStack() as claimed:
        if not resumed:  # before the folder is touched, so that a mistake leaves it as it was
            begin = _opening(setup.with_replicas(plan.replicas), simulation, plan, communicator)
        communicator.on_root(lambda: claimed.enter_context(claim(folder)))
        if communicator.on_root(holds_run) or resumed:
            replicas = communicator.on_root(partial(_reopen, folder, setup, simulation))
        else:
            replicas = plan.replicas
            communicator.on_root(partial(begin, folder))
            del begin  # which holds a state
        _continue(folder, setup.with_replicas(replicas), simulation, communicator, report)
    result = Run(folder)
    if communicator.is_root and (problem := drifting(result)):
        notify(folder, Notice(problem))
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
    communicator: Communicator,
    report: Callable[[Progress], None],
) -> None:
    """From the folder's checkpoint to the end."""
    plan, device = Plan.of(setup), simulation.masses.device
    partition = Partition(communicator, plan.replicas, setup.config.boxes)
    simulation = with_settings(simulation, shard=partition.shard, notify=partial(notify, folder))
    start = partition.scatter(partial(_start_of, folder, plan), device)
    if start.step < plan.steps:
        if communicator.is_root:
            where = f"{device}, {communicator.ranks} ranks" if communicator.ranks > 1 else device
            log(folder, f"torchcav {version('torchcav')} on {where}, from step {start.step}")
            log(folder, f"{BACKEND_ENTRY}{system_of(simulation).choice()}")
            for problem in opening_warnings(setup, simulation):
                notify(folder, Notice(problem))
        Runner(folder, simulation, plan, setup.config.dynamics, partition).to_end(start, report)
        communicator.on_root(partial(log, folder, "finished"))
    total = plan.work(plan.steps)
    report(Progress("done", total, total, simulation.timestep))


def _opening(
    setup: Setup, simulation: Simulation, plan: Plan, communicator: Communicator
) -> Callable[[Path], None]:
    """Makes and checks the start state. With the result, the first rank begins the run."""
    partition = Partition(communicator, plan.replicas, setup.config.boxes)
    notices: list[Notice] = []  # They wait until the folder is ours to write.
    simulation = with_settings(simulation, shard=partition.shard, notify=notices.append)
    with fixed_parameters(anew=True):
        state = opening_state(system_of(simulation), partition.own_replicas(plan.replicas))
        expect_resolved(setup.config, simulation, state)
        if setup.config.dynamics.backend == "compile":
            simulation.rollout(state, 1)  # which refuses a step that cannot be traced
        example = Recorder(simulation).example(state)
    start = partition.gather(Checkpoint(state, 0))

    def begin(folder: Path) -> None:
        """Writes the start state and then the empty run, so that every run has a checkpoint."""
        size = stored_bytes(setup.config, example, start.state, plan.frames)
        expect_room(folder, size + 4 * sum(x.nbytes for x in start.state.tensors()), replacing=True)
        clear(folder)
        save_checkpoint(folder, start)
        create_run(folder, setup, simulation, example, plan.frames)
        for notice in notices:
            notify(folder, notice)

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
