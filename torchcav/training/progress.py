"""The state of a training between two epochs, and its checkpoint file.

Lightning's own checkpoints are pickles, and their layout changes between its releases. This
checkpoint is a safetensors file with a format version of torchcav's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from torchcav.config.later_keys import with_later_keys
from torchcav.config.schema import differences
from torchcav.config.surface_file import pack, unpack
from torchcav.errors import InputError
from torchcav.formats.files import read_bytes, write_whole
from torchcav.training.recipe import Recipe, Training

TRAINING_FORMAT = 1
_KIND = "training checkpoint"


@dataclass
class Progress:
    """The state of a training after its last complete epoch.

    Attributes:
        weights: the latest weights, by name.
        best: the weights that had the lowest validation loss.
        optimizer: the optimizer's state for each weight matrix.
        history: one row of `metrics.csv` for each epoch.
    """

    weights: dict[str, Tensor] = field(default_factory=dict)
    best: dict[str, Tensor] = field(default_factory=dict)
    optimizer: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)

    def best_epoch(self) -> int:
        """Returns the epoch with the lowest validation loss, counted from 1."""
        return int(min(self.history, key=lambda row: row["validation_loss"])["epoch"])

    def finished(self, training: Training) -> bool:
        """Returns whether all epochs are done, or `patience` epochs have brought no improvement."""
        done = len(self.history)
        return done > 0 and (
            done == training.epochs or done - self.best_epoch() == training.patience
        )

    def optimizer_steps(self) -> int:
        """Returns the number of steps that the optimizer has taken."""
        return max((int(state["step"]) for state in self.optimizer.values()), default=0)

    def record(
        self,
        row: dict[str, float],
        weights: Mapping[str, Tensor],
        optimizer: Mapping[str, Mapping[str, Tensor]],
    ) -> None:
        """Adds an epoch. It copies the tensors, so that an interrupted epoch cannot alter them."""
        lowest = all(row["validation_loss"] < old["validation_loss"] for old in self.history)
        best, states = _copied(weights) if lowest else self.best, optimizer.items()
        now = _copied(weights), best, {name: _copied(x) for name, x in states}, [*self.history, row]
        self.weights, self.best, self.optimizer, self.history = now

    def save(self, path: Path, identity: dict[str, Any]) -> None:
        """Writes the checkpoint, together with the `Problem.identity` that it belongs to."""
        tables = {"weights": self.weights, "best": self.best}
        tables |= {f"optimizer/{name}": state for name, state in self.optimizer.items()}
        tensors = {f"{a}/{b}": x for a, table in tables.items() for b, x in table.items()}
        header = {"format": TRAINING_FORMAT, "identity": identity, "history": self.history}
        write_whole(path, pack(_KIND, header, tensors))

    @classmethod
    def load(cls, path: Path, identity: dict[str, Any]) -> "Progress":
        """Reads a checkpoint, and refuses it if its recipe or data differ from `identity`."""
        header, tensors = unpack(_KIND, read_bytes(path), str(path), TRAINING_FORMAT)
        if changed := differences(with_later_keys(header["identity"], identity, Recipe), identity):
            raise InputError(f"cannot resume the training in {path.parent}: {'; '.join(changed)}")
        progress = cls(history=header["history"])
        for key, tensor in tensors.items():
            table, *owner, name = key.split("/")
            own = progress.optimizer.setdefault(owner[0], {}) if owner else getattr(progress, table)
            own[name] = tensor.clone()
        return progress


def with_stored_schedule(recipe: Recipe, path: Path) -> Recipe:
    """Takes from a checkpoint the batch, epochs and patience that the recipe leaves open.

    A training thus continues as it began, even if the rules for these defaults have changed.
    """
    stored = unpack(_KIND, read_bytes(path), str(path), TRAINING_FORMAT)[0]["identity"]
    names = "batch", "epochs", "patience"
    schedule = {x: getattr(recipe.training, x) or stored.get(f"training.{x}") for x in names}
    return recipe.model_copy(update={"training": recipe.training.model_copy(update=schedule)})


def _copied(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}
