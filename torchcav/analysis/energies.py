"""How well a trajectory keeps its energy."""

import numpy as np
from numpy.typing import NDArray


def drift(energy: NDArray[np.float64]) -> float:
    """The change over a trajectory [time] of the straight line that fits its energy best."""
    if len(energy) < 2:
        return 0.0
    return float(np.polyfit(np.linspace(0, 1, len(energy)), energy - energy[0], 1)[0])
