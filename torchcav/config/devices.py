"""Finds the torch device that `dynamics.device` names."""

import math
import os
from typing import NamedTuple

import torch

from torchcav.communicator import launched
from torchcav.errors import InputError
from torchcav.kernels.registry import warp_kernels

# A step on a GPU takes some tens of microseconds however few atoms there are, and a frame takes
# longer. Below this many atoms in the batch, a CPU is expected to keep up.
LEAST_ATOMS_FOR_GPU = 3000


class Automatic(NamedTuple):
    """The device that "auto" stands for, before the model is looked at.

    Attributes:
        reason: why, in words for the user. It is empty on a machine with no GPU.
        is_idle: whether the machine's GPU is left out only because Warp cannot use it.
    """

    name: str
    reason: str = ""
    is_idle: bool = False


def automatic(atoms: float = math.inf) -> Automatic:
    """Chooses between the CPU and a GPU, for a batch of this many atoms."""
    if not torch.cuda.is_available():
        return Automatic("cpu")
    name = f"cuda:{_own_gpu()}" if launched() else "cuda"
    if isinstance(obstacle := warp_kernels(torch.device(name)), str):
        return Automatic("cpu", obstacle, is_idle=atoms >= LEAST_ATOMS_FOR_GPU)
    if atoms < LEAST_ATOMS_FOR_GPU:
        few = f"a batch of {atoms} atoms is below the {LEAST_ATOMS_FOR_GPU} that a GPU needs"
        return Automatic("cpu", f"{few}. More dynamics.replicas make it larger")
    return Automatic(name, "the GPU kernels cover the model, and the batch is large enough")


def chosen_device(name: str) -> torch.device:
    """Returns the device of this name, after testing that it works and can hold float64.

    Under `torchrun`, each rank of a machine gets a GPU of its own. That becomes torch's current
    one before anything touches it, or else NCCL and pinned memory would use the first on all ranks.
    """
    if name == "auto":
        name = automatic().name
    if name == "cuda" and launched() and torch.cuda.is_available():
        name = f"cuda:{_own_gpu()}"
    problems = {torch.float32: "cannot be used here", torch.float64: "cannot hold float64"}
    for dtype, problem in problems.items():
        try:
            if name.startswith("cuda:") and launched():
                torch.cuda.set_device(name)
            probe = torch.zeros((), dtype=dtype, device=name)
            probe.item()
        except Exception as error:  # each of torch's back ends fails in its own way
            reason = str(error).partition("\n")[0][:200]
            raise InputError(f"dynamics.device: {name!r} {problem} ({reason})") from None
    return probe.device


def _own_gpu() -> int:
    rank, gpus = int(os.environ.get("LOCAL_RANK", 0)), torch.cuda.device_count()
    ranks = max(rank + 1, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    if ranks > gpus:
        raise InputError(
            f"dynamics.device: each rank needs a GPU of its own, but {ranks} ranks on this machine "
            f"see only {gpus}. Start fewer (--nproc-per-node {gpus}), or set dynamics.device = "
            '"cpu". If your launcher shows each rank only its own GPU, set it to "cuda:0".'
        )
    return rank
