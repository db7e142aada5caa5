"""`torchcav train` and `torchcav evaluate`."""

import json
import shlex
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.cli.data_flags import given, with_data_flags
from torchcav.cli.options import parse_override
from torchcav.config.sources import ConfigSource
from torchcav.errors import InputError
from torchcav.training import api
from torchcav.training.error_text import error_text
from torchcav.training.recipe import KINDS, OUTPUT_OF

_SECONDS_BETWEEN_LINES = 5

Json = Annotated[bool, typer.Option("--json", help="Print the errors as JSON.")]


@with_data_flags
def train(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="RECIPE.toml | DATA...", help="A recipe, or data files and flags."),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the model.")
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in training.epochs=50."),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last epoch, if there is one.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the model that DIR holds.")
    ] = False,
    as_json: Json = False,
    **flags: str | None,
) -> None:
    """Learn a dipole or an energy surface from quantum-chemistry data."""
    keys = given(flags)
    recipe: ConfigSource = {"data": [keys | {"path": str(path)} for path in files]}
    if any(path.suffix.casefold() == ".toml" for path in files):
        if keys or len(files) > 1:
            raise InputError("a recipe names its own data, so give no other file and no data flag")
        recipe = files[0]
    overrides = dict(map(parse_override, changes or ()))
    try:
        errors = api.train(
            recipe, output, overrides, resume=resume, overwrite=overwrite, progress=_Epochs()
        )
    except KeyboardInterrupt:
        print("interrupted: --resume goes on from the last epoch", file=sys.stderr)
        raise typer.Exit(130) from None
    if not errors:  # this is not the first of several processes
        return
    tables = (
        f"{name}, {found['frames']} frames\n{_table(found)}" for name, found in errors.items()
    )
    print(json.dumps(errors) if as_json else "\n\n".join(tables))
    outputs = sorted({OUTPUT_OF[label] for label in KINDS if f"{label}_rmse" in errors["train"]})
    uses = " ".join(f"--set {shlex.quote(f'molecules.{name}={output}')}" for name in outputs)
    print(
        f"Stored the model, its card and a parity plot in {output}.\n"
        f"Next: torchcav run CONFIG -o RUN {uses} --spectrum",
        file=sys.stderr,
    )


@with_data_flags
def evaluate(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A shipped surface, a file, or train's folder.")
    ],
    data: Annotated[
        Path, typer.Argument(metavar="DATA", help="A file that ASE reads, or a DeePMD folder.")
    ],
    as_json: Json = False,
    **flags: str | None,
) -> None:
    """Print a surface's errors on some data, beside those of the best fixed charges."""
    found = api.evaluate(model, data, **given(flags))
    if as_json:
        print(json.dumps(found))
        return
    print(f"{found['frames']} frames, {found['frames_seen_in_training']} of them seen in training")
    print(_table(found))
    for phrase in found["outside_training_range"]:
        print(f"Outside the model's training range: {phrase}.")


def _table(errors: dict[str, Any]) -> str:
    """RMS errors, and their share of the labels' standard deviation."""
    rows = [("RMSE", "model", "fixed charges")]
    for label in KINDS:
        if unit := errors.get(f"{label}_unit"):
            model, fixed = (error_text(errors, name) for name in (label, f"{label}_fixed_charge"))
            rows.append((f"{label} ({unit})", model, fixed))
    return "\n".join("{:<24}{:>24}{:>24}".format(*row).rstrip() for row in rows)


class _Epochs:
    """Prints a line now and then."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._printed = -float("inf")

    def __call__(self, row: dict[str, float], most: int) -> None:
        clock, epoch = time.monotonic(), row["epoch"]
        self._start = self._start or (clock, epoch)
        if clock < self._printed + _SECONDS_BETWEEN_LINES and epoch < most:
            return
        keys = {label: f"validation_{label}_rmse" for label in KINDS}
        errors = ", ".join(f"{label} {row[key]:.3g}" for label, key in keys.items() if key in row)
        line = f"epoch {epoch:.0f} of {most}: validation RMSE in atomic units, {errors}"
        if epoch > self._start[1]:
            left = (most - epoch) * (clock - self._start[0]) / (epoch - self._start[1])
            line += f"; {timedelta(seconds=round(left))} left"
        print(line, file=sys.stderr)
        self._printed = clock
