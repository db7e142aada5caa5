"""The command `torchcav report`, which writes an HTML page about a stored run."""

from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import RunArgument
from torchcav.cli.output import say
from torchcav.reporting.api import report as write_report


def report(
    folder: RunArgument,
    page: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="PAGE.html", help="The page to write.")
    ] = None,
    no_prediction: Annotated[
        bool, typer.Option("--no-prediction", help="Leave out the predicted spectra.")
    ] = False,
) -> None:
    """Summarize a run on one HTML page.

    The page shows the set-up, the health of the run, its spectra, the dispersion and the flow of
    energy. It is written to DIR/report.html by default. The predictions come from linear response,
    which can take minutes.
    """
    say(f"Wrote {write_report(folder, page, prediction=not no_prediction)}")
