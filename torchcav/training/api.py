"""`torchcav.train` and `torchcav.evaluate`. ASE, e3nn and Lightning load on the first call."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from torchcav.config.overrides import plain
from torchcav.config.schema import validate
from torchcav.config.sources import ConfigSource, Source
from torchcav.config.surface_file import read_surface
from torchcav.training.recipe import Data, read_recipe


def train(
    recipe: ConfigSource,
    output: Source,
    overrides: Mapping[str, Any] | None = None,
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: Callable[[dict[str, float], int], None] | None = None,
) -> dict[str, dict[str, Any]]:
    """Trains a surface, and stores it with its card, log and parity plot in the folder `output`.

    Args:
        recipe: a TOML file, or a dict with its content.
        overrides: values by dotted key, as in `{"training.epochs": 50}`.
        resume, overwrite: as for `run`.
        progress: called after each epoch, with its row of the log and the most epochs to come to.

    Returns:
        What `evaluate` gives, in atomic units, for "train", "validation" and "test". Of several
        processes, all but the first get an empty dict.
    """
    settings = read_recipe(recipe, overrides)
    from torchcav.training.fitting import fit

    with torch.inference_mode(False), torch.enable_grad():
        return fit(settings, Path(output).expanduser().absolute(), resume, overwrite, progress)


def evaluate(model: Source, data: Source, **keys: Any) -> dict[str, Any]:
    """The errors of a surface on a data file, beside those of the best fixed charges.

    Args:
        model: a shipped name, a file, or the folder that `train` wrote.
        data: a file that ASE reads, or a folder of DeePMD-kit.
        keys: those of a recipe's `[[data]]`, such as `dipole_key` and `dipole_unit`.

    Returns:
        What `torchcav evaluate --json` prints. Errors are in the units of the labels.
    """
    described = validate(Data, plain(keys | {"path": data}), "the data")
    trained = read_surface(model)
    from torchcav.training.evaluation import evaluate_file

    with torch.inference_mode(False):
        return evaluate_file(trained, described)
