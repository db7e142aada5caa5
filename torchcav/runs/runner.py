"""Takes a run from a checkpoint to its end, block by block."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch

from torchcav.config.simulation import Dynamics
from torchcav.errors import BlowUpError
from torchcav.formats.files import sync
from torchcav.runs.log import log
from torchcav.runs.partition import Partition
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.signals import Interruption
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.storage.checkpoint import Checkpoint, save_checkpoint
from torchcav.storage.run_file import RUN_FILE, Frames, append_frames

# The results depend on neither: a rollout can be split anywhere.
_LONGEST_BLOCK = 3.0  # seconds, so that a signal is answered soon
_LONGEST_UNSAVED = 600.0


@dataclass(frozen=True)
class Progress:
    """Where a run stands. `done` and `total` count the steps of all replicas together."""

    stage: str
    done: int
    total: int
    timestep: float


@dataclass(frozen=True)
class Runner:
    """Every rank takes the same turns here, each with its own part of the state."""

    folder: Path
    simulation: Simulation
    plan: Plan
    dynamics: Dynamics
    partition: Partition

    def to_end(self, now: Checkpoint, report: Callable[[Progress], None]) -> None:
        plan, communicator, saved, saved_at = (
            self.plan,
            self.partition.communicator,
            now.step,
            time.monotonic(),
        )
        atoms = (
            plan.replicas * self.dynamics.beads * self.partition.boxes * len(self.simulation.masses)
        )
        longest, pace = (
            plan.block(atoms // communicator.ranks),
            max(communicator.all_gather(self._pace(now.state))),
        )
        with Interruption() as interruption:
            signal = 0
            while now.step < plan.steps and not signal:
                stage, begun = _stage(plan, now.step), time.monotonic()
                done, total = plan.work(now.step), plan.work(plan.steps)
                report(Progress(stage, done, total, self.simulation.timestep))
                frames = max(1, int(min(longest, _LONGEST_BLOCK / pace)) // plan.stride)
                try:
                    before, (now, ended) = now.step, self._block(now, frames * plan.stride)
                except BlowUpError as error:
                    if communicator.is_root:
                        log(self.folder, f"error: during {stage}, {error}")
                    kept = f"All that was recorded before is kept in {self.folder}."
                    raise BlowUpError(f"during {stage}, {error} {kept}", error.state) from None
                pace = max(time.monotonic() - begun, 1e-9) / (now.step - before)
                own = pace, begun - saved_at, interruption.received or 0
                pace, unsaved, signal = map(max, zip(*communicator.all_gather(own), strict=True))
                due = now.step + frames * plan.stride > saved + plan.checkpoint
                # Every round ends in a checkpoint, so a finished trajectory is never run again.
                if ended or due or signal or unsaved > _LONGEST_UNSAVED:
                    saved, saved_at = self._save(now), time.monotonic()
            if signal:
                interruption.received = signal
                if communicator.is_root:
                    log(self.folder, f"stopped by signal {signal} at step {now.step}")

    def _pace(self, state: State) -> float:
        """Roughly the seconds of a step. The first forces may have loaded the kernels."""
        seconds = []
        for shift in (1e-6, 0.0):
            begun = time.monotonic()
            if len(state.positions):
                self.simulation.forces(state.replace(positions=state.positions + shift))
            seconds.append(time.monotonic() - begun)
        return max(min(seconds), 1e-9)

    def _save(self, now: Checkpoint) -> int:
        whole = self.partition.gather(now)

        def save() -> None:
            sync(self.folder / RUN_FILE)
            save_checkpoint(self.folder, whole)

        self.partition.communicator.on_root(save)
        return now.step

    def _block(self, now: Checkpoint, most: int) -> tuple[Checkpoint, bool]:
        """Up to `most` steps, and whether they end a stage."""
        simulation, plan, (state, step, unexcited, finished, fork) = self.simulation, self.plan, now
        trajectory, replicas, within = plan.locate(step)
        if within <= 0 and unexcited:  # so the energy of a kick or drive never reaches the next one
            state, unexcited = unexcited.replace(time=state.time), None
        own = self.partition.own_replicas(replicas)  # none, for a rank that sits out the last round
        if replicas < plan.replicas and fork is None:
            state, fork = state.map(lambda x: x[:own]), Checkpoint(state, step, None, finished)
        if within == 0 and self.dynamics.fresh_momenta and own:
            state = simulation.resample_momenta(state)
        if within == 0 and (system_of(simulation).kicked_polarizations or simulation.drives):
            unexcited = state
        if within == 0 and system_of(simulation).kicked_polarizations and own:
            state = simulation.kick(state)
        state = state.replace(onset=state.time - within * simulation.timestep)
        count = min(most, -within if within < 0 else plan.duration - within)
        first = within // plan.stride + (within > 0)
        state, frames, failure = self._run(state, count, first) if own else (state, None, None)
        if within >= 0:
            whole = self.partition.gather_frames(frames)
            self.partition.communicator.on_root(
                partial(append_frames, self.folder, trajectory, first, whole)
            )
        failures = self.partition.communicator.all_gather(str(failure or ""))
        if any(failures):
            raise failure or BlowUpError(next(filter(None, failures)))
        finished += replicas * (within + count == plan.duration)
        ended = within + count in (0, plan.duration)
        return Checkpoint(state, step + count, unexcited, finished, fork), ended

    def _run(
        self, state: State, count: int, first: int
    ) -> tuple[State, Frames | None, BlowUpError | None]:
        """Steps that are recorded from frame `first` on or, if that is negative, equilibrate."""
        if first < 0:
            try:
                return self.simulation.rollout(state, count, thermostat=True)[0], None, None
            except BlowUpError as error:
                return state, None, error
        recorder = Recorder(self.simulation, first, self.plan.atom_frames)
        parts = [{name: x[None] for name, x in recorder(state).items()}] if first == 0 else []
        try:
            state, seen = recorder.rollout(state, count, self.plan.stride, self.dynamics.thermostat)
            failure = None
        except BlowUpError as error:
            seen, failure = error.seen, error
        parts += [seen] if seen else []
        if not parts:
            return state, Frames({}, {}), failure
        notes = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return state, Frames(recorder.frames(notes), recorder.atoms), failure


def _stage(plan: Plan, step: int) -> str:
    if step < plan.equilibration:
        return "equilibration"
    first, count, _ = plan.locate(step)
    which = f"trajectory {first + 1}" if count == 1 else f"trajectories {first + 1}-{first + count}"
    return f"{which} of {plan.trajectories}"
