"""Cavity molecular dynamics in PyTorch.

The names in `__all__`, here and in `torchcav.units`, are the public interface.
"""

from importlib.metadata import version as _version

from torchcav import units
from torchcav.analysis.bands import vibrational_bands
from torchcav.analysis.observables import Trajectories
from torchcav.analysis.response import linear_response
from torchcav.analysis.spectra import Spectrum
from torchcav.cavity.drives import Drive, OnDipoles, OnModes, OnSpot, Pulse
from torchcav.cavity.energy import Cavity
from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.cavity.resonator import Resonator
from torchcav.config.mirrors import load_mirrors
from torchcav.config.sources import enlarge
from torchcav.config.surface_file import load_surface
from torchcav.design.estimator import Estimator
from torchcav.design.optimize import optimize
from torchcav.design.variables import Free
from torchcav.errors import (
    AccuracyWarning,
    BlowUpError,
    InputError,
    NoiseWarning,
    PerformanceWarning,
)
from torchcav.external.model import TorchModel
from torchcav.external.server import SocketServer
from torchcav.external.torchsim import TorchSimModel
from torchcav.importing.api import import_inputs, import_topology
from torchcav.loading import load
from torchcav.optics.materials import load_material
from torchcav.optics.transfer import transfer_matrix
from torchcav.reporting.api import report
from torchcav.runs.check import check
from torchcav.runs.protocol import run
from torchcav.runs.runner import Progress
from torchcav.simulation import Simulation
from torchcav.state import State
from torchcav.storage.export import export
from torchcav.storage.liquid import optical_constants
from torchcav.storage.opening import open_run as open
from torchcav.storage.raman import raman_spectra
from torchcav.storage.run import Run
from torchcav.structures.calculator import Calculator
from torchcav.training.api import evaluate, train

__version__ = _version("torchcav")

__all__ = [
    "AccuracyWarning",
    "BlowUpError",
    "Calculator",
    "Cavity",
    "Drive",
    "Estimator",
    "Free",
    "InputError",
    "LightMatterCoupling",
    "NoiseWarning",
    "OnDipoles",
    "OnModes",
    "OnSpot",
    "PerformanceWarning",
    "Progress",
    "Pulse",
    "Resonator",
    "Run",
    "Simulation",
    "SocketServer",
    "Spectrum",
    "State",
    "TorchModel",
    "TorchSimModel",
    "Trajectories",
    "check",
    "enlarge",
    "evaluate",
    "export",
    "import_inputs",
    "import_topology",
    "linear_response",
    "load",
    "load_material",
    "load_mirrors",
    "load_surface",
    "open",
    "optical_constants",
    "optimize",
    "raman_spectra",
    "report",
    "run",
    "train",
    "transfer_matrix",
    "units",
    "vibrational_bands",
]
