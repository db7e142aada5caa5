"""The command `torchcav design`, which optimizes parameters as a design file describes."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import FolderOption, OverwriteOption, ResumeOption
from torchcav.cli.output import say
from torchcav.cli.progress import Pace, resumable_from
from torchcav.design.estimator import Gradient, Value
from torchcav.design.from_file import design_from_file
from torchcav.design.optimize import CONFIG_FILE, PLOT_FILE
from torchcav.design.progress_file import HISTORY_FILE


def design(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A design file, in TOML.")],
    output: FolderOption,
    resume: ResumeOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Optimize a simulation's parameters for an objective.

    The result is a config that torchcav run accepts. --resume continues from the last iteration.
    """
    pace = Pace()

    def report(done: int, total: int, found: Gradient) -> None:
        line = f"iteration {done} of {total}: objective {_shown(found.objective)}"
        if left := pace.time_left(done, total):
            line += f", {left}"
        say(line + ", gradient within its error" * bool(found.noise))

    with resumable_from("iteration"):
        result, changes = design_from_file(file, output, resume, overwrite, report)
    print(f"objective: from {_shown(result.before)} to {_shown(result.after)}")
    for key, value in changes.items():
        print(f"{key} = {value}")
    config = shlex.quote(str(output / CONFIG_FILE))
    say(f"Wrote {output / HISTORY_FILE}, {output / PLOT_FILE} and {config}")
    say(f"Confirm it with: torchcav run {config} -o RUN")


def _shown(value: Value) -> str:
    return f"{value.mean:.5g}" + (f" ± {value.error:.2g}" if value.error else "")
