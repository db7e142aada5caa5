"""Watches a backward pass for the exponential growth that turns a gradient into noise."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from torchcav.errors import NoiseWarning
from torchcav.units import KELVIN, PICOSECOND

Cotangent = Sequence[Tensor | None]  # derivatives by the four tensors of a state

# In CO2, a gradient spreads over replicas about twice as widely as paired runs at this growth.
LARGEST_GROWTH = 200.0
# Typical thermal amplitudes, which put the four tensors on one scale.
_KT = 300 * KELVIN
_POSITION, _PHOTON_FREQUENCY = 0.1, 0.01


_collected: ContextVar[list[float] | None] = ContextVar("torchcav_growths", default=None)


@contextmanager
def growths_collected() -> Iterator[list[float]]:
    """Rollouts made within the block put their growth into this list, and do not warn."""
    growths: list[float] = []
    token = _collected.set(growths)
    try:
        yield growths
    finally:
        _collected.reset(token)


class ChaosWatch:
    """Compares the sensitivity to the start of a rollout with that to its observed states.

    Stable dynamics makes the first no larger than the sum of the second.
    """

    def __init__(self, masses: Tensor, start: float) -> None:
        momentum = math.sqrt(_KT)
        self._scales: tuple[Tensor | float, ...] = (
            _POSITION,
            momentum * masses.sqrt()[:, None],
            momentum / _PHOTON_FREQUENCY,
            momentum,
        )
        self._observed = 0.0
        self._carried: Cotangent = (None,) * 4
        self.start = self.end = start
        self._growths = _collected.get()

    def passed(self, time: float, marked: Sequence[Cotangent], result: Cotangent) -> None:
        """For each segment, last first: its start time, and the derivatives by its ends."""
        own = [
            a if a is None or b is None else a - b
            for a, b in zip(marked[-1], self._carried, strict=True)
        ]
        self._observed += sum(map(self._size, (*marked[:-1], own)))
        self._carried = result
        if time != self.start:
            return
        growth = self._size(result) / (self._observed or math.inf)
        self._observed, self._carried = 0.0, (None,) * 4
        if self._growths is not None:
            self._growths.append(growth)
        elif not growth < LARGEST_GROWTH:
            warnings.warn(
                f"this gradient is noise: over the {(self.end - self.start) / PICOSECOND:.3g} ps "
                f"of the rollout, chaos has amplified it {growth:.2g} times. Shorten the rollout, "
                'or use torchcav.Estimator with the method "paired".',
                NoiseWarning,
                stacklevel=2,
            )

    def _size(self, cotangent: Cotangent) -> float:
        pairs = zip(cotangent, self._scales, strict=True)
        parts = [
            (x.detach() * scale).norm() for x, scale in pairs if x is not None and not x.is_meta
        ]
        return math.hypot(*map(float, parts))
