"""`torchcav design`."""

import shlex
import sys
import time
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from torchcav.design.estimator import Gradient, Value
from torchcav.design.from_file import design_from_file
from torchcav.design.optimize import CONFIG_FILE, PLOT_FILE
from torchcav.design.progress_file import HISTORY_FILE


def design(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A design file, in TOML.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the design.")
    ],
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last iteration, if there is one.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the design that DIR holds.")
    ] = False,
) -> None:
    """Optimize parameters for an objective, and write a config that run accepts."""
    clock: list[float] = []

    def report(done: int, total: int, found: Gradient) -> None:
        clock.append(time.monotonic())
        line = f"iteration {done} of {total}: objective {_shown(found.objective)}"
        if len(clock) > 1:
            left = (total - done) * (clock[-1] - clock[0]) / (len(clock) - 1)
            line += f", {timedelta(seconds=round(left))} left"
        print(line + ", gradient within its error" * bool(found.noise), file=sys.stderr)

    try:
        result, changes = design_from_file(file, output, resume, overwrite, report)
    except KeyboardInterrupt:
        print("interrupted: --resume goes on from the last iteration", file=sys.stderr)
        raise typer.Exit(130) from None
    print(f"objective: from {_shown(result.before)} to {_shown(result.after)}")
    for key, value in changes.items():
        print(f"{key} = {value}")
    config = shlex.quote(str(output / CONFIG_FILE))
    print(
        f"Wrote {output / HISTORY_FILE}, {output / PLOT_FILE} and {config}\n"
        f"Confirm it with: torchcav run {config} -o RUN",
        file=sys.stderr,
    )


def _shown(value: Value) -> str:
    return f"{value.mean:.5g}" + (f" ± {value.error:.2g}" if value.error else "")
