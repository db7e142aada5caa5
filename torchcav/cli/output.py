"""The messages and the result files that several commands write."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torchcav.formats.files import write_picture
from torchcav.storage.run import Run
from torchcav.units import PICOSECOND


def say(text: str) -> None:
    """Prints a message to standard error, which keeps standard output free for results."""
    print(text, file=sys.stderr)


def warn(message: Any, *_: Any, **__: Any) -> None:
    """Prints a warning. It ignores further arguments, so it can replace `warnings.showwarning`."""
    say(f"warning: {message}")


def sampling_of(run: Run) -> str:
    """Describes a run's trajectories, as in "40 × 20 ps", and warns if the run is unfinished."""
    sampling = f"{len(run.dipole)} × {run.time[-1] / PICOSECOND:g} ps"
    if not run.complete:
        warn(f"the run is unfinished; this uses {sampling}")
    return sampling


def results_folder(run: Path, output: Path | None) -> Path:
    """Returns `output`, or else the folder of the run, which the user may name by its file."""
    return output or (run if run.is_dir() else run.parent)


def write_results(stem: Path, figure: Any, write_csv: Callable[..., None], *data: Any) -> None:
    """Writes the figure as STEM.png, and STEM.csv through `write_csv(path, *data)`."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    table, picture = stem.with_suffix(".csv"), stem.with_suffix(".png")
    write_csv(table, *data)
    write_picture(picture, figure)
    say(f"Wrote {picture} and {table}")
