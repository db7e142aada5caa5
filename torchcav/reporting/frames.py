"""Reduces a run of any size to the cells of a picture, reading a few frames at a time."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torchcav.analysis.transport import SpaceTime
from torchcav.analysis.transport_plots import MOST_CELLS, coarse
from torchcav.errors import InputError
from torchcav.parameters import Doubles
from torchcav.storage.run import Run

_VALUES_AT_ONCE = 2**22


def excited(run: Run) -> bool:
    """Tells whether the run had a kick or a drive."""
    return bool(run.drives) or "kick" in run.config


def mode_at(run: Run, number: int) -> tuple[int, ...]:
    """Returns the indices (l_x, l_y, ...) of the mode at this place on the mode axis."""
    return tuple(run.mode_index[number].tolist())


def expect_frames(run: Run, least: int) -> None:
    """Raises an `InputError` unless the run's trajectories have at least `least` frames."""
    if len(run.time) < 2:
        raise InputError("the run has recorded no trajectory yet")
    if len(run.time) < least:
        raise InputError(f"it takes {least} frames, and a trajectory has {len(run.time)}")


def excerpt(run: Run, start: int, stop: int) -> Run:
    """Returns a copy of the run with only the frames from `start` to `stop` in memory.

    Frame 0 is put before them, because gains of energy are measured from it.
    """
    part = copy.copy(run)
    part.time = np.r_[run.time[0], run.time[start:stop]]
    for name in ("photon_q", "photon_p", "dipole", "box_energy"):
        stored = getattr(run, name)
        setattr(part, name, np.concatenate((stored[:, :1], stored[:, start:stop]), 1))
    return part


def _excerpts(run: Run) -> Iterator[tuple[int, Run]]:
    """Yields excerpts that cover the whole run, each with the number of its first frame."""
    trajectories, frames, boxes = run.box_energy.shape
    step = max(1, _VALUES_AT_ONCE // (trajectories * max(3 * boxes, 2 * len(run.mode_index))))
    for start in range(0, frames, step):
        yield start, excerpt(run, start, start + step)


class _Cells:
    """Averages a map `[time, column]` over cells as `coarse` does, a few rows at a time."""

    def __init__(self, frames: int) -> None:
        self._cell = np.arange(frames) // -(-frames // MOST_CELLS)
        self._sums = np.zeros(0)

    def add(self, start: int, rows: Doubles) -> None:
        rows = coarse(rows, 1)
        if not start:
            self._sums = np.zeros((self._cell[-1] + 1, rows.shape[1]))
        np.add.at(self._sums, self._cell[start : start + len(rows)], rows)

    def means(self) -> Doubles:
        return self._sums / np.bincount(self._cell)[:, None]


@dataclass(frozen=True, eq=False)
class Photons:
    """A summary of `Run.photon_energy` that is small enough to draw, in units of ħω_⊥.

    Attributes:
        excited_index: the place of the excited mode on the mode axis.
        by_trajectory: `[trajectory, time, 2]`, the energy of that mode and the sum of the others.
        others: the places of the other modes, by rising frequency.
        time_average: the average energy of each of the other modes, in that order.
        cells: `[time cell, mode cell]`, a map of their energies, or None with a single mode.
    """

    excited_index: int
    by_trajectory: Doubles
    others: np.ndarray
    time_average: Doubles
    cells: Doubles | None


def excited_index(run: Run) -> int:
    """Returns the place of the kicked or the most strongly driven mode, or else 0."""
    return excerpt(run, 1, 2).photon_energy().excited_index


def photons(run: Run) -> Photons:
    """Summarizes the photon energies of a run."""
    apart, order = excited_index(run), run.mode_frequency.argsort(kind="stable")
    others = order[order != apart]
    cells, totals, sums = _Cells(len(run.time)), [], np.zeros(len(others))
    for start, part in _excerpts(run):
        energy = part.photon_energy()
        totals.append(energy.by_trajectory[:, 1:])
        if len(others):
            rows = energy.modes.mean[1:, others]
            cells.add(start, rows)
            sums += rows.sum(0)
    by_cell = cells.means() if len(others) else None
    return Photons(apart, np.concatenate(totals, 1), others, sums / len(run.time), by_cell)


def space_time(run: Run, axis: str) -> list[SpaceTime]:
    """Returns coarse maps of the field's intensity and of the energy that the molecules gained."""
    maps, times = (_Cells(len(run.time)), _Cells(len(run.time))), []
    for start, part in _excerpts(run):
        both = part.field_intensity(axis), part.vibrational_energy(axis)
        for cells, found in zip(maps, both, strict=True):
            cells.add(start, found.values[1:])
        times.append(found.time_ps[1:])
    time, position = coarse(np.concatenate(times)), coarse(found.position_um)
    return [SpaceTime(time, position, values, values) for values in map(_Cells.means, maps)]
