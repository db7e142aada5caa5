"""Selects the frames of a trajectory that lie in a window of time."""

import numpy as np
from numpy.typing import NDArray

from torchcav.errors import InputError
from torchcav.parameters import Doubles


def frames_between(
    time_ps: Doubles, start_ps: float, stop_ps: float, least: int = 1
) -> NDArray[np.intp]:
    """Returns the indices of the frames between two times, both ends included.

    The window must lie within the trajectory, and hold at least `least` frames.
    """
    slack, end = 1e-9 * time_ps[-1], time_ps[-1]
    inside = np.flatnonzero((time_ps >= start_ps - slack) & (time_ps <= stop_ps + slack))
    if not (start_ps >= 0 and stop_ps <= end + slack and len(inside) >= least):
        frames = "a frame" if least == 1 else f"{least} frames"
        raise InputError(
            f"the window from {start_ps:g} to {stop_ps:g} ps must hold {frames}, and lie "
            f"between 0 and {end:g} ps"
        )
    return inside
