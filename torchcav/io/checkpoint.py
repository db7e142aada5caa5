"""A state on disk. Noise follows from the seed and the clock, so nothing else is needed."""

from pathlib import Path

import torch

from torchcav.io import hdf5
from torchcav.state import TENSOR_FIELDS, State

CHECKPOINT_FILE = "checkpoint.h5"


def save_checkpoint(folder: Path, state: State, step: int) -> None:
    """`step` counts from the start of the equilibration."""
    with hdf5.create(folder / CHECKPOINT_FILE, "checkpoint") as file:
        hdf5.put(file, "step", step, "number")
        hdf5.put(file, "time", state.time, "time")
        for name in TENSOR_FIELDS:
            hdf5.put(file, name, getattr(state, name).cpu().numpy(), name)


def load_checkpoint(folder: Path, device: torch.device) -> tuple[State, int]:
    with hdf5.existing(folder / CHECKPOINT_FILE, "checkpoint") as file:
        tensors = {name: torch.tensor(file[name][()], device=device) for name in TENSOR_FIELDS}
        return State(**tensors, time=float(file["time"][()])), int(file["step"][()])
