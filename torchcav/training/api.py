"""`torchcav.train` and `torchcav.evaluate`, which import ASE, e3nn and Lightning when called."""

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
    """Trains a dipole, energy or polarizability on quantum-chemistry data, and stores it.

    Args:
        recipe: the path of a TOML recipe, or a dict with the same content.
        output: the folder that receives the model, its card, a log and a parity plot.
        overrides: values that replace those of the recipe, by dotted key, such as
            `{"training.epochs": 50}`.
        resume: whether to continue from the checkpoint in `output`, if there is one.
        overwrite: whether to replace a training or a model that `output` already holds.
        progress: a function that is called after each epoch, with that epoch's row of `metrics.csv`
            and the largest number of epochs that the training can take.

    Returns:
        For each of the splits "train", "validation" and "test" that has frames, the number of
        `frames` and the errors under the same keys as from `evaluate`, but in atomic units. If
        several processes train together, all but the first get an empty dict.

    Example:
        ```python
        from ase.build import molecule
        from ase.io import write

        frames = [molecule("H2O") for _ in range(12)]
        for seed, atoms in enumerate(frames):
            atoms.rattle(0.01, seed=seed)
            atoms.info["mu"] = [-0.8, 0.4, 0.4] @ atoms.positions  # a stand-in for real labels
        write("waters.xyz", frames)

        data = {"path": "waters.xyz", "dipole_key": "mu", "dipole_unit": "e*angstrom"}
        errors = tc.train({"data": [data]}, "out/fit", {"training.epochs": 2})
        print(errors["test"]["dipole_rmse"])
        ```
    """
    settings = read_recipe(recipe, overrides)
    from torchcav.training.fitting import fit

    with torch.inference_mode(False), torch.enable_grad():
        return fit(settings, Path(output).expanduser().absolute(), resume, overwrite, progress)


def evaluate(model: Source, data: Source, **keys: Any) -> dict[str, Any]:
    """Computes the errors of a surface on labelled data, and those of the best fixed charges.

    Args:
        model: the name of a shipped surface, its file, or the folder that `train` wrote.
        data: a file that ASE can read, or a folder of DeePMD-kit.
        **keys: the keys of a recipe's `[[data]]` table, which name the labels and their units, such
            as `dipole_key` and `dipole_unit`.

    Returns:
        The dict that `torchcav evaluate --json` prints. For each label, it holds entries such as
        `dipole_rmse`, the RMS error per component in the unit of the labels, and
        `dipole_relative_rmse`, the same as a fraction of the labels' standard deviation. A
        polarizability has such entries for its `isotropic` and its `anisotropic` part.

    Example:
        ```python
        from ase.build import molecule

        atoms = molecule("CO2")
        atoms.positions[0, 0] += 0.05  # bends the molecule
        atoms.info["mu"] = [0.5, -0.25, -0.25] @ atoms.positions  # a stand-in for a real label
        atoms.write("co2.xyz")

        errors = tc.evaluate("co2-dipole", "co2.xyz", dipole_key="mu", dipole_unit="e*angstrom")
        print(errors["dipole_rmse"])
        ```
    """
    described = validate(Data, plain(keys | {"path": data}), "the data")
    trained = read_surface(model)
    from torchcav.training.evaluation import evaluate_file

    with torch.inference_mode(False):
        return evaluate_file(trained, described)
