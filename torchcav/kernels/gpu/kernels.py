"""The GPU's implementation of `torchcav.kernels.interface.Kernels`."""

from functools import partial
from typing import Any

import torch

from torchcav.kernels.gpu.force_field import ForceFieldKernel
from torchcav.kernels.gpu.noise import normal
from torchcav.kernels.gpu.step.cavity import factors_of
from torchcav.kernels.gpu.step.loop import LoopKernel
from torchcav.kernels.gpu.surface.kernel import SurfaceKernel
from torchcav.kernels.gpu.terms.bonded_forms import FORMS


class WarpKernels:
    """The kernels for one device, with the further members of `DeviceKernels`."""

    NAME = "warp"
    BONDED_FORMS = tuple(FORMS)
    force_field = ForceFieldKernel
    surface = SurfaceKernel
    loop = LoopKernel

    def __init__(self, device: torch.device) -> None:
        self.normal = partial(normal, device)

    def computes_cavity(self, cavity: Any) -> bool:
        return factors_of(cavity) is not None
