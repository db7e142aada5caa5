"""Runs a training with Lightning, and writes the files of its folder."""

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

import numpy as np
import tomli_w
import torch

from torchcav.config.surface_file import SURFACE_FILE, parse_surface, surface_content
from torchcav.errors import InputError, warn_of_accuracy
from torchcav.formats.files import write_picture, write_table, write_whole
from torchcav.runs.folder import claim, continues
from torchcav.training.card import card
from torchcav.training.evaluation import born_order_warning, compare, error_statistics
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
    """Carries out `torchcav.train`. Every process calls it, and only the first writes files."""
    with _quiet_lightning():
        trainer = trainer_for(recipe.training)
    first = trainer.is_global_zero
    if _continues(folder, resume, overwrite):  # every process checks, so that all stop at an error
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
        last_save = -math.inf

        def after_epoch() -> None:
            nonlocal last_save
            if time.monotonic() - last_save >= _SECONDS_BETWEEN_SAVES:
                last_save = time.monotonic()
                _save(folder, progress, identity)
            if report:
                report(progress.history[-1], training.epochs or 0)

        try:
            if not progress.finished(training):
                with _quiet_lightning():
                    trainer.fit(Fit(problem, progress, after_epoch))
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C and SIGTERM into an exit
                raise KeyboardInterrupt from None
            raise
        finally:
            if first and progress.history:
                _save(folder, progress, identity)
        return _finish(folder, problem, progress) if first else {}


def _continues(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Returns whether to resume. Only `overwrite` allows replacing a training or a model."""
    if continues(folder / CHECKPOINT_FILE, "a training", resume, overwrite):
        return True
    if (folder / SURFACE_FILE).exists() and not overwrite:
        raise InputError(f"{folder} holds a model with no checkpoint. --overwrite replaces it.")
    return False


def _prepare(folder: Path, problem: Problem) -> None:
    """Removes the files of an earlier training, and writes the resolved recipe."""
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


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Silences Lightning's banners and advice, and restores the global state that it changes."""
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


def _save(folder: Path, progress: Progress, identity: dict[str, Any]) -> None:
    """Writes the checkpoint and the log."""
    progress.save(folder / CHECKPOINT_FILE, identity)
    rows = np.array([list(row.values()) for row in progress.history])
    write_table(folder / LOG_FILE, list(progress.history[0]), rows, digits=6)


def _finish(folder: Path, problem: Problem, progress: Progress) -> dict[str, dict[str, Any]]:
    """Stores the best weights, the card and the parity plot, and returns the errors by split."""
    network = problem.network()  # in float64, whatever the precision of the fit
    network.load_state_dict(progress.best, strict=False)
    used = problem.frames["train"] + problem.frames["validation"]
    seen = torch.tensor(sorted(frame.checksum() for frame in used))
    content = surface_content(problem.description, network.state_dict(), seen)
    write_whole(folder / SURFACE_FILE, content)

    trained = parse_surface(content, str(folder))  # the errors are those of the stored file
    splits = {name: compare(trained, part) for name, part in problem.frames.items() if part}
    errors = {x: {"frames": len(problem.frames[x]), **error_statistics(splits[x])} for x in splits}
    write_whole(folder / CARD_FILE, card(problem, progress, errors).encode())
    write_picture(folder / PLOT_FILE, plot_parity(splits))
    if text := born_order_warning(splits["validation"]):
        warn_of_accuracy(text)
    return errors
