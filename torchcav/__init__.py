"""Cavity molecular dynamics in PyTorch.

The names here, and the constants in `torchcav.units`, are the public interface.
"""

from importlib.metadata import version as _version

from torchcav import units
from torchcav.errors import AccuracyWarning, BlowUpError, InputError
from torchcav.io.loading import load
from torchcav.io.run import Run
from torchcav.io.run import open_run as open
from torchcav.runs.protocol import run
from torchcav.simulation import Simulation
from torchcav.state import State

__version__ = _version("torchcav")

__all__ = [
    "AccuracyWarning",
    "BlowUpError",
    "InputError",
    "Run",
    "Simulation",
    "State",
    "load",
    "open",
    "run",
    "units",
]
