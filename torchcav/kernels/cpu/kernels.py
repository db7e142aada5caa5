"""The CPU's implementation of `torchcav.kernels.interface.Kernels`."""

import numpy as np

from torchcav.kernels.cpu.choice import force_field
from torchcav.kernels.cpu.noise import normal
from torchcav.kernels.cpu.step.kernel import StepKernel as step
from torchcav.kernels.cpu.surface.kernel import SurfaceKernel as surface
from torchcav.kernels.cpu.tables import BONDED_FORMS
from torchcav.kernels.cpu.triatomic import TriatomicKernel as triatomic

__all__ = ["BONDED_FORMS", "NAME", "force_field", "normal", "step", "surface", "triatomic"]

NAME = "numba"

# This spares the page faults of the new tensors that each step needs. glibc returns freed memory
# to the system once it exceeds twice the largest block that was ever mapped and freed (see
# M_MMAP_THRESHOLD in `man mallopt`). This block is never touched, and is just below the largest
# size that counts.
np.empty(30 * 2**20, np.uint8)
