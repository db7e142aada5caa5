"""Writes and reads checkpoints. They hold no random state, as noise follows from seed and time."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import h5py
import torch

from torchcav.state import TENSOR_FIELDS, State
from torchcav.storage import hdf5

CHECKPOINT_FILE = "checkpoint.h5"


class Checkpoint(NamedTuple):
    """The point that a run has reached, with all that is needed to resume from it.

    Attributes:
        state: the present state of all replicas.
        step: the number of steps since the start of the equilibration.
        unexcited: the state before the last kick or drive, from which later trajectories descend.
        finished: the number of trajectories that have ended.
        fork: the checkpoint of all replicas before the last round of trajectories, if that round
            needed only some of them. A run that is given more trajectories goes on from there.
    """

    state: State
    step: int
    unexcited: State | None = None
    finished: int = 0
    fork: "Checkpoint | None" = None

    def map(self, function: Callable[..., State]) -> "Checkpoint":
        """Returns a copy with `function` applied to each of its states."""
        state, unexcited = function(self.state), self.unexcited and function(self.unexcited)
        fork = self.fork and self.fork.map(function)
        return self._replace(state=state, unexcited=unexcited, fork=fork)

    def map_tensors(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "Checkpoint":
        """Returns a copy with `function` applied to each tensor of its states."""
        return self.map(lambda state: state.map(function))


def save_checkpoint(folder: Path, checkpoint: Checkpoint) -> None:
    """Replaces the checkpoint in a run's folder, in one atomic step."""
    with hdf5.create(folder / CHECKPOINT_FILE, "checkpoint") as file:
        _put(file, checkpoint)


def load_checkpoint(folder: Path) -> Checkpoint:
    """Reads the checkpoint in a run's folder onto the CPU."""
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
    """Writes the time and the tensors of a state into an HDF5 group."""
    hdf5.put(group, "time", state.time, "time")
    for name in TENSOR_FIELDS:
        hdf5.put(group, name, getattr(state, name), name)


def get_state(group: h5py.Group, device: torch.device | str = "cpu") -> State:
    """Reads the state that `put_state` wrote into an HDF5 group."""
    tensors = (torch.tensor(group[name][()], device=device) for name in TENSOR_FIELDS)
    return State.of(tensors, float(group["time"][()]))
