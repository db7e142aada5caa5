"""The Lightning module that fits a network."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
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

Share = tuple[Batch, dict[str, int]]  # a process's frames, and the numbers in the whole batch


class _Shares:
    """This process's share of each batch of the present epoch."""

    def __init__(self, fit: "Fit") -> None:
        self._fit = fit

    def __len__(self) -> int:
        return self._fit.steps_in_epoch

    def __iter__(self) -> Iterator[Share]:
        fit, recipe = self._fit, self._fit.problem.recipe
        random = np.random.default_rng((recipe.seed, len(fit.progress.history)))
        for chosen in np.array_split(random.permutation(len(fit.train_frames)), len(self)):
            frames = [fit.train_frames[n] for n in chosen]
            own = frames[fit.global_rank :: fit.trainer.world_size]
            counts: Counter[str] = Counter()
            for frame in frames:
                counts.update({name: values.numel() for name, values in frame.labels.items()})
            yield Batch.joined(own or [Batch(frames[0].graph, {}, {})]), dict(counts)


class Fit(lightning.LightningModule):
    """Goes on from `progress`, and calls `on_epoch` in the first process after each epoch.

    The order of the frames follows from the seed and the epoch, and each batch is divided among
    the processes. So neither a restart nor their number changes the steps that are taken.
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
        self._validation = [
            Batch.joined(validation[g]) for g in groups(problem.frames["validation"])
        ]
        self.steps_in_epoch = problem.steps_in_epoch()
        self._weights = problem.loss_weights()
        self._sums: dict[str, Tensor] = {}

    def train_dataloader(self) -> _Shares:
        return _Shares(self)

    def configure_optimizers(self) -> Soap:
        optimizer = Soap(self.network.parameters(), self.settings.rate)
        for name, weight in self.network.named_parameters():
            for key, value in self.progress.optimizer.get(name, {}).items():
                # A copy, since the steps change it in place and `progress` must stay as it is.
                like = value if key == "step" else weight
                optimizer.state[weight][key] = value.to(like, copy=True)
        return optimizer

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        """The rate warms up, and then falls linearly to zero at the last epoch."""
        step = len(self.progress.history) * self.steps_in_epoch + index
        left = 1 - step / ((self.settings.epochs or 1) * self.steps_in_epoch)
        rate = self.settings.rate * min(1, (step + 1) / _WARM_UP) * left
        self.trainer.optimizers[0].param_groups[0]["lr"] = rate

    def training_step(self, share: Share, _: int) -> Tensor:
        batch, counts = share
        loss = self.settings.penalty * sum(x.square().sum() for x in self.network.parameters())
        for name, error in self._errors("train", batch).items():
            # DDP takes the mean over the processes.
            loss = loss + self.trainer.world_size * self._weights[name] / counts[name] * error
        return torch.as_tensor(loss)

    def on_before_optimizer_step(self, _: Any) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        if not norm.isfinite():
            raise BlowUpError(
                f"the loss is not finite in epoch {len(self.progress.history) + 1}. Lower "
                "training.rate, and look for absurd labels."
            )

    def on_train_epoch_end(self) -> None:
        with torch.no_grad():
            for batch in self._validation[self.global_rank :: self.trainer.world_size]:
                self._errors("validation", self.transfer_batch_to_device(batch, self.device, 0))
        row, loss = {"epoch": len(self.progress.history) + 1.0}, 0.0
        for split in ("train", "validation"):
            for name in sorted({x for frame in self.problem.frames[split] for x in frame.labels}):
                own = self._sums.pop(f"{split} {name}", self.network.scales.new_zeros(2))
                error, count = self.trainer.strategy.reduce(own, reduce_op="sum").tolist()
                row[f"{split}_{name}_rmse"] = math.sqrt(error / count)
                loss += self._weights.get(name, 1) * error / count * (split == "validation")
        state = self.trainer.optimizers[0].state
        weights = dict(self.network.named_parameters())
        self.progress.record(
            row | {"validation_loss": loss}, weights, {k: state[v] for k, v in weights.items()}
        )
        if self.trainer.is_global_zero:
            self._on_epoch()
        self.trainer.should_stop = self.progress.finished(self.settings)

    def _errors(self, split: str, batch: Batch) -> dict[str, Tensor]:
        """The sum of the squared errors of each label, which is also added to the epoch's."""
        errors = {}
        for name, values in batch.predict(self.network).items():
            errors[name] = (values - batch.labels[name]).square().sum()
            part = torch.stack((errors[name].detach(), values.new_tensor(values.numel())))
            self._sums[f"{split} {name}"] = self._sums.get(f"{split} {name}", 0) + part
        return errors
