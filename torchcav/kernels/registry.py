"""Finds the kernels that belong to a device. Their compilers are slow, and load on first use."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import cast

import torch

from torchcav.kernels.interface import Kernels

NO_WARP = "the GPU kernels need Warp, which is not installed. Install torchcav with its extra [gpu]"


def kernels_for(device: torch.device) -> Kernels | str:
    """Returns the usual kernels of this device, or says why there are none."""
    if device.type == "cpu":
        return cast(Kernels, import_module("torchcav.kernels.cpu.kernels"))
    return (
        warp_kernels(device) if device.type == "cuda" else f"there are no kernels for {device.type}"
    )


@cache
def warp_kernels(device: torch.device) -> Kernels | str:
    """Returns the GPU kernels for this device, which may be a CPU, or says why they cannot run."""
    if find_spec("warp") is None:
        return NO_WARP
    if obstacle := import_module("torchcav.kernels.gpu.runtime").obstacle(device):
        return cast(str, obstacle)
    return cast(Kernels, import_module("torchcav.kernels.gpu.kernels").WarpKernels(device))
