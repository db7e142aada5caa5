"""The errors and warnings that torchcav raises on purpose."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, NamedTuple


class InputError(ValueError):
    """A config, a file or an argument is wrong. The message names the key, line or argument.

    Example:
        ```python
        try:
            tc.load("cavity0", {"dynamics.timestep": 0.5})  # The unit is missing.
        except tc.InputError as error:
            print(error)
        ```
    """


class BlowUpError(RuntimeError):
    """The dynamics became unstable. The message names the step and the box or the mode.

    The usual causes are a time step that is too long, and atoms that overlap.

    Args:
        message: the text of the error.
        state: the last `State` before the instability.
        seen: what the rollout had observed up to that state, or None.

    Attributes:
        state: the last `State` before the instability.
        seen: what the rollout had observed up to that state, or None.

    Example:
        ```python
        sim = tc.load("cavity0", {"dynamics.timestep": "6 fs"})  # too long for the bonds
        try:
            sim.rollout(sim.initial_state(), 200)
        except tc.BlowUpError as error:
            print(error)
        ```
    """

    def __init__(self, message: str, state: Any = None, seen: Any = None) -> None:
        super().__init__(message)
        self.state = state
        self.seen = seen


class AccuracyWarning(UserWarning):
    """The calculation goes on, but its numbers may be less accurate than they look.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("error", tc.AccuracyWarning)  # Stop instead of going on.
            sim = tc.load("cavity0")
        ```
    """


class NoiseWarning(AccuracyWarning):
    """A gradient is no larger than its statistical error. The message names a better method.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("error", tc.NoiseWarning)
            ...  # In here, a gradient that is only noise raises an exception.
        ```
    """


class PerformanceWarning(UserWarning):
    """A part of the calculation has fallen back to much slower code. The numbers are still right.

    `Simulation.backend` tells which part it is, and why.

    Example:
        ```python
        import warnings

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tc.PerformanceWarning)
            ...  # In here, the slower code runs with no warning.
        ```
    """


class Notice(NamedTuple):
    """A message for the user. If it has no `category` of warning, it only goes into `run.log`."""

    text: str
    category: type[Warning] | None = AccuracyWarning

    def warn(self) -> None:
        """Issues the message as a Python warning, if it has a category."""
        if self.category:
            warnings.warn(self.text, self.category, stacklevel=3)


def warn_of_accuracy(text: str) -> None:
    """Issues an `AccuracyWarning`. It serves where a callback receives a plain text."""
    warnings.warn(text, AccuracyWarning, stacklevel=2)


@contextmanager
def errors_at(place: str) -> Iterator[None]:
    """Puts `place` before the message of any `InputError` that is raised inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """Returns a sentence that offers the choice nearest to a mistyped `word`, or lists all."""
    by_folded = {choice.casefold(): choice for choice in choices}
    near = get_close_matches(word.casefold(), by_folded, n=1)
    if near:
        return f"Did you mean '{by_folded[near[0]]}'?"
    return f"Choose from: {', '.join(by_folded.values())}."
