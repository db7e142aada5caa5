"""Begins, resumes or extends a run: Langevin equilibration, then consecutive trajectories."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from torchcav.cavity.drives import Drive
from torchcav.cavity.energy import Cavity
from torchcav.communicator import Communicator
from torchcav.config.devices import chosen_device
from torchcav.config.setup import FoundCell, Setup
from torchcav.config.socket_table import expect_one_rank
from torchcav.config.sources import ConfigSource, Source
from torchcav.dynamics.initialization import opening_state
from torchcav.errors import InputError, Notice, warn_of_accuracy
from torchcav.external.model import TorchModel
from torchcav.external.served import served_in
from torchcav.external.server import SocketServer
from torchcav.loading import at_pressure, build
from torchcav.parameters import fixed_parameters
from torchcav.runs.feasibility import expect_resolved, expect_room
from torchcav.runs.folder import claim, clear, continues, resumable
from torchcav.runs.health import drifting, opening_warnings
from torchcav.runs.log import BACKEND_ENTRY, RunLog
from torchcav.runs.partition import Partition
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.runner import Progress, Reporter, Runner
from torchcav.simulation import Simulation, system_of, with_settings
from torchcav.storage.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from torchcav.storage.run import Run
from torchcav.storage.run_file import RUN_FILE, create_run, extend_run, stored_bytes
from torchcav.storage.stored_models import model_bytes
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
    potential: TorchModel | None = None,
    dipole: TorchModel | None = None,
    calculator: Calculator | SocketServer | None = None,
    cavity: Cavity | None = None,
    drives: Mapping[str, Drive] | None = None,
    sharded: bool | None = None,
) -> Run:
    """Equilibrates a liquid, runs its trajectories and stores them in a folder.

    Ctrl-C and SIGTERM first write a checkpoint, and then raise `KeyboardInterrupt` and
    `SystemExit`. Warnings about the run are also written to `run.log` in the folder.

    Args:
        config: a preset's name, a TOML file, or a dict with the content of one.
        output: the folder of the run. It is made if it does not exist.
        overrides: values that replace the config's, by dotted key, as for `load`.
        resume: whether to go on from the folder's last checkpoint. If the folder holds no run, one
            is begun. The config may ask for more trajectories than before.
        overwrite: whether to replace a run that the folder holds.
        progress: a function that receives a `Progress` at the start and after each block of steps.
            With several ranks, only rank 0 calls it.
        potential: a `TorchModel` or a `TorchSimModel` that gives the molecules' energy.
        dipole: a `TorchModel` that gives their dipole. The run stores the weights and settings
            of both models, and resumes only with the same.
        calculator: a `Calculator` that replaces the force field, the dipole or both, or a
            `SocketServer` whose clients replace the force field.
        cavity: a `Cavity` that replaces the config's. The run keeps the modes that it has now.
        drives: further `Drive` objects, by name. The run keeps the signals that they have now.
        sharded: whether all ranks of `torch.distributed` share this one run. By default they do.

    Returns:
        The finished run, as `open` would return it.

    Raises:
        InputError: if the config is wrong, or does not fit what the folder already holds.
        BlowUpError: if the dynamics becomes unstable. What was recorded until then is kept.

    Example:
        ```python
        short = {
            "dynamics.equilibrate": "20 fs",
            "dynamics.duration": "40 fs",
            "dynamics.trajectories": 2,
        }
        run = tc.run("cavity0", "out/short", short)
        print(run.temperature().mean())
        ```
    """
    folder = Path(output).expanduser()
    setup = Setup.read(config, overrides, calculator, cavity, drives, potential, dipole)
    communicator = Communicator.of(sharded, chosen_device(setup.config.dynamics.device))
    expect_one_rank(setup.config.socket, communicator.ranks)
    own = folder, setup.config.resolved()
    if any(other != own for other in communicator.all_gather(own)):
        raise InputError(
            "the ranks share one run, but their configs or folders differ. For a run of its own "
            "on each rank, pass sharded=False."
        )
    folder = folder.absolute()  # A calculator or `progress` may change the working directory.
    report, plan = progress if progress and communicator.is_root else lambda _: None, Plan.of(setup)
    log, on_root = RunLog(folder, communicator), communicator.on_root
    holds_run = partial(continues, folder / RUN_FILE, "a run", resume, overwrite)
    resumed = on_root(holds_run)
    setup = setup.with_kick_default(resumed and on_root(partial(_keeps_bare_kick, folder, setup)))
    if resumed and setup.config.molecules.pressure:
        setup = setup.with_cell(on_root(partial(_stored_cell, folder)))
    setup = at_pressure(setup, communicator)
    simulation = with_settings(build(setup, with_start=not resumed), notify=log.pending.append)
    _expect_same_models(simulation, communicator)
    with torch.no_grad(), fixed_parameters(), ExitStack() as claimed:
        if served := served_in(simulation.force_field):
            claimed.callback(served.close)
            served.pool()  # Clients can connect while the boxes are packed.
        if not resumed:  # This comes first, so that a mistake leaves the folder as it was.
            begin = _opening(setup.with_replicas(plan.replicas), simulation, plan, communicator)
        on_root(lambda: claimed.enter_context(claim(folder)))
        if on_root(holds_run) or resumed:
            replicas = on_root(partial(_reopen, log, setup, simulation))
        else:
            replicas = plan.replicas
            on_root(partial(begin, folder))
            del begin  # It holds a whole state.
        _continue(log, setup.with_replicas(replicas), simulation, report)
    result = Run(folder)
    if communicator.is_root and (problem := drifting(result)):
        log.pending.append(Notice(problem))
    log.flush()
    return result


def _expect_same_models(simulation: Simulation, communicator: Communicator) -> None:
    """Refuses ranks whose torch models differ, as they do if each has drawn its own weights."""
    models = system_of(simulation).torch_models()
    own = {role: model.record.description for role, model in models.items()}
    if any(other != own for other in communicator.all_gather(own)):
        raise InputError(
            "the ranks share one run, but their torch models differ in class, weights or settings"
        )


def _stored_cell(folder: Path) -> FoundCell:
    """Returns the cell that the stored run has found at its pressure."""
    if (found := stored_setup(folder).found_cell) is None:
        raise InputError(f"cannot resume the run in {folder}: it had no molecules.pressure")
    return found


def _keeps_bare_kick(folder: Path, setup: Setup) -> bool:
    """Whether the stored run has a bare kick that the config does not ask for. If so, it warns."""
    if setup.config.kick is None or setup.config.kick.bare is not None:
        return False
    kick = stored_setup(folder).config.kick
    if kick is None or not kick.bare:
        return False
    warn_of_accuracy(
        f"the run in {folder} was begun with the bare kick, and keeps it. In a polar liquid, "
        "the energy of that kick is left to chance; a new run would kick from the photon's "
        "minimum. Set kick.bare = true to go on without this warning."
    )
    return True


def _continue(log: RunLog, setup: Setup, simulation: Simulation, report: Reporter) -> None:
    """Takes the run from the folder's checkpoint to its end."""
    plan, device, ranks = Plan.of(setup), simulation.masses.device, log.communicator.ranks
    partition = Partition(log.communicator, plan.replicas, setup.config.boxes)
    simulation = with_settings(simulation, shard=partition.shard)
    start = partition.scatter(partial(_start_of, log.folder, plan), device)
    if start.step < plan.steps:
        if log.communicator.is_root:
            where = f"{device}, {ranks} ranks" if ranks > 1 else device
            log.write(f"torchcav {version('torchcav')} on {where}, from step {start.step}")
            log.write(f"{BACKEND_ENTRY}{system_of(simulation).choice()}")
            if found := setup.found_cell:
                log.write(f"the density at molecules.pressure is {found}")
            log.pending.extend(opening_warnings(setup, simulation))
        log.flush()
        Runner(log, simulation, plan, setup.config.dynamics, partition).to_end(start, report)
        log.write("finished")
    total = plan.work(plan.steps)
    report(Progress("done", total, total, simulation.timestep))


