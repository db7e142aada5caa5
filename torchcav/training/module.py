"""The Lightning module that fits a network."""

import math
from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from torchcav.errors import BlowUpError
from torchcav.training.batch import Batch, groups
from torchcav.training.problem import Problem
from torchcav.training.progress import Progress
from torchcav.training.soap import Soap

_WARM_UP = 40  # steps


class Fit(lightning.LightningModule):
    """Trains the network from the state in `progress`, and records each epoch there.

    The first process calls `on_epoch` after each epoch. The order of the frames follows from the
    seed and the epoch, and each batch is divided among the processes. Neither a restart nor the
    number of processes therefore changes the steps that are taken.
    """

    def __init__(self, problem: Problem, progress: Progress, on_epoch: Callable[[], None]) -> None:
        super().__init__()
        self.problem, self.progress, self._on_epoch = problem, progress, on_epoch
        self.settings = settings = problem.recipe.training
        precision = torch.float64 if settings.precision == "double" else torch.float32
        self.network = problem.network().to(precision)
        self.network.load_state_dict(progress.weights, strict=False)
        self.train_frames, validation = (
            [Batch.of(frame, problem.description, precision) for frame in problem.targets[name]]
            for name in ("train", "validation")
        )
        slices = groups(problem.frames["validation"])
        self._validation = [Batch.joined(validation[group]) for group in slices]
        self.steps_in_epoch = problem.steps_in_epoch()
        self._weights = problem.loss_weights()
        self._validation_weights = problem.validation_weights()
        self._sums: dict[str, Tensor] = {}  # This and the next run over one epoch.
        self._counts: Counter[str] = Counter()
        self._gradient_norms: Tensor | float = 0.0

    def on_fit_start(self) -> None:
        """Moves all frames to the device. If they would crowd it, each batch goes in its turn."""
        batches = self.train_frames, self._validation
        size = sum(batch.bytes() for batch in chain(*batches))
        if self.device.type != "cuda" or size < torch.cuda.mem_get_info(self.device)[0] / 2:
            moved = self.transfer_batch_to_device(batches, self.device, 0)
            self.train_frames, self._validation = moved

    def train_dataloader(self) -> range:
        """Lightning only counts the steps. `training_step` assembles their batches."""
        return range(self.steps_in_epoch)

    def on_train_epoch_start(self) -> None:
        random = np.random.default_rng((self.problem.recipe.seed, len(self.progress.history)))
        order = random.permutation(len(self.train_frames))
        self._frames_of_step = np.array_split(order, self.steps_in_epoch)

    def configure_optimizers(self) -> Soap:
        optimizer = Soap(self.network.parameters(), self.settings.rate)
        for name, weight in self.network.named_parameters():
            for key, value in self.progress.optimizer.get(name, {}).items():
                # The optimizer changes its state in place, so it must not share that of `progress`.
                like = value if key == "step" else weight
                optimizer.state[weight][key] = value.to(like, copy=True)
        return optimizer

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        """Sets the learning rate, which warms up and then falls linearly to zero at the end."""
        step = len(self.progress.history) * self.steps_in_epoch + index
        left = 1 - step / ((self.settings.epochs or 1) * self.steps_in_epoch)
        rate = self.settings.rate * min(1, (step + 1) / _WARM_UP) * left
        self.trainer.optimizers[0].param_groups[0]["lr"] = rate

    def training_step(self, step: int, _: int) -> Tensor:
        """Returns this process's part of the loss: the weighted errors, and the L2 penalty."""
        frames = [self.train_frames[n] for n in self._frames_of_step[step]]
        own = frames[self.global_rank :: self.trainer.world_size]
        batch = Batch.joined(own or [Batch(frames[0].graph, {}, {})])
        loss = self.settings.penalty * sum(x.square().sum() for x in self.network.parameters())
        for name, error in self._errors("train", batch).items():
            count = sum(frame.labels[name].numel() for frame in frames if name in frame.labels)
            # The number of processes cancels the mean that DDP takes over them.
            loss = loss + self.trainer.world_size * self._weights[name] / count * error
        return torch.as_tensor(loss)

    def on_before_optimizer_step(self, _: Any) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self._gradient_norms = self._gradient_norms + 0 * norm  # NaN unless all are finite

    def on_train_epoch_end(self) -> None:
        """Validates the network, records the epoch, and decides whether to stop.

        Only here does the host wait for the device.
        """
        if math.isnan(self._gradient_norms):
            raise BlowUpError(
                f"the loss is not finite in epoch {len(self.progress.history) + 1}. Lower "
                "training.rate, and look for absurd labels."
            )
        with torch.no_grad():
            for batch in self._validation[self.global_rank :: self.trainer.world_size]:
                self._errors("validation", batch)
        row, loss = {"epoch": len(self.progress.history) + 1.0}, 0.0
        for split in ("train", "validation"):
            for name in sorted({x for frame in self.problem.frames[split] for x in frame.labels}):
                key, zero = f"{split} {name}", self.network.scales.new_zeros(())
                own = torch.stack((self._sums.pop(key, zero), zero + self._counts.pop(key, 0)))
                error, count = self.trainer.strategy.reduce(own, reduce_op="sum").tolist()
                row[f"{split}_{name}_rmse"] = math.sqrt(error / count)
                if split == "validation":
                    loss += self._validation_weights[name] * error / count
        state = self.trainer.optimizers[0].state
        weights = dict(self.network.named_parameters())
        self.progress.record(
            row | {"validation_loss": loss}, weights, {k: state[v] for k, v in weights.items()}
        )
        if self.trainer.is_global_zero:
            self._on_epoch()
        self.trainer.should_stop = self.progress.finished(self.settings)

    def _errors(self, split: str, batch: Batch) -> dict[str, Tensor]:
        """Returns the sum of squared errors of each label, and adds it to the epoch's totals."""
        errors, batch = {}, self.transfer_batch_to_device(batch, self.device, 0)
        for name, values in batch.predict(self.network).items():
            errors[name] = (values - batch.labels[name]).square().sum()
            key = f"{split} {name}"
            self._sums[key] = self._sums.get(key, 0) + errors[name].detach()
            self._counts[key] += values.numel()
        return errors
