"""Finds the torch device that `dynamics.device` names."""

import os

import torch

from torchcav.communicator import launched
from torchcav.errors import InputError


def chosen_device(name: str) -> torch.device:
    """Returns the device of this name, after testing that it works and can hold float64.

    Under `torchrun`, each rank of a machine gets a GPU of its own.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cuda" and launched() and torch.cuda.is_available():
        name = f"cuda:{_own_gpu()}"
    problems = {torch.float32: "cannot be used here", torch.float64: "cannot hold float64"}
    for dtype, problem in problems.items():
        try:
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
