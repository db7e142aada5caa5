"""The commands `torchcav train` and `torchcav evaluate`, for learned surfaces."""

import json
import shlex
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.cli import options
from torchcav.cli.data_flags import given, with_data_flags
from torchcav.cli.output import say
from torchcav.cli.progress import Pace, resumable_from
from torchcav.config.sources import ConfigSource
from torchcav.errors import InputError
from torchcav.training import api
from torchcav.training.error_text import error_text
from torchcav.training.recipe import KINDS, OUTPUT_OF


@with_data_flags
def train(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="RECIPE.toml | DATA...", help="One recipe, or data files."),
    ],
    output: options.FolderOption,
    changes: options.SetOption = None,
    resume: options.ResumeOption = False,
    overwrite: options.OverwriteOption = False,
    as_json: options.JsonOption = False,
    **flags: str | None,
) -> None:
    """Learn a dipole, energy or polarizability surface from quantum-chemistry data.

    Give either a recipe, or data files together with flags that name their labels and units. --set
    changes a key of the recipe, as in --set training.epochs=50. --resume continues from the last
    epoch.
    """
    keys = given(flags)
    recipe: ConfigSource = {"data": [keys | {"path": str(path)} for path in files]}
    if any(path.suffix.casefold() == ".toml" for path in files):
        if keys or len(files) > 1:
            raise InputError("a recipe names its own data, so give no other file and no data flag")
        recipe = files[0]
    overrides = dict(map(options.parse_override, changes or ()))
    report = partial(_report_epoch, Pace(seconds_between_lines=5))
    with resumable_from("epoch"):
        errors = api.train(
            recipe, output, overrides, resume=resume, overwrite=overwrite, progress=report
        )
    if not errors:  # this is not the first of several processes
        return
    tables = (f"{name}, {each['frames']} frames\n{_table(each)}" for name, each in errors.items())
    print(json.dumps(errors) if as_json else "\n\n".join(tables))
    outputs = sorted({OUTPUT_OF[label] for label in KINDS if f"{label}_rmse" in errors["train"]})
    uses = " ".join(f"--set {shlex.quote(f'molecules.{name}={output}')}" for name in outputs)
    say(f"Stored the model, its card and a parity plot in {output}.")
    say(f"Next: torchcav run CONFIG -o RUN {uses} --spectrum")


@with_data_flags
def evaluate(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A shipped name, a file or a training's folder.")
    ],
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A file that ASE reads, or a DeePMD folder.")
    ],
    as_json: options.JsonOption = False,
    **flags: str | None,
) -> None:
    """Print the errors of a learned surface on labelled data.

    For dipoles and Born charges, the errors of the best fixed charges are shown for comparison.
    """
    found = api.evaluate(model, data, **given(flags))
    if as_json:
        print(json.dumps(found))
        return
    print(f"{found['frames']} frames, {found['frames_seen_in_training']} of them seen in training")
    print(_table(found))
    for phrase in found["outside_training_range"]:
        print(f"Outside the model's training range: {phrase}.")


def _table(errors: dict[str, Any]) -> str:
    """Tabulates the RMS errors, also as percentages of the labels' standard deviation."""
    rows = [("RMSE", "model", "fixed charges")]
    for label in KINDS:
        if unit := errors.get(f"{label}_unit"):
            model, fixed = (error_text(errors, name) for name in (label, f"{label}_fixed_charge"))
            rows.append((f"{label} ({unit})", model, fixed))
    return "\n".join("{:<24}{:>24}{:>24}".format(*row).rstrip() for row in rows)


def _report_epoch(pace: Pace, row: dict[str, float], epochs: int) -> None:
    keys = {label: f"validation_{label}_rmse" for label in KINDS}
    errors = ", ".join(f"{label} {row[key]:.3g}" for label, key in keys.items() if key in row)
    line = f"epoch {row['epoch']:.0f} of {epochs}: validation RMSE in atomic units, {errors}"
    if left := pace.time_left(row["epoch"], epochs):
        line += f"; {left}"
    pace.say(line, row["epoch"] == epochs)
