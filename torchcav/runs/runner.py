"""Takes a run from a checkpoint to its end, block by block."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

import torch

from torchcav.config.simulation import Dynamics
from torchcav.errors import BlowUpError, InputError
from torchcav.external.served import served_in
from torchcav.formats.files import sync
from torchcav.runs.log import RunLog
from torchcav.runs.partition import Partition
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.signals import Interruption
from torchcav.runs.writer import Writer
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.checkpoint import Checkpoint, save_checkpoint
from torchcav.storage.run_file import RUN_FILE, Frames, append_frames

_LONGEST_BLOCK = 3.0  # seconds, so that a signal is answered soon
_LONGEST_UNSAVED = 600.0  # seconds between two checkpoints


class _Abandoned(Exception):
    """A signal has arrived while a block was waiting for the clients of a socket."""


@dataclass(frozen=True)
class Progress:
    """How far a run has come. `run` passes one to its `progress` function.

    Attributes:
        stage: "equilibration", a text such as "trajectories 1-8 of 40", or "done".
        done: the steps made so far, summed over all replicas.
        total: the steps of the whole run, summed over all replicas.
        timestep: the length of a step, in atomic units.

    Example:
        ```python
        def show(progress: tc.Progress):
            print(f"{progress.stage}: {progress.done / progress.total:.0%}")


        short = {
            "dynamics.equilibrate": "20 fs",
            "dynamics.duration": "40 fs",
            "dynamics.trajectories": 2,
        }
        tc.run("cavity0", "out/watched", short, progress=show)
        ```
    """

    stage: str
    done: int
    total: int
    timestep: float


Reporter = Callable[[Progress], None]


@dataclass(frozen=True)
class Runner:
    """Carries out a plan in blocks of steps, and writes frames and checkpoints between them.

    Every rank makes the same calls, each with its own part of the state. The results do not depend
    on the lengths of the blocks, since a rollout can be split anywhere.
    """

    log: RunLog
    simulation: Simulation
    plan: Plan
    dynamics: Dynamics
    partition: Partition

    def to_end(self, now: Checkpoint, report: Reporter) -> None:
        """Runs from the checkpoint `now` to the end of the plan, or until a signal arrives.

        Every round ends in a checkpoint, so that a finished trajectory is never run again.
        """
        plan, communicator = self.plan, self.partition.communicator
        saved, saved_at, total = now.step, time.monotonic(), plan.work(plan.steps)
        boxes = plan.replicas * self.dynamics.beads * self.partition.boxes
        longest = plan.block(boxes * len(self.simulation.masses) // communicator.ranks)
        with self._watching_clients(lambda _: None):
            seconds = max(communicator.all_gather(self._step_seconds(now.state)))  # for one step

        def while_waiting(is_stalled: bool) -> None:
            nonlocal saved
            if (is_stalled or interruption.received) and saved < now.step:
                saved = self._save(now, writer)
            if interruption.received:
                raise _Abandoned

        with (
            Interruption() as interruption,
            Writer(now.state.positions.device) as writer,
            self._watching_clients(while_waiting),
        ):
            signal = 0
            while now.step < plan.steps and not signal:
                stage, begun = _stage(plan, now.step), time.monotonic()
                report(Progress(stage, plan.work(now.step), total, self.simulation.timestep))
                frames = max(1, int(min(longest, _LONGEST_BLOCK / seconds)) // plan.stride)
                try:
                    before, (now, ended) = now.step, self._block(now, frames * plan.stride, writer)
                except _Abandoned:
                    signal = interruption.received or 0
                    break
                except InputError as error:  # from a client that joins late, for example
                    self.log.write(f"error: during {stage}, {error}")
                    if served_in(self.simulation.force_field):
                        self._save(now, writer)
                    raise
                except BlowUpError as error:
                    self.log.write(f"error: during {stage}, {error}")
                    communicator.on_root(writer.wait)
                    kept = f"All that was recorded before is kept in {self.log.folder}."
                    raise BlowUpError(f"during {stage}, {error} {kept}", error.state) from None
                seconds = max(time.monotonic() - begun, 1e-9) / (now.step - before)
                own = seconds, begun - saved_at, interruption.received or 0
                seconds, unsaved, signal = map(max, zip(*communicator.all_gather(own), strict=True))
                due = now.step + frames * plan.stride > saved + plan.checkpoint
                if ended or due or signal or unsaved > _LONGEST_UNSAVED:
                    saved, saved_at = self._save(now, writer), time.monotonic()
            communicator.on_root(writer.wait)
            if signal:
                interruption.received = signal
                self.log.write(f"stopped by signal {signal} at step {now.step}")

    def _watching_clients(self, watcher: Callable[[bool], None]) -> AbstractContextManager[None]:
        """Logs what the clients of a socket do, and calls `watcher` while they are silent."""
        served = served_in(self.simulation.force_field)
        return served.pool().watched(self.log.write, watcher) if served else nullcontext()

    def _step_seconds(self, state: State) -> float:
        """Estimates the seconds of a step. It times the forces twice, as kernels may load first."""
        seconds = []
        for shift in (1e-6, 0.0):
            begun = time.monotonic()
            if len(state.positions):
                self.simulation.forces(state.replace(positions=state.positions + shift))
            seconds.append(time.monotonic() - begun)
        return max(min(seconds), 1e-9)

    def _save(self, now: Checkpoint, writer: Writer) -> int:
        """Writes a checkpoint once the frames are safely on the disk, and returns its step."""

        def save(whole: Checkpoint) -> None:
            sync(self.log.folder / RUN_FILE)
            save_checkpoint(self.log.folder, whole)

        self.partition.communicator.on_root(
            partial(writer.submit, save, self.partition.gather(now))
        )
        return now.step

    def _block(self, now: Checkpoint, most: int, writer: Writer) -> tuple[Checkpoint, bool]:
        """Runs up to `most` steps. Returns the new checkpoint, and whether a stage has ended.

        After a trajectory with a kick or a drive, the run goes on from the state before it, so that
        the added energy never reaches the next trajectory.
        """
        simulation, plan, communicator = self.simulation, self.plan, self.partition.communicator
        state, step, unexcited, finished, full_batch = now
        trajectory, replicas, within = plan.locate(step)
        if within <= 0 and unexcited:
            state, unexcited = unexcited.replace(time=state.time), None
        own = self.partition.own_replicas(replicas)  # 0 if this rank sits out the last round
        if replicas < plan.replicas and full_batch is None:
            full_batch = Checkpoint(state, step, None, finished)
            state = state.map(lambda x: x[:own])
        if within == 0:
            kicked = system_of(simulation).kicked_polarizations
            if self.dynamics.fresh_momenta and own:
                state = simulation.resample_momenta(state)
            unexcited = state if kicked or simulation.drives else None
            state = simulation.kick(state) if kicked and own else state
        state = state.replace(onset=state.time - within * simulation.timestep)
        count = min(most, -within if within < 0 else plan.duration - within)
        first = within // plan.stride + (within > 0)
        state, frames, failure = self._run(state, count, first) if own else (state, None, None)
        if within >= 0:
            write = partial(append_frames, self.log.folder, trajectory, first)
            communicator.on_root(
                partial(writer.submit, write, self.partition.gather_frames(frames))
            )
        self.log.flush()
        failures = communicator.all_gather(str(failure or ""))
        if any(failures):
            raise failure or BlowUpError(next(filter(None, failures)))
        finished += replicas * (within + count == plan.duration)
        ended = within + count in (0, plan.duration)
        return Checkpoint(state, step + count, unexcited, finished, full_batch), ended

    def _run(
        self, state: State, count: int, first: int
    ) -> tuple[State, Frames | None, BlowUpError | None]:
        """Runs `count` steps, recording from frame `first` on. A negative `first` equilibrates.

        Returns:
            The last state, the recorded frames, and the error if the dynamics became unstable.
        """
        if first < 0:
            try:
                return self.simulation.rollout(state, count, thermostat=True)[0], None, None
            except BlowUpError as error:
                return state, None, error
        recorder = Recorder(self.simulation, first, self.plan.atom_frames)
        if first == 0:
            # New tensors miss the cache of the last step, which a resumed run would not have.
            recorder(state.map(torch.detach))
        try:
            state, seen = recorder.rollout(state, count, self.plan.stride, self.dynamics.thermostat)
            failure = None
        except BlowUpError as error:
            seen, failure = error.seen, error
        frames = Frames(recorder.frames(seen), recorder.atoms) if seen else Frames({}, {})
        return state, frames, failure


def _stage(plan: Plan, step: int) -> str:
    """Returns the name of the stage that a step belongs to, for `Progress` and for errors."""
    if step < plan.equilibration:
        return "equilibration"
    first, count, _ = plan.locate(step)
    which = f"trajectory {first + 1}" if count == 1 else f"trajectories {first + 1}-{first + count}"
    return f"{which} of {plan.trajectories}"
