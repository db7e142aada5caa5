"""Warns when chaos has amplified a gradient so much that it is only noise."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor

from torchcav.errors import NoiseWarning
from torchcav.units import KELVIN, PICOSECOND

Cotangent = Sequence[Tensor | None]  # derivatives by the four tensors of a state

# At this growth, a gradient in CO2 scatters about twice as widely as one from paired runs.
LARGEST_GROWTH = 200.0
# Typical thermal amplitudes, which put the four tensors on one scale.
_KT = 300 * KELVIN
_POSITION, _PHOTON_FREQUENCY = 0.1, 0.01


_collected: ContextVar[list[float] | None] = ContextVar("torchcav_growths", default=None)


@contextmanager
def growths_collected() -> Iterator[list[float]]:
    """Within the block, rollouts put the growth of their gradient into a list, and do not warn."""
    growths: list[float] = []
    token = _collected.set(growths)
    try:
        yield growths
    finally:
        _collected.reset(token)


class ChaosWatch:
    """Measures how much a gradient grows on its way back through a rollout.

    The growth is the size of the gradient by the start state, over the sum of the sizes of those
    by the observed states. In stable dynamics it is at most about 1. In a chaotic liquid it rises
    exponentially with the length of the rollout.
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

    def passed(self, time: float, at_outputs: Sequence[Cotangent], result: Cotangent) -> None:
        """Takes note of the backward pass of one segment. The last segment comes first.

        Args:
            time: when the segment starts.
            at_outputs: the gradients by the states that the segment returned.
            result: the gradient by its first state.
        """
        own = [
            a if a is None or b is None else a - b
            for a, b in zip(at_outputs[-1], self._carried, strict=True)
        ]
        self._observed += sum(map(self._size, (*at_outputs[:-1], own)))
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
