"""The error for a force field that another program can compute, but torchcav cannot."""

from torchcav.errors import InputError


class UntranslatableError(InputError):
    """A valid input has a force field with no counterpart here, so only its program can run it."""
