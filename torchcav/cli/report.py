"""`torchcav report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import RunArgument
from torchcav.reporting.api import report as write_report


def report(
    folder: RunArgument,
    page: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="PAGE.html", help="The page. [default: DIR/report.html]"
        ),
    ] = None,
    no_prediction: Annotated[
        bool,
        typer.Option("--no-prediction", help="Leave out linear response, which can take minutes."),
    ] = False,
) -> None:
    """Write one HTML page with a run's set-up, health, spectra, dispersion and energy flow."""
    print(f"Wrote {write_report(folder, page, prediction=not no_prediction)}", file=sys.stderr)
