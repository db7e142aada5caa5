"""The errors and warnings that torchcav raises on purpose."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, NamedTuple


class InputError(ValueError):
    """A mistake in what the user gave us. The message names the key, the line or the argument."""


class BlowUpError(RuntimeError):
    """The dynamics left the physical range. The message names the step and the box or mode.

    Attributes:
        state: the last sound state.
        seen: what the rollout had observed up to that state, or None.
    """

    def __init__(self, message: str, state: Any = None, seen: Any = None) -> None:
        super().__init__(message)
        self.state = state
        self.seen = seen


class AccuracyWarning(UserWarning):
    """The calculation goes on, but its numbers may be less accurate than they look."""


class NoiseWarning(AccuracyWarning):
    """A gradient cannot be told from noise. The message names a better way to get it."""


class PerformanceWarning(UserWarning):
    """A part of the calculation has fallen to a much slower path. The numbers are still right."""


class Notice(NamedTuple):
    """A sentence for the user. With no category of warning, it goes only into the log of a run."""

    text: str
    category: type[Warning] | None = AccuracyWarning

    def warn(self) -> None:
        if self.category:
            warnings.warn(self.text, self.category, stacklevel=3)


def warn_of_accuracy(text: str) -> None:
    warnings.warn(text, AccuracyWarning, stacklevel=2)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, or lists them all."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean '{by_folded[near[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}."
