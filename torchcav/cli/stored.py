"""What the commands that analyse a stored run share: windows, and what they say and write."""

import sys
from pathlib import Path

from torchcav.cli.options import parse_quantity
from torchcav.errors import InputError
from torchcav.storage.run import Run
from torchcav.units import PICOSECOND, TIME


def sampling_of(run: Run) -> str:
    """As "40 × 20 ps". It warns if the run is unfinished."""
    sampling = f"{len(run.dipole)} × {run.time[-1] / PICOSECOND:g} ps"
    if not run.complete:
        print(f"warning: the run is unfinished; this uses {sampling}", file=sys.stderr)
    return sampling


def files_for(name: str, folder: Path, output: Path | None) -> tuple[Path, Path]:
    """The CSV file and the plot of this name, beside the run or in `output`."""
    output = output or (folder if folder.is_dir() else folder.parent)
    output.mkdir(parents=True, exist_ok=True)
    return output / f"{name}.csv", output / f"{name}.png"


def announce(table: Path, picture: Path) -> None:
    print(f"Wrote {picture} and {table}", file=sys.stderr)


def parse_window(text: str) -> tuple[float, float]:
    if text.count(",") != 1:
        raise InputError(f'--window takes two times, as in "1 ps,3 ps", got {text!r}')
    start, stop = (parse_quantity("--window", time, TIME) / PICOSECOND for time in text.split(","))
    return start, stop
