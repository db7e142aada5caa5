"""Turns a config's times and counts into steps, frames and rounds of trajectories."""

import math
from dataclasses import dataclass

from torchcav.config.force_field_file import ForceFieldFile
from torchcav.config.setup import Setup
from torchcav.errors import InputError
from torchcav.units import Quantity

_MOST_FRAMES = 10**8
_LARGE_BOX = 300  # The estimate takes boxes with fewer sites than this in groups of 16.
_MOST_BOXES = 2048  # the most boxes in a batch, if torchcav chooses the replicas
# The next three are costs in one step, where a small box costs 1.
_OVERHEAD = 32
_CLUSTERED_SITE = 0.07  # for each site of a large box
# For each site and environment model. Its kernel costs less, but a config must keep its replicas.
_NETWORK_SITE = 4
_BLOCK_ATOM_STEPS = 2 * 10**7
_BLOCK_STEPS = 2000


@dataclass(frozen=True)
class Plan:
    """The schedule of a run, counted in steps.

    Each replica is equilibrated, and then runs one trajectory in each round. Trajectory n belongs
    to replica n % replicas.

    Attributes:
        equilibration: the thermostatted steps before the first round.
        gap: the thermostatted steps between two rounds. It is 0 unless there is a kick or a drive.
        duration: the steps of one trajectory.
        stride: the steps from one frame to the next.
        checkpoint: the steps from one checkpoint to the next.
        trajectories: the number of trajectories in all.
        replicas: the number of trajectories that run side by side.
        atom_frames: the frames from one record of the atoms to the next, or 0 for no records.
    """

    equilibration: int
    gap: int
    duration: int
    stride: int
    checkpoint: int
    trajectories: int
    replicas: int
    atom_frames: int

    @classmethod
    def of(cls, setup: Setup) -> "Plan":
        """Returns the plan of a setup. Its times must be whole numbers of steps or frames."""
        dynamics, output = setup.config.dynamics, setup.config.output
        step = "dynamics.timestep", dynamics.timestep
        equilibration = _multiple("dynamics.equilibrate", dynamics.equilibrate, *step)
        stride, slow_every = _multiple("output.every", output.every, *step), dynamics.slow_every
        for key, steps in (("output.every", stride), ("dynamics.equilibrate", equilibration)):
            if steps % slow_every:
                raise InputError(
                    f"{key} is {steps} steps, and must be a multiple of dynamics.slow_every = "
                    f"{slow_every}: momenta and energies are complete only where all forces act"
                )
        frames = _multiple("dynamics.duration", dynamics.duration, "output.every", output.every)
        if frames > _MOST_FRAMES:
            raise InputError(
                f"dynamics.duration gives {frames:.3g} frames; the limit is {_MOST_FRAMES:.0e}"
            )
        trajectories, duration = dynamics.trajectories, frames * stride
        gap = (
            slow_every
            * round(dynamics.decorrelate / dynamics.timestep / slow_every)
            * setup.excited
        )
        replicas = dynamics.replicas or _best_replicas(setup, equilibration, gap, duration)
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
        """The number of frames in one trajectory, including the frame at its start."""
        return self.duration // self.stride + 1

    @property
    def steps(self) -> int:
        """The number of steps from the start of the equilibration to the end of the last round."""
        rounds = math.ceil(self.trajectories / self.replicas)
        return self.equilibration - self.gap + rounds * (self.gap + self.duration)

    def block(self, atoms: int) -> int:
        """Returns the most steps between two writes of frames, for a batch of this many atoms."""
        steps = min(_BLOCK_STEPS, _BLOCK_ATOM_STEPS // atoms, self.checkpoint)
        return max(1, steps // self.stride) * self.stride

    def locate(self, step: int) -> tuple[int, int, int]:
        """Finds the round to which a step of the run belongs.

        Returns:
            The round's first trajectory, its number of trajectories, and the step within it. That
            step is negative during the equilibration or the gap that leads up to the round.
        """
        if step < self.equilibration:
            return 0, self.replicas, step - self.equilibration
        round_, within = divmod(step - self.equilibration + self.gap, self.gap + self.duration)
        first = round_ * self.replicas
        return first, min(self.replicas, self.trajectories - first), within - self.gap

    def work(self, step: int) -> int:
        """Returns the number of steps that all replicas together have made by `step`."""
        first, count, within = self.locate(step)
        finished = min(first, self.trajectories) * (self.gap + self.duration)
        lead = (self.equilibration - self.gap) * self.replicas
        return lead + finished + count * (within + self.gap)


def _multiple(key: str, length: Quantity, unit_key: str, unit: Quantity) -> int:
    """Returns `length / unit`, which must be a whole number. The keys name both in the error."""
    ratio = length / unit
    if ratio > 1e15 or abs(ratio - round(ratio)) > 1e-9 * ratio:
        raise InputError(
            f'{key} = "{length.text}" must be a whole multiple of {unit_key} = "{unit.text}"'
        )
    return round(ratio)


def _best_replicas(setup: Setup, equilibration: int, gap: int, duration: int) -> int:
    """Returns the number of replicas with which the run is estimated to cost least.

    More replicas share the fixed cost of a step, but each must be equilibrated. The machine plays
    no part in the estimate, so one seed gives one result everywhere.

    A calculator gains nothing from a batch, the cost of a torch model and the number of a socket's
    clients are not known, and copies of one start that is not equilibrated would be no new samples.
    All these get a single replica.
    """
    config, models = setup.config, setup.models
    copies = config.dynamics.start is not None and not equilibration
    if setup.calculator or config.socket or setup.external or copies:
        return 1
    lead = (equilibration - gap) / (duration + gap)  # the equilibration, counted in rounds
    trajectories, boxes = config.dynamics.trajectories, config.boxes * config.dynamics.beads
    networks = sum(
        surface.description.architecture.size == "environment"
        for output, surface in models.surfaces.items()
        if output == "energy" or config.cavity  # A bare liquid needs no dipole at every step.
    )
    file = ForceFieldFile.parse(models.force_field, config.molecules.model)
    counts = file.counts(config.molecules.count)
    sites = sum(number * len(file.species[name].site_types()) for name, number in counts.items())

    def cost(replicas: int) -> float:
        rounds, batch = lead + math.ceil(trajectories / replicas), replicas * boxes
        small = sites < _LARGE_BOX
        pairs = 16 * math.ceil(batch / 16) if small else _CLUSTERED_SITE * sites * batch
        return rounds * (_OVERHEAD + pairs + networks * _NETWORK_SITE * sites * batch)

    return min(range(1, min(trajectories, max(1, _MOST_BOXES // boxes)) + 1), key=cost)
