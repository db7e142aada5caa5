"""When a space-time map holds one wave packet in free flight, and how that packet moves."""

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
_LEAST_SPACINGS = 2  # of the boxes, in a packet's width
_WIDEST = 0.4  # of the mirror; its lowest standing wave takes half
_REACH = 0.75  # in widths from the centre, where a Gaussian has fallen to a fifth
_FAINTEST_DRIVE = 0.01  # of its peak amplitude

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Flight:
    """A packet during a window of time.

    Attributes:
        centre_um, fwhm_um: in the window's first and last frame.
        halves_um_per_ps: the velocity in each half of the window.
        background: the median beyond one width from the centre, as a share of the height.
    """

    centre_um: tuple[float, float]
    fwhm_um: tuple[float, float]
    velocity_um_per_ps: float
    halves_um_per_ps: tuple[float, float]
    background: float


class Track:
    """The tallest hump of each frame of a map, and whether it can be called a packet.

    Args:
        edge_um: the width of any absorbing edges.

    Attributes:
        resolved: [time], whether the hump spans several boxes.
        compact: [time], whether it is narrower than the lowest standing wave.
        alone: [time], whether it is both, and all else stays below half of its height.
        clear: [time], whether it keeps away from the rim and the edges.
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
        """The unbroken runs of these frames in which the centre makes no jump."""
        time, centre, width = self.packet.time_ps, self.packet.centre_um, self.packet.fwhm_um
        linked = usable[:-1] & usable[1:] & (np.abs(np.diff(centre)) < width[1:] / 2)
        ends = np.flatnonzero(np.diff(np.r_[0, linked, 0])).reshape(-1, 2)
        return [
            slice(first, last + 1)
            for first, last in ends
            if last - first + 1 >= LEAST_FRAMES and time[last] - time[first] >= _SHORTEST_PS
        ]

    def followed(self) -> Flags:
        """[time]: whether there is one packet, which lasts."""
        flags = np.zeros_like(self.alone)
        for stretch in self._stretches(self.alone):
            flags[stretch] = True
        return flags

    def free_window(self, after_ps: float) -> tuple[float, float] | None:
        """The first long stretch, from this time on, with one packet that is clear of the rim."""
        time = self.packet.time_ps
        found = self._stretches(self.alone & self.clear & (time >= after_ps))
        if not found:
            return None
        longest = max(each.stop - each.start for each in found)
        first = next(each for each in found if 2 * (each.stop - each.start) >= longest)
        return float(time[first.start]), float(time[first.stop - 1])

    def frames(self, start_ps: float, stop_ps: float) -> NDArray[np.intp]:
        """The indices of those between two times."""
        return frames_between(self.packet.time_ps, start_ps, stop_ps, LEAST_FRAMES)

    def flight(self, start_ps: float, stop_ps: float) -> Flight:
        """Between two times. An `InputError` says why there is no single packet."""
        packet, inside = self.packet, self.frames(start_ps, stop_ps)
        time, centre = packet.time_ps[inside], packet.centre_um[inside]
        for sound, fault in (
            (np.isfinite(centre), "no hump falls to half its height on both sides"),
            (self.resolved[inside], "the tallest hump is narrower than two spacings of the boxes"),
            (self.compact[inside], "the hump fills the mirror, as a standing wave does"),
            (self.alone[inside], "a second hump, or noise, reaches half the height of the tallest"),
        ):
            if not sound.all():
                raise InputError(f"at {time[~sound][0]:.4g} ps, {fault}")
        velocity = packet.velocity(start_ps, stop_ps)
        early, late = (
            float(np.polyfit(time[half], centre[half], 1)[0])
            for half in np.array_split(np.arange(len(time)), 2)
        )
        return Flight(
            (float(centre[0]), float(centre[-1])),
            (float(packet.fwhm_um[inside[0]]), float(packet.fwhm_um[inside[-1]])),
            velocity,
            (early, late),
            float(self._background[inside].mean()),
        )


def end_of_drives(signals: Iterable[Doubles], timestep: float) -> float:
    """The time in ps from which all signals [step] stay below 1 % of their peaks; 0 with none."""
    steps = (np.flatnonzero(size > _FAINTEST_DRIVE * size.max()) for size in map(np.abs, signals))
    return max((int(on[-1]) + 1 for on in steps if len(on)), default=0) * timestep / PICOSECOND
