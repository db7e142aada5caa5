"""Runs Lightning on a recipe, and keeps the folder of the training."""

import logging
import math
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import tomli_w
import torch

from torchcav.config.surface_file import SURFACE_FILE, parse_surface, surface_content
from torchcav.errors import InputError, warn_of_accuracy
from torchcav.formats.files import write_picture, write_table, write_whole
from torchcav.runs.folder import claim, continues
from torchcav.training.card import card
from torchcav.training.evaluation import compare, figures, transposed
from torchcav.training.launch import trainer_for
from torchcav.training.module import Fit
from torchcav.training.plot import plot_parity
from torchcav.training.problem import Problem
from torchcav.training.progress import Progress, with_stored_schedule
from torchcav.training.recipe import Recipe

CHECKPOINT_FILE, LOG_FILE = "training.safetensors", "metrics.csv"
RECIPE_FILE, CARD_FILE, PLOT_FILE = "resolved.toml", "card.md", "parity.png"
_SECONDS_BETWEEN_SAVES = 5.0


def fit(
    recipe: Recipe,
    folder: Path,
    resume: bool,
    overwrite: bool,
    report: Callable[[dict[str, float], int], None] | None,
) -> dict[str, dict[str, Any]]:
    with _quiet_lightning():
        trainer = trainer_for(recipe.training)
    first = trainer.is_global_zero
    if _continues(folder, resume, overwrite):  # in every process, so that all stop at a mistake
        recipe = with_stored_schedule(recipe, folder / CHECKPOINT_FILE)
    problem = Problem.of(recipe, warn_of_accuracy if first else lambda _: None)
    identity, training = problem.identity(), problem.recipe.training
    with claim(folder) if first else nullcontext():
        progress = Progress()
        if _continues(folder, resume, overwrite):
            progress = Progress.load(folder / CHECKPOINT_FILE, identity)
        elif first:
            _prepare(folder, problem)
        if first and not progress.finished(training):
            _warn_of_schedule(problem, progress)
        keeper = _Keeper(folder, progress, identity)

        def after_epoch() -> None:
            keeper.save(_SECONDS_BETWEEN_SAVES)
            if report:
                report(progress.history[-1], training.epochs or 0)

        try:
            if not progress.finished(training):
                with _quiet_lightning():
                    _run(trainer, Fit(problem, progress, after_epoch))
        finally:
            if first and progress.history:
                keeper.save()
        return _finish(folder, problem, progress) if first else {}


def _continues(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Whether there is a training to go on with. None is replaced unasked, and no model."""
    if continues(folder / CHECKPOINT_FILE, "a training", resume, overwrite):
        return True
    if (folder / SURFACE_FILE).exists() and not overwrite:
        raise InputError(f"{folder} holds a model with no checkpoint. --overwrite replaces it.")
    return False


def _prepare(folder: Path, problem: Problem) -> None:
    for name in (CHECKPOINT_FILE, SURFACE_FILE, LOG_FILE, CARD_FILE, PLOT_FILE):
        (folder / name).unlink(missing_ok=True)
    text = tomli_w.dumps(problem.recipe.model_dump(exclude_none=True))
    write_whole(folder / RECIPE_FILE, text.encode())


def _warn_of_schedule(problem: Problem, progress: Progress) -> None:
    training = problem.recipe.training
    batch, processes = training.batch or 1, training.devices * training.nodes
    if batch < processes:
        warnings.warn(
            f"training.batch is {batch}, so only {batch} of the {processes} processes have frames "
            "to work on. Use fewer devices, or a larger batch.",
            stacklevel=2,
        )
    if ahead := progress.optimizer_steps() - len(progress.history) * problem.steps_in_epoch():
        warn_of_accuracy(
            f"the optimizer in this checkpoint is {ahead} steps ahead of its weights, as an "
            "earlier release could leave it. The training goes on, but its result will differ "
            "slightly from that of an uninterrupted one."
        )


def _run(trainer: lightning.Trainer, module: Fit) -> None:
    try:
        trainer.fit(module)
    except SystemExit:
        if trainer.interrupted:  # Lightning turns Ctrl-C and SIGTERM into an exit
            raise KeyboardInterrupt from None
        raise


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silences its banners and advice, and undoes what it changes in the process."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels, interrupt = [logger.level for logger in loggers], signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings(), torch.random.fork_rng(devices=()):
            warnings.filterwarnings("ignore", module=r"lightning\.")
            warnings.filterwarnings("ignore", message=".*LeafSpec")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        if interrupt is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, interrupt)


class _Keeper:
    """Writes the checkpoint and the log."""

    def __init__(self, folder: Path, progress: Progress, identity: dict[str, Any]) -> None:
        self._folder, self._progress, self._identity = folder, progress, identity
        self._saved = -math.inf

    def save(self, unless_within: float = 0.0) -> None:
        if time.monotonic() - self._saved < unless_within:
            return
        history, self._saved = self._progress.history, time.monotonic()
        self._progress.save(self._folder / CHECKPOINT_FILE, self._identity)
        rows = np.array([list(row.values()) for row in history])
        write_table(self._folder / LOG_FILE, list(history[0]), rows, digits=6)


def _finish(folder: Path, problem: Problem, progress: Progress) -> dict[str, dict[str, Any]]:
    network = problem.network()  # in float64, whatever the precision of the fit
    network.load_state_dict(progress.best, strict=False)
    used = problem.frames["train"] + problem.frames["validation"]
    seen = torch.tensor(sorted(frame.checksum() for frame in used))
    content = surface_content(problem.description, network.state_dict(), seen)
    write_whole(folder / SURFACE_FILE, content)

    trained = parse_surface(content, str(folder))  # the errors are those of the stored file
    splits = {name: compare(trained, part) for name, part in problem.frames.items() if part}
    errors = {n: {"frames": len(problem.frames[n]), **figures(c)} for n, c in splits.items()}
    write_whole(folder / CARD_FILE, card(problem, progress, errors).encode())
    write_picture(folder / PLOT_FILE, plot_parity(splits))
    if doubt := transposed(splits["validation"]):
        warn_of_accuracy(doubt)
    return errors
