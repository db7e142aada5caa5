"""Takes a run from a checkpoint to its end, block by block."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torchcav.errors import BlowUpError
from torchcav.io.checkpoint import Checkpoint, save_checkpoint
from torchcav.io.config import Dynamics
from torchcav.io.files import sync
from torchcav.io.run_file import RUN_FILE, append_frames
from torchcav.runs.log import log
from torchcav.runs.plan import Plan
from torchcav.runs.recorder import Recorder
from torchcav.runs.signals import Interruption
from torchcav.simulation import Simulation
from torchcav.state import State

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
class March:
    folder: Path
    simulation: Simulation
    plan: Plan
    dynamics: Dynamics

    def to_end(self, now: Checkpoint, report: Callable[[Progress], None]) -> None:
        plan, saved, saved_at = self.plan, now.step, time.monotonic()
        longest, pace = plan.block(now.state.positions.numel() // 3), self._pace(now.state)
        with Interruption() as interruption:
            while now.step < plan.steps and not interruption.received:
                stage, begun = _stage(plan, now.step), time.monotonic()
                done, total = plan.work(now.step), plan.work(plan.steps)
                report(Progress(stage, done, total, self.simulation.timestep))
                frames = max(1, int(min(longest, _LONGEST_BLOCK / pace)) // plan.stride)
                try:
                    before, (now, ended) = now.step, self._block(now, frames * plan.stride)
                except BlowUpError as error:
                    log(self.folder, f"error: during {stage}, {error}")
                    kept = f"All that was recorded before is kept in {self.folder}."
                    raise BlowUpError(f"during {stage}, {error} {kept}", error.state) from None
                pace = max(time.monotonic() - begun, 1e-9) / (now.step - before)
                due = now.step + frames * plan.stride > saved + plan.checkpoint
                # Every round ends in a checkpoint, so a finished trajectory is never run again.
                if ended or due or begun > saved_at + _LONGEST_UNSAVED:
                    saved, saved_at = self._save(now), time.monotonic()
            if interruption.received:
                if saved != now.step:
                    self._save(now)
                log(self.folder, f"stopped by signal {interruption.received} at step {now.step}")

    def _pace(self, state: State) -> float:
        """Roughly the seconds of a step. The first forces may have loaded the kernels."""
        seconds = []
        for shift in (1e-6, 0.0):
            begun = time.monotonic()
            self.simulation.forces(state.replace(positions=state.positions + shift))
            seconds.append(time.monotonic() - begun)
        return max(min(seconds), 1e-9)

    def _save(self, now: Checkpoint) -> int:
        sync(self.folder / RUN_FILE)
        save_checkpoint(self.folder, now)
        return now.step

    def _block(self, now: Checkpoint, most: int) -> tuple[Checkpoint, bool]:
        """Up to `most` steps, and whether they end a stage."""
        simulation, plan, (state, step, unkicked, finished, fork) = self.simulation, self.plan, now
        _, replicas, within = plan.locate(step)
        if within <= 0 and unkicked:  # so the energy of one kick never reaches the next trajectory
            state, unkicked = unkicked.replace(time=state.time), None
        if replicas < len(state.positions):
            state, fork = state.map(lambda x: x[:replicas]), Checkpoint(state, step, None, finished)
        if within == 0 and self.dynamics.fresh_momenta:
            state = simulation.resample_momenta(state)
        if within == 0 and simulation.kicked_polarizations:
            state, unkicked = simulation.kick(state), state
        count = min(most, -within if within < 0 else plan.duration - within)
        if within < 0:
            state, _ = simulation.rollout(state, count, thermostat=True)
        else:
            state = self._record(state, step, count)
        finished += replicas * (within + count == plan.duration)
        ended = within + count in (0, plan.duration)
        return Checkpoint(state, step + count, unkicked, finished, fork), ended

    def _record(self, state: State, step: int, count: int) -> State:
        """Runs and stores `count` steps of a round."""
        trajectory, _, within = self.plan.locate(step)
        first = within // self.plan.stride + (within > 0)
        with Recorder(self.simulation, first, self.plan.atom_frames) as observe:
            if within == 0:
                opening = {name: value[None] for name, value in observe(state).items()}
                append_frames(self.folder, trajectory, 0, opening, observe.take_atoms())
                first = 1
            try:
                state, seen = self.simulation.rollout(
                    state, count, observe, self.plan.stride, thermostat=self.dynamics.thermostat
                )
            except BlowUpError as error:
                if error.seen:
                    append_frames(self.folder, trajectory, first, error.seen, observe.take_atoms())
                raise
        append_frames(self.folder, trajectory, first, seen, observe.take_atoms())
        return state


def _stage(plan: Plan, step: int) -> str:
    if step < plan.equilibration:
        return "equilibration"
    first, count, _ = plan.locate(step)
    which = f"trajectory {first + 1}" if count == 1 else f"trajectories {first + 1}-{first + count}"
    return f"{which} of {plan.trajectories}"
