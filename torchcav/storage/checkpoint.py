"""A state on disk. Noise follows from the seed and the clock, so nothing else is needed."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import torch

from torchcav.state import TENSOR_FIELDS, State
from torchcav.storage import hdf5

CHECKPOINT_FILE = "checkpoint.h5"


class Checkpoint(NamedTuple):
    """Where a run stands.

    Attributes:
        step: counted from the start of the equilibration.
        unexcited: the state before the last kick or drive, from which later trajectories descend.
        finished: the number of trajectories that had ended by then.
        fork: where all replicas stood when the last round left some out. More trajectories go on
            from there.
    """

    state: State
    step: int
    unexcited: State | None = None
    finished: int = 0
    fork: "Checkpoint | None" = None

    def map(self, function: Callable[..., State]) -> "Checkpoint":
        """With `function` applied to each of its states."""
        state, unexcited = function(self.state), self.unexcited and function(self.unexcited)
        fork = self.fork and self.fork.map(function)
        return self._replace(state=state, unexcited=unexcited, fork=fork)


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    with hdf5.create(folder / CHECKPOINT_FILE, "checkpoint") as file:
        _put(file, checkpoint)


def load_checkpoint(folder: Path) -> Checkpoint:
    """On the CPU."""
    with hdf5.existing(folder / CHECKPOINT_FILE, "checkpoint") as file:
        return _get(file)


def _put(group: h5py.Group, checkpoint: Checkpoint) -> None:
    hdf5.put(group, "step", checkpoint.step, "number")
    hdf5.put(group, "finished", checkpoint.finished, "number")
    put_state(group, checkpoint.state)
    if checkpoint.unexcited:
        put_state(group.create_group("unexcited"), checkpoint.unexcited)
    if checkpoint.fork:
        _put(group.create_group("fork"), checkpoint.fork)


def _get(group: h5py.Group) -> Checkpoint:
    unexcited = get_state(group["unexcited"]) if "unexcited" in group else None
    fork = _get(group["fork"]) if "fork" in group else None
    step, finished = (int(group[name][()]) for name in ("step", "finished"))
    return Checkpoint(get_state(group), step, unexcited, finished, fork)


def put_state(group: h5py.Group, state: State) -> None:
    hdf5.put(group, "time", state.time, "time")
    for name in TENSOR_FIELDS:
        hdf5.put(group, name, getattr(state, name).cpu().numpy(), name)


def get_state(group: h5py.Group, device: torch.device | str = "cpu") -> State:
    tensors = (torch.tensor(group[name][()], device=device) for name in TENSOR_FIELDS)
    return State.of(tensors, float(group["time"][()]))
