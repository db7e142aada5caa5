"""The error for a force field that another program can compute, but torchcav cannot."""

from torchcav.errors import InputError
from torchcav.formats.text import Place


class UntranslatableError(InputError):
    """A valid input has a force field with no counterpart here, so only its program can run it."""


def untranslatable(place: Place, what: str, advice: str) -> UntranslatableError:
    """Returns the error which says that torchcav's force fields lack `what`."""
    return UntranslatableError(f"{place}: torchcav's force fields have no {what}. {advice}")
