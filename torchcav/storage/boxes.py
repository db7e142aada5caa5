"""Reads what a run has stored for each box, in pieces that fit the memory.

The arrays are `[trajectory, time, box, ...]`.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from torchcav.parameters import Doubles

_BOXES_AT_ONCE, _LEAST_SAMPLES, _VALUES_AT_ONCE = 64, 8, 10**6


def box_groups(array: Any) -> Iterator[Doubles]:
    """Yields independent samples `[time, box, ...]`, each a group of boxes in one trajectory."""
    trajectories, _, boxes = array.shape[:3]
    groups = max(math.ceil(boxes / _BOXES_AT_ONCE), min(boxes, _LEAST_SAMPLES // trajectories))
    for trajectory in range(trajectories):
        for group in np.array_split(np.arange(boxes), groups):
            yield array[trajectory, :, int(group[0]) : int(group[-1]) + 1].astype(np.float64)


def box_sums(array: Any, factors: Doubles) -> Iterator[Doubles]:
    """Yields each trajectory's sum `[time, 3]` of the boxes' vectors times `factors` `[box]`."""
    frames, boxes = array.shape[1:3]
    step = max(1, _VALUES_AT_ONCE // boxes)
    for n in range(len(array)):
        yield np.concatenate([factors @ array[n, t : t + step] for t in range(0, frames, step)])
