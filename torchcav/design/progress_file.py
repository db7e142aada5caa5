"""The history of a design, and the file from which it resumes."""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcav.config.later_keys import with_later_keys
from torchcav.config.simulation import Config
from torchcav.errors import InputError
from torchcav.formats.files import write_table
from torchcav.state import State
from torchcav.storage import hdf5
from torchcav.storage.checkpoint import get_state, put_state

DESIGN_FILE = "design.h5"
HISTORY_FILE = "history.csv"
FROM_MINIMUM = "photons measured from their minimum"  # a key of the definition
_MOST_COLUMNS = 500  # with more variables, only design.h5 holds them, and not the CSV file


@dataclass
class Checkpoint:
    """Everything that a design needs to continue after an iteration.

    Attributes:
        scaled: `[variable]`, the variables, scaled from 0 at the lower bound to 1 at the upper.
        optimizer: the optimizer's `state_dict`, or None before the first step.
        state: the estimator's replicas, or None before the first step.
        history: one row for each iteration. It holds the objective and its error, and then the
            variables, the gradient and the gradient's error.
    """

    scaled: Tensor
    optimizer: dict[str, Any] | None = None
    state: State | None = None
    history: list[np.ndarray] = field(default_factory=list)


def save(folder: Path, definition: dict[str, Any], names: list[str], now: Checkpoint) -> None:
    """Writes the checkpoint with the design's definition, and the history as a CSV file."""
    rows = np.array(now.history).reshape(-1, 2 + 3 * len(names))
    buffer = io.BytesIO()
    torch.save(now.optimizer, buffer)
    with hdf5.create(folder / DESIGN_FILE, "design") as file:
        file["definition"] = json.dumps(definition)
        file["optimizer"] = np.frombuffer(buffer.getvalue(), np.uint8)
        hdf5.put(file, "scaled", now.scaled.detach().cpu().numpy(), "number")
        hdf5.put(file, "history", rows, "number")
        if now.state:
            put_state(file.create_group("state"), now.state)
    columns = ["iteration", "objective", "objective_error"]
    if len(names) <= _MOST_COLUMNS:
        columns += [name + part for part in ("", " gradient", " gradient_error") for name in names]
    table = np.column_stack((np.arange(1, len(rows) + 1), rows))[:, : len(columns)]
    write_table(folder / HISTORY_FILE, columns, table, digits=9)


def began_bare(folder: Path) -> bool:
    """Tells whether the stored design measures kicks and photon energies from q = 0."""
    with hdf5.existing(folder / DESIGN_FILE, "design") as file:
        return FROM_MINIMUM not in json.loads(file["definition"][()])


def load(folder: Path, definition: dict[str, Any], device: torch.device) -> Checkpoint:
    """Reads the stored checkpoint, and refuses it if the design's definition has changed."""
    with hdf5.existing(folder / DESIGN_FILE, "design") as file:
        old, new = json.loads(file["definition"][()]), json.loads(json.dumps(definition))
        old = with_later_keys(old, new, Config)  # a design file's definition holds its config
        if changed := [key for key in old | new if old.get(key) != new.get(key)]:
            raise InputError(f"cannot resume the design in {folder}: {', '.join(changed)} changed")
        stored = io.BytesIO(file["optimizer"][()].tobytes())
        return Checkpoint(
            torch.tensor(file["scaled"][()], device=device),
            torch.load(stored, "cpu", weights_only=True),  # The optimizer moves what it must.
            get_state(file["state"], device) if "state" in file else None,
            list(file["history"][()]),
        )
