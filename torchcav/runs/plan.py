"""Turns a config's times and counts into steps, frames and rounds of trajectories."""

import math
from dataclasses import dataclass

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.models import Models
from torchcav.config.setup import Setup
from torchcav.config.simulation import Config
from torchcav.errors import InputError
from torchcav.units import Quantity

_MOST_FRAMES = 10**8
_LARGE_BOX = 300  # sites, from which on the cost model no longer counts boxes in groups of 16
_MOST_BOXES = 2048  # in a batch whose size is chosen
# Costs in a step, in units of a small box.
_OVERHEAD = 32
_CLUSTERED_SITE = 0.07  # in a box that fills the lanes by itself
_NETWORK_SITE = 4  # of an environment model
_BLOCK_ATOM_STEPS = 2 * 10**7
_BLOCK_STEPS = 2000


@dataclass(frozen=True)
class Plan:
    """Each replica is equilibrated, and then runs one trajectory in each round.

    Trajectory n belongs to replica n % replicas. With a kick or a drive, a `gap` of
    thermostatted dynamics lies between two rounds. All lengths are in steps.
    """

    equilibration: int
    gap: int
    duration: int
    stride: int
    checkpoint: int
    trajectories: int
    replicas: int
    atom_frames: int  # frames between two records of the atoms, or 0 for none

    @classmethod
    def of(cls, setup: Setup) -> "Plan":
        config, models = setup.config, setup.models
        dynamics, output = config.dynamics, config.output
        step = "dynamics.timestep", dynamics.timestep
        equilibration = _multiple("dynamics.equilibrate", dynamics.equilibrate, *step)
        stride, slow = _multiple("output.every", output.every, *step), dynamics.slow_every
        for key, steps in (("output.every", stride), ("dynamics.equilibrate", equilibration)):
            if steps % slow:
                raise InputError(
                    f"{key} is {steps} steps, and must be a multiple of dynamics.slow_every = "
                    f"{slow}: momenta and energies are complete only where all forces act"
                )
        frames = _multiple("dynamics.duration", dynamics.duration, "output.every", output.every)
        if frames > _MOST_FRAMES:
            raise InputError(
                f"dynamics.duration gives {frames:.3g} frames; the limit is {_MOST_FRAMES:.0e}"
            )
        trajectories, duration = dynamics.trajectories, frames * stride
        gap = slow * round(dynamics.decorrelate / dynamics.timestep / slow) * setup.excited
        # A calculator gains nothing from a batch, and copies of one start would be no new samples.
        single = setup.calculator or (dynamics.start is not None and not equilibration)
        replicas = dynamics.replicas or (
            1
            if single
            else _best_replicas(config, models, (equilibration - gap) / (duration + gap))
        )
        atom_frames = 0
        if every := output.atoms_every:
            atom_frames = _multiple("output.atoms_every", every, "output.every", output.every)
        if replicas > trajectories:
            raise InputError(
                f"dynamics.replicas = {replicas} exceeds dynamics.trajectories = {trajectories}: "
                "each replica runs at least one trajectory"
            )
        checkpoint = max(1, round(output.checkpoint_every / dynamics.timestep))
        return cls(
            equilibration, gap, duration, stride, checkpoint, trajectories, replicas, atom_frames
        )

    @property
    def frames(self) -> int:
        """In one trajectory, the frame at its start included."""
        return self.duration // self.stride + 1

    @property
    def steps(self) -> int:
        rounds = math.ceil(self.trajectories / self.replicas)
        return self.equilibration - self.gap + rounds * (self.gap + self.duration)

    def block(self, atoms: int) -> int:
        """The steps between two writes and two reports of progress, for a batch of this size."""
        steps = min(_BLOCK_STEPS, _BLOCK_ATOM_STEPS // atoms, self.checkpoint)
        return max(1, steps // self.stride) * self.stride

    def locate(self, step: int) -> tuple[int, int, int]:
        """The round's first trajectory, its count, and the step within it.

        The last is negative during the equilibration or gap that leads up to the round.
        """
        if step < self.equilibration:
            return 0, self.replicas, step - self.equilibration
        round_, within = divmod(step - self.equilibration + self.gap, self.gap + self.duration)
        first = round_ * self.replicas
        return first, min(self.replicas, self.trajectories - first), within - self.gap

    def work(self, step: int) -> int:
        """The steps that all replicas together have made by `step`."""
        first, count, within = self.locate(step)
        finished = min(first, self.trajectories) * (self.gap + self.duration)
        lead = (self.equilibration - self.gap) * self.replicas
        return lead + finished + count * (within + self.gap)


def _multiple(key: str, length: Quantity, unit_key: str, unit: Quantity) -> int:
    ratio = length / unit
    if ratio > 1e15 or abs(ratio - round(ratio)) > 1e-9 * ratio:
        raise InputError(
            f'{key} = "{length.text}" must be a whole multiple of {unit_key} = "{unit.text}"'
        )
    return round(ratio)


def _best_replicas(config: Config, models: Models, equilibration: float) -> int:
    """The cheapest count: a batch shares the fixed cost, but each replica is equilibrated.

    `equilibration` is in trajectories. The machine plays no part, so one seed gives one result.
    """
    trajectories, boxes = config.dynamics.trajectories, config.boxes * config.dynamics.beads
    networks = sum(
        surface.description.architecture.size == "environment"
        for output, surface in models.surfaces.items()
        if output == "energy" or config.cavity  # else it is not needed at every step
    )

    file = ForceFieldFile.parse(models.force_field, config.molecules.model)
    counts = file.counts(config.molecules.count)
    sites = sum(number * len(file.species[name].site_types()) for name, number in counts.items())

    def cost(replicas: int) -> float:
        rounds, batch = equilibration + math.ceil(trajectories / replicas), replicas * boxes
        small = sites < _LARGE_BOX
        pairs = 16 * math.ceil(batch / 16) if small else _CLUSTERED_SITE * sites * batch
        return rounds * (_OVERHEAD + pairs + networks * _NETWORK_SITE * sites * batch)

    return min(range(1, min(trajectories, max(1, _MOST_BOXES // boxes)) + 1), key=cost)
