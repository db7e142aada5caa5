"""Finds the kernels that belong to a device."""

from importlib import import_module
from typing import cast

import torch

from torchcav.kernels.interface import Kernels

# The module for each type of device. It is imported on first use, since compilers are slow to load.
_MODULES = {"cpu": "torchcav.kernels.cpu.kernels"}


def kernels_for(device: torch.device) -> Kernels | None:
    """Returns the kernels that run on this device, or None if there are none."""
    name = _MODULES.get(device.type)
    return None if name is None else cast(Kernels, import_module(name))
