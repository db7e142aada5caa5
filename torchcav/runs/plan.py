"""Turns a config's times and counts into steps, frames and rounds of trajectories."""

import math
from dataclasses import dataclass

from torchcav.errors import InputError
from torchcav.io.config import Config
from torchcav.units import Quantity

_MOST_FRAMES = 10**8
_MOST_BOXES = 2048  # in a batch whose size is chosen
_OVERHEAD = 64  # the fixed cost of a step, in boxes


@dataclass(frozen=True)
class Plan:
    """Each replica is equilibrated, and then runs one trajectory in each round.

    Trajectory n belongs to replica n % replicas. All lengths are in steps.
    """

    equilibration: int
    duration: int
    stride: int
    checkpoint: int
    trajectories: int
    replicas: int

    @classmethod
    def of(cls, config: Config) -> "Plan":
        dynamics, output = config.dynamics, config.output
        step = "dynamics.timestep", dynamics.timestep
        equilibration = _multiple("dynamics.equilibrate", dynamics.equilibrate, *step)
        stride = _multiple("output.every", output.every, *step)
        frames = _multiple("dynamics.duration", dynamics.duration, "output.every", output.every)
        if frames > _MOST_FRAMES:
            raise InputError(
                f"dynamics.duration gives {frames:.3g} frames; the limit is {_MOST_FRAMES:.0e}"
            )
        trajectories, duration = dynamics.trajectories, frames * stride
        replicas = dynamics.replicas or _best_replicas(config, equilibration / duration)
        if replicas > trajectories:
            raise InputError(
                f"dynamics.replicas = {replicas} exceeds dynamics.trajectories = {trajectories}: "
                "each replica runs at least one trajectory"
            )
        checkpoint = max(1, round(output.checkpoint_every / dynamics.timestep))
        return cls(equilibration, duration, stride, checkpoint, trajectories, replicas)

    @property
    def frames(self) -> int:
        """In one trajectory, the frame at its start included."""
        return self.duration // self.stride + 1

    @property
    def steps(self) -> int:
        return self.equilibration + math.ceil(self.trajectories / self.replicas) * self.duration

    def locate(self, step: int) -> tuple[int, int, int]:
        """After equilibration: the round's first trajectory, its count, and the step within it."""
        round_, within = divmod(step - self.equilibration, self.duration)
        first = round_ * self.replicas
        return first, min(self.replicas, self.trajectories - first), within

    def work(self, step: int) -> int:
        """The steps that all replicas together have made by `step`."""
        if step <= self.equilibration:
            return step * self.replicas
        first, count, within = self.locate(step)
        finished = min(first, self.trajectories) * self.duration
        return self.equilibration * self.replicas + finished + count * within


def _multiple(key: str, length: Quantity, unit_key: str, unit: Quantity) -> int:
    ratio = length / unit
    if ratio > 1e15 or abs(ratio - round(ratio)) > 1e-9 * ratio:
        raise InputError(
            f'{key} = "{length.text}" must be a whole multiple of {unit_key} = "{unit.text}"'
        )
    return round(ratio)


def _best_replicas(config: Config, equilibration: float) -> int:
    """The cheapest count: a batch shares the fixed cost, but each replica is equilibrated.

    `equilibration` is in trajectories. The machine plays no part, so one seed gives one result.
    """
    trajectories = config.dynamics.trajectories

    def cost(replicas: int) -> float:
        rounds = equilibration + math.ceil(trajectories / replicas)
        return rounds * (_OVERHEAD + 32 * math.ceil(replicas * config.boxes / 32))

    return min(range(1, min(trajectories, max(1, _MOST_BOXES // config.boxes)) + 1), key=cost)
