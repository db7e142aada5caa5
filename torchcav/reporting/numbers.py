"""Formats numbers with their standard errors."""

import math

from torchcav.analysis.photon_energy import Estimate
from torchcav.parameters import Doubles


def with_error(mean: float, error: float | None, form: str) -> str:
    """Formats a value, and its error if it has one, with the format specification `form`."""
    return format(mean, "z" + form) + ("" if error is None else f" ± {error:{form}}")


def mean_with_error(samples: Doubles) -> str:
    """Formats the mean of samples `[trajectory]`, to the second digit of its standard error."""
    mean, error = Estimate.of(samples)
    if not error:
        return with_error(float(mean), None, ".3g")
    digits = max(0, 1 - math.floor(math.log10(error)))
    return with_error(float(mean), float(error), f".{digits}f" if digits < 7 else ".2e")
