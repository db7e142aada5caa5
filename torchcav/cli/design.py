"""The command `torchcav design`, which optimizes parameters as a design file describes."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import FolderOption, OverwriteOption, ResumeOption
from torchcav.cli.output import say, warn
from torchcav.cli.progress import Pace, resumable_from
from torchcav.config.schema import check_format, parse_toml, validate
from torchcav.design.design_file import DESIGN_FORMAT
from torchcav.design.estimator import Gradient, Value
from torchcav.design.from_file import design_from_file
from torchcav.design.mirror_design import (
    MIRRORS_FILE,
    TRANSMISSION_PLOT,
    MirrorDesign,
    MirrorDesignFile,
    design_mirrors,
)
from torchcav.design.optimize import CONFIG_FILE, PLOT_FILE
from torchcav.design.progress_file import HISTORY_FILE
from torchcav.errors import InputError
from torchcav.formats.files import read_text


def design(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A design file, in TOML.")],
    output: FolderOption,
    resume: ResumeOption = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Optimize a simulation's parameters for an objective.

    The result is a config that torchcav run accepts. --resume continues from the last iteration.
    A file with the key `mirrors` designs the layers of a real cell, and gives a mirror file.
    """
    if "mirrors" in (data := parse_toml(read_text(file), str(file))):
        if resume:
            raise InputError("a design of mirrors is short, and stores nothing to resume from")
        check_format(data.get("format"), DESIGN_FORMAT, str(file))
        checked = validate(MirrorDesignFile, data, str(file))
        _print_mirrors(design_mirrors(checked, file.parent, output, overwrite))
        say(f"Wrote {output / MIRRORS_FILE} and {output / TRANSMISSION_PLOT}")
        return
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


def _print_mirrors(result: MirrorDesign) -> None:
    for term, before, after in result.terms:
        unit = "" if term.quantity == "transmission" else " cm^-1"
        aim = term.goal or f"target {term.wanted():.6g}"
        print(f"{term.quantity}: from {before:.6g} to {after:.6g}{unit} ({aim})")
        if term.goal is None and not term.is_met(after, slack=10):
            warn(
                f"{term.quantity} misses its target. Widen the bounds, free more layers, or raise "
                "optimizer.starts or the term's weight."
            )
    print(f"distance = {result.table.distance.text}")
    for number, layer in enumerate(result.table.layers, 1):
        print(f"layer {number} = {layer.thickness.text} of {layer.material}")


def _shown(value: Value) -> str:
    return f"{value.mean:.5g}" + (f" ± {value.error:.2g}" if value.error else "")