def _opening(
    setup: Setup, simulation: Simulation, plan: Plan, communicator: Communicator
) -> Callable[[Path], None]:
    """Makes and checks the start state. Returns the function with which the root stores it."""
    partition = Partition(communicator, plan.replicas, setup.config.boxes)
    simulation = with_settings(simulation, shard=partition.shard)
    with fixed_parameters(anew=True):
        state = opening_state(system_of(simulation), partition.own_replicas(plan.replicas))
        expect_resolved(setup.config, simulation, state)
        if setup.config.dynamics.backend == "compile":
            simulation.rollout(state, 1)  # This refuses a step that cannot be traced.
        example = Recorder(simulation).example(state)
    start = partition.gather(Checkpoint(state, 0))

    def begin(folder: Path) -> None:
        """Writes the start state and then the empty run, so that every run has a checkpoint."""
        size = stored_bytes(setup.config, example, start.state, plan.frames)
        size += model_bytes(system_of(simulation).torch_models())
        expect_room(folder, size + 4 * sum(x.nbytes for x in start.state.tensors()), replacing=True)
        clear(folder)
        save_checkpoint(folder, start)
        create_run(folder, setup, simulation, example, plan.frames)

    return begin


def _reopen(log: RunLog, setup: Setup, simulation: Simulation) -> int:
    """Checks a stored run, makes room for further trajectories, and returns its replica count."""
    folder = log.folder
    setup, stored = resumable(folder, setup, simulation)
    old, plan = Plan.of(stored), Plan.of(setup)
    if plan.trajectories > old.trajectories:
        size = (folder / RUN_FILE).stat().st_size * plan.trajectories // old.trajectories
        expect_room(folder, size, replacing=False)
        extend_run(folder, setup.config, load_checkpoint(folder).finished)
        log.write(f"extended from {old.trajectories} to {plan.trajectories} trajectories")
    return plan.replicas


def _start_of(folder: Path, plan: Plan) -> Checkpoint:
    """Returns the checkpoint from which the run goes on.

    If the run was extended, replicas that sat out its last round may now have to take part. That
    round is then run again, from where all replicas stood before it.
    """
    now = load_checkpoint(folder)
    if now.fork and plan.locate(now.fork.step)[1] > len(now.state.positions):
        return now.fork
    return now
