"""Energy over position and time, and the wave packet in it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # loads its slow submodules on first use
import torch

from torchcav.analysis.windows import frames_between
from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import Doubles, fixed_parameters
from torchcav.units import MICROMETRE, PICOSECOND

_VALUES_AT_ONCE = 2**20
_LEAST_FRAMES = 3
_SMOOTHING = 1.5  # σ, in spacings of the boxes


@dataclass(frozen=True, eq=False)
class Packet:
    """The tallest hump in each smoothed frame of a space-time map.

    The centre and the width are NaN where the hump does not fall to half height on both sides.

    Attributes:
        time_ps: `[time]`, in ps.
        centre_um: `[time]`, the centroid of the part above half height, in µm.
        fwhm_um: `[time]`, the full width at half height with the smoothing taken out, in µm.
        height: `[time]`, the largest smoothed value, in the unit of the map.
    """

    time_ps: Doubles
    centre_um: Doubles
    fwhm_um: Doubles
    height: Doubles

    def velocity(self, start_ps: float, stop_ps: float) -> float:
        """Fits a straight line to the packet's centre between two times.

        Args:
            start_ps: the start of the window, in ps.
            stop_ps: its end, in ps.

        Returns:
            The velocity in µm/ps.

        Raises:
            InputError: if the window holds no single packet in free flight.
        """
        inside = frames_between(self.time_ps, start_ps, stop_ps, _LEAST_FRAMES)
        time, centre, width = self.time_ps[inside], self.centre_um[inside], self.fwhm_um[inside]
        if np.isnan(centre).any():
            raise InputError(
                f"at {time[np.isnan(centre)][0]:g} ps there is no packet, or it touches the rim. "
                "Choose another window."
            )
        slope, offset = np.polyfit(time, centre, 1)
        if (stray := np.abs(centre - slope * time - offset).max()) > np.median(width) / 2:
            raise InputError(
                f"the centre strays {stray:.3g} µm from a straight line, which is more than half "
                "the width: this is no single packet in free flight. Choose another window, or "
                "take more trajectories."
            )
        return float(slope)


@dataclass(frozen=True, eq=False)
class SpaceTime:
    """A map of a quantity over time and over the position along one axis of the mirrors.

    Attributes:
        time_ps: `[time]`, in ps.
        position_um: `[position]`, in rising order, in µm.
        values: `[time, position]`, the mean over the boxes at each position.
        by_box: `[time, box]`, the values before that mean.
    """

    time_ps: Doubles
    position_um: Doubles
    values: Doubles
    by_box: Doubles

    @classmethod
    def of(cls, cavity: Cavity, time: Doubles, by_box: Doubles, axis: str) -> "SpaceTime":
        """Arranges the values of the boxes by their position.

        Args:
            cavity: the cavity, which knows where the boxes are.
            time: `[time]`, in atomic units.
            by_box: `[time, box]`.
            axis: `"x"` or `"y"`.
        """
        if axis not in ("x", "y"):
            raise InputError(f'the axis must be "x" or "y", got {axis!r}')
        places = cavity.box_places()
        along = np.zeros(1) if places is None else places[:, "xy".index(axis)].numpy(force=True)
        positions, group, counts = np.unique(along, return_inverse=True, return_counts=True)
        if len(positions) < 2:
            raise InputError(
                f"the boxes have no extent along {axis}. Transport needs a spacing and boxes on "
                "that axis, or a resonator with places."
            )
        sums = np.add.reduceat(by_box[:, group.argsort()], counts.cumsum() - counts, axis=1)
        return cls(time / PICOSECOND, positions / MICROMETRE, sums / counts, by_box)

    def packet(self) -> Packet:
        """Locates the tallest hump in each smoothed frame.

        Returns:
            Its centre, width and height over time.
        """
        values, blur = self.smoothed()
        centres, widths = np.array([_hump(self.position_um, frame) for frame in values]).T
        return Packet(self.time_ps, centres, np.sqrt((widths**2 - blur**2).clip(0)), values.max(1))

    def smoothed(self) -> tuple[Doubles, float]:
        """Smooths the map along the position with a Gaussian, if the grid is even.

        A liquid's disorder puts speckles on a packet, and the tallest would pass for the packet.

        Returns:
            The values `[time, position]`, and the Gaussian's full width in µm.
        """
        spacings = np.diff(self.position_um)
        if np.ptp(spacings) > 1e-3 * spacings[0]:
            return self.values, 0.0
        values = scipy.ndimage.gaussian_filter1d(self.values, _SMOOTHING, axis=1, mode="mirror")
        return values, _SMOOTHING * spacings[0] * np.sqrt(8 * np.log(2))


def _hump(position: Doubles, values: Doubles) -> tuple[float, float]:
    """Returns the centre and the width of one frame's tallest hump, or NaN for both."""
    top = values.argmax()
    excess = values - values[top] / 2
    below = np.flatnonzero(excess <= 0)
    left, right = below[below < top], below[below > top]
    if not (values[top] > 0 and len(left) and len(right)):
        return np.nan, np.nan
    first, last = left[-1], right[0]
    low = np.interp(0, excess[[first, first + 1]], position[[first, first + 1]])
    high = np.interp(0, excess[[last, last - 1]], position[[last, last - 1]])
    x, y = np.r_[low, position[first + 1 : last], high], np.r_[0, excess[first + 1 : last], 0]
    return np.trapezoid(x * y, x) / np.trapezoid(y, x), high - low


@torch.no_grad()
def field_intensities(
    cavity: Cavity, photon_q: Iterable[Any], photon_p: Iterable[Any], coherent: bool
) -> Doubles:
    """Returns the field's intensity `[time, box]`, from one array `[time, mode, 2]` per trajectory.

    With `coherent` it is the intensity of the mean field, and otherwise the mean intensity. Only
    one trajectory at a time is held in memory.
    """

    def intensity(q: Doubles, p: Doubles) -> Doubles:
        frames = max(1, _VALUES_AT_ONCE // max(cavity.sizes()))
        parts = zip(*(torch.from_numpy(x).double().split(frames) for x in (q, p)), strict=True)
        return torch.cat([cavity.amplitudes(*x).abs().square().sum(-1) for x in parts]).numpy()

    totals: Any = 0.0
    count = 0
    with fixed_parameters():
        for pair in zip(photon_q, photon_p, strict=True):
            totals = totals + (np.array(pair, float) if coherent else intensity(*pair))
            count += 1
        if not count:
            raise InputError("the run has recorded no trajectory yet")
        return intensity(*totals / count) if coherent else totals / count
