"""Cavity molecular dynamics in PyTorch.

The names here, and the constants in `torchcav.units`, are the public interface.
"""

from importlib.metadata import version as _version

from torchcav import units
from torchcav.analysis.bands import vibrational_bands
from torchcav.analysis.response import linear_response
from torchcav.analysis.spectra import Spectrum
from torchcav.errors import AccuracyWarning, BlowUpError, InputError
from torchcav.io.loading import load
from torchcav.io.run import Run
from torchcav.io.run import open_run as open
from torchcav.io.sources import enlarge
from torchcav.runs.check import check
from torchcav.runs.protocol import Progress, run
from torchcav.simulation import Simulation
from torchcav.state import State

__version__ = _version("torchcav")

__all__ = [
    "AccuracyWarning",
    "BlowUpError",
    "InputError",
    "Progress",
    "Run",
    "Simulation",
    "Spectrum",
    "State",
    "check",
    "enlarge",
    "linear_response",
    "load",
    "open",
    "run",
    "units",
    "vibrational_bands",
]
