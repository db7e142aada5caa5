"""Decides when a space-time map holds one freely moving wave packet, and measures its motion."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from torchcav.analysis.transport import Packet, SpaceTime
from torchcav.analysis.windows import frames_between
from torchcav.errors import InputError
from torchcav.parameters import Doubles
from torchcav.units import PICOSECOND

LEAST_FRAMES = 4  # two for each half of a window
_SHORTEST_PS = 0.1  # a hump of thermal light can last nearly this long
_LEAST_SPACINGS = 2  # a packet must be this many spacings of the boxes wide
_WIDEST = 0.4  # as a fraction of the mirror, of which the lowest standing wave fills half
_REACH = 0.75  # in widths from the centre, where a Gaussian has fallen to a fifth
_FAINTEST_DRIVE = 0.01  # as a fraction of the drive's peak amplitude

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Flight:
    """The motion of a wave packet during a window of time.

    Attributes:
        centre_um: the packet's centre in the first and the last frame of the window.
        fwhm_um: its full width at half height in those two frames.
        velocity_um_per_ps: the velocity of its centre over the whole window.
        halves_um_per_ps: the velocity in each half of the window.
        background: the median value beyond one width from the centre, relative to the height.
    """

    centre_um: tuple[float, float]
    fwhm_um: tuple[float, float]
    velocity_um_per_ps: float
    halves_um_per_ps: tuple[float, float]
    background: float


class Track:
    """Follows the tallest hump of a map through time, and judges whether it is a wave packet.

    Args:
        found: the map of a quantity over position and time.
        edge_um: the width of any absorbing edges.

    Attributes:
        packet: the centre, width and height of the hump in each frame.
        resolved: `[time]`, whether the hump spans several boxes.
        compact: `[time]`, whether it is narrower than the lowest standing wave.
        alone: `[time]`, whether it is resolved and compact, and all else is below half its height.
        clear: `[time]`, whether it keeps away from the mirror's rim and the absorbing edges.
    """

    def __init__(self, found: SpaceTime, edge_um: float = 0.0) -> None:
        position, (smooth, blur_um) = found.position_um, found.smoothed()
        self.packet: Packet = found.packet()
        centre, width, height = self.packet.centre_um, self.packet.fwhm_um, self.packet.height
        spacing = np.interp(np.nan_to_num(centre), position, np.gradient(position))
        self.resolved: Flags = width >= _LEAST_SPACINGS * spacing
        self.compact: Flags = width <= _WIDEST * (position[-1] - position[0])
        self.alone: Flags = np.zeros(len(centre), bool)
        self._background = np.zeros(len(centre))
        for n in np.flatnonzero(self.resolved & self.compact):
            rest = smooth[n, np.abs(position - centre[n]) > np.hypot(width[n], blur_um)] / height[n]
            self.alone[n] = np.abs(rest).max(initial=0) < 0.5
            self._background[n] = np.median(rest) if len(rest) else 0.0
        room = np.minimum(centre - position[0], position[-1] - centre) - edge_um
        self.clear: Flags = room >= _REACH * width

    def _stretches(self, usable: Flags) -> list[slice]:
        """Returns the long, unbroken runs of `usable` frames in which the centre makes no jump."""
        time, centre, width = self.packet.time_ps, self.packet.centre_um, self.packet.fwhm_um
        linked = usable[:-1] & usable[1:] & (np.abs(np.diff(centre)) < width[1:] / 2)
        ends = np.flatnonzero(np.diff(np.r_[0, linked, 0])).reshape(-1, 2)
        return [
            slice(first, last + 1)
            for first, last in ends
            if last - first + 1 >= LEAST_FRAMES and time[last] - time[first] >= _SHORTEST_PS
        ]

    def followed(self) -> Flags:
        """Returns a mask `[time]` of the frames that hold a single, lasting packet."""
        flags = np.zeros_like(self.alone)
        for stretch in self._stretches(self.alone):
            flags[stretch] = True
        return flags

    def free_window(self, after_ps: float) -> tuple[float, float] | None:
        """Returns the start and end in ps of the first long free flight after `after_ps`.

        In free flight there is a single packet, clear of the rim. With none, the result is None.
        """
        time = self.packet.time_ps
        found = self._stretches(self.alone & self.clear & (time >= after_ps))
        if not found:
            return None
        longest = max(each.stop - each.start for each in found)
        first = next(each for each in found if 2 * (each.stop - each.start) >= longest)
        return float(time[first.start]), float(time[first.stop - 1])

    def frames(self, start_ps: float, stop_ps: float) -> NDArray[np.intp]:
        """Returns the indices of the frames between two times."""
        return frames_between(self.packet.time_ps, start_ps, stop_ps, LEAST_FRAMES)

    def flight(self, start_ps: float, stop_ps: float) -> Flight:
        """Measures the packet between two times. An `InputError` says why there is none."""
        packet, inside = self.packet, self.frames(start_ps, stop_ps)
        time, centre = packet.time_ps[inside], packet.centre_um[inside]
        for passed, problem in (
            (np.isfinite(centre), "no hump falls to half its height on both sides"),
            (self.resolved[inside], "the tallest hump is narrower than two spacings of the boxes"),
            (self.compact[inside], "the hump fills the mirror, as a standing wave does"),
            (self.alone[inside], "a second hump, or noise, reaches half the height of the tallest"),
        ):
            if not passed.all():
                raise InputError(f"at {time[~passed][0]:.4g} ps, {problem}")
        velocity = packet.velocity(start_ps, stop_ps)
        halves = np.array_split(np.arange(len(time)), 2)
        early, late = (float(np.polyfit(time[half], centre[half], 1)[0]) for half in halves)
        centres, widths = (tuple(x[[0, -1]].tolist()) for x in (centre, packet.fwhm_um[inside]))
        background = float(self._background[inside].mean())
        return Flight(centres, widths, velocity, (early, late), background)


def end_of_drives(signals: Iterable[Doubles], timestep: float) -> float:
    """Returns the time in ps after which all drive signals `[step]` stay below 1 % of their peaks.

    It is 0 if there are no signals. The `timestep` is in atomic units.
    """
    steps = (np.flatnonzero(size > _FAINTEST_DRIVE * size.max()) for size in map(np.abs, signals))
    return max((int(on[-1]) + 1 for on in steps if len(on)), default=0) * timestep / PICOSECOND
