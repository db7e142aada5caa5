"""Measures how well a trajectory conserves its energy."""

import numpy as np
from numpy.typing import NDArray


def drift(energy: NDArray[np.float64]) -> float:
    """Fits a straight line to energies `[time]`, and returns its rise from start to end."""
    if len(energy) < 2:
        return 0.0
    return float(np.polyfit(np.linspace(0, 1, len(energy)), energy - energy[0], 1)[0])
