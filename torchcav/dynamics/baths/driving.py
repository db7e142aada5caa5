"""Applies the drives of one rollout, as half a kick on either side of each step."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchcav.cavity.drives import Drive, OnDipoles
from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.errors import InputError
from torchcav.parameters import all_true, is_transformed
from torchcav.state import State
from torchcav.units import FEMTOSECOND

# Signals are evaluated in fixed pieces, so that their rounding does not depend on how a rollout
# is cut.
_PIECE = 64


@dataclass(frozen=True)
class Schedule:
    """Relates the clock to the rows of a table of the drives' signals.

    Attributes:
        onset: the time at which the drives were switched on.
        first: the step of the table's first row, counted from the onset.
    """

    onset: float
    timestep: float
    first: int

    @classmethod
    def of(cls, onset: float, timestep: float, time: float) -> "Schedule":
        """Returns the schedule whose table starts at `time`."""
        return cls(onset, timestep, round(float(time - onset) / timestep))

    def row(self, time: float) -> int:
        return round(float(time - self.onset) / self.timestep) - self.first

    def signals(self, drives: Mapping[str, Drive], steps: int, device: torch.device) -> Tensor:
        """Returns the table of the complex signals, [steps + 1, drive]."""
        starts = range(self.first - self.first % _PIECE, self.first + steps + 1, _PIECE)
        count, columns = torch.arange(_PIECE, dtype=torch.float64, device=device), []
        for name, drive in drives.items():
            if not isinstance(drive, Drive):
                raise InputError(f"drives[{name!r}] must be a torchcav.Drive")
            values = torch.cat([drive((count + start) * self.timestep) for start in starts])
            values = values[self.first % _PIECE :][: steps + 1]
            if not all_true(finite := values.isfinite()):
                step = next(n for n, each in enumerate(finite) if not all_true(each))
                time = (self.first + step) * self.timestep / FEMTOSECOND
                raise InputError(f"the signal of drive '{name}' is not finite at {time:g} fs")
            columns.append(values)
        return torch.stack(columns, 1)


def patterns(
    drives: Mapping[str, Drive], cavity: nn.Module | None, boxes: int, modes: int
) -> dict[str, Tensor]:
    """Returns where each drive acts: [mode, 2] on the photons, or [box, 3] on the dipoles."""
    found = {}
    for name, drive in drives.items():
        try:
            found[name] = drive.target(cavity, boxes, modes)
        except InputError as error:
            raise InputError(f"drive '{name}': {error}") from None
    return found


class Driving:
    """Changes the momenta of a state by the drives' forces at its time, for half a time step.

    Args:
        signals: the table that `Schedule.signals` returns.
    """

    def __init__(
        self,
        drives: Mapping[str, Drive],
        evaluator: ForceEvaluator,
        modes: int,
        schedule: Schedule,
        signals: Tensor,
    ) -> None:
        self.drives, self._evaluator, self._schedule = drives, evaluator, schedule
        named = patterns(drives, evaluator.coupling.cavity, evaluator.shard.boxes, modes)
        shapes = [x.to(signals.device) for x in named.values()]
        on_dipoles = [isinstance(drive.target, OnDipoles) for drive in drives.values()]
        self._photons, self._dipoles = (
            _Sum.of(signals, shapes, [each == kind for each in on_dipoles])
            for kind in (False, True)
        )
        self.on_atoms = self._dipoles is not None
        self.tensors = signals, *shapes  # any of which may need a gradient
        self._last: tuple[Tensor, int, Tensor | None, Tensor | None] | None = None

    def patterns(self) -> list[Tensor | None]:
        """Returns real patterns for the dipoles and for the photons, each [signal, row, axis]."""
        return [x.patterns if x else None for x in (self._dipoles, self._photons)]

    def signals(self, time: float, steps: int) -> list[Tensor | None]:
        """Returns the factors on `patterns` from this time on, each [steps + 1, signal]."""
        rows = slice(first := self._schedule.row(time), first + steps + 1)
        return [x.signals[rows] if x else None for x in (self._dipoles, self._photons)]

    def __call__(self, state: State) -> State:
        row, half = self._schedule.row(state.time), self._schedule.timestep / 2
        if not (self._last and self._last[0] is state.positions and self._last[1] == row):
            field, on_photons = (x.at(row) if x else None for x in (self._dipoles, self._photons))
            place = state.positions, state.photon_q
            on_atoms = None if field is None else self._evaluator.forces_in_field(*place, field)
            self._last = state.positions, row, on_atoms, on_photons
        else:
            _, _, on_atoms, on_photons = self._last
        if on_atoms is not None:
            state = state.replace(momenta=state.momenta.add(on_atoms, alpha=half))
        if on_photons is not None:
            state = state.replace(photon_p=state.photon_p.add(on_photons, alpha=half))
        return state


@dataclass(frozen=True)
class _Sum:
    """The force Re Σ s P of some drives, with signals s and patterns P, in real arithmetic."""

    signals: Tensor  # [step, 2 drive]
    patterns: Tensor  # [2 drive, mode or box, axis]
    active: list[bool] | None  # by step; None if even a zero signal is needed, for its gradient

    @classmethod
    def of(cls, signals: Tensor, shapes: list[Tensor], chosen: list[bool]) -> "_Sum | None":
        numbers = [number for number, each in enumerate(chosen) if each]
        if not numbers:
            return None
        own, stacked = signals[:, numbers], torch.stack([shapes[number] for number in numbers])
        differentiated = own.requires_grad or is_transformed()
        active = None if differentiated or own.is_meta else (own != 0).any(1).tolist()
        parts = torch.cat((own.real, -own.imag), 1)
        return cls(parts, torch.cat((stacked.real, stacked.imag)), active)

    def at(self, row: int) -> Tensor | None:
        if self.active is not None and not self.active[row]:
            return None
        return (self.signals[row, :, None, None] * self.patterns).sum(0)
