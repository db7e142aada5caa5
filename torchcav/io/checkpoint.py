"""A state on disk. Noise follows from the seed and the clock, so nothing else is needed."""

from pathlib import Path
from typing import NamedTuple

import h5py
import torch

from torchcav.io import hdf5
from torchcav.state import TENSOR_FIELDS, State

CHECKPOINT_FILE = "checkpoint.h5"


class Checkpoint(NamedTuple):
    """Where a run stands.

    Attributes:
        step: counted from the start of the equilibration.
        unkicked: the state just before the last kick, from which the next trajectories descend.
    """

    state: State
    step: int
    unkicked: State | None = None


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    with hdf5.create(folder / CHECKPOINT_FILE, "checkpoint") as file:
        hdf5.put(file, "step", checkpoint.step, "number")
        put_state(file, checkpoint.state)
        if checkpoint.unkicked:
            put_state(file.create_group("unkicked"), checkpoint.unkicked)


def load_checkpoint(folder: Path, device: torch.device) -> Checkpoint:
    with hdf5.existing(folder / CHECKPOINT_FILE, "checkpoint") as file:
        unkicked = get_state(file["unkicked"], device) if "unkicked" in file else None
        return Checkpoint(get_state(file, device), int(file["step"][()]), unkicked)


def put_state(group: h5py.Group, state: State) -> None:
    hdf5.put(group, "time", state.time, "time")
    for name in TENSOR_FIELDS:
        hdf5.put(group, name, getattr(state, name).cpu().numpy(), name)


def get_state(group: h5py.Group, device: torch.device) -> State:
    tensors = (torch.tensor(group[name][()], device=device) for name in TENSOR_FIELDS)
    return State.of(tensors, float(group["time"][()]))
