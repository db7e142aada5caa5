"""The CPU's implementation of `torchcav.kernels.interface.Kernels`."""

from torchcav.kernels.cpu.choice import force_field
from torchcav.kernels.cpu.noise import normal
from torchcav.kernels.cpu.step.kernel import StepKernel as step
from torchcav.kernels.cpu.surface.kernel import SurfaceKernel as surface
from torchcav.kernels.cpu.tables import BONDED_FORMS
from torchcav.kernels.cpu.triatomic import TriatomicKernel as triatomic

__all__ = ["BONDED_FORMS", "NAME", "force_field", "normal", "step", "surface", "triatomic"]

NAME = "numba"
