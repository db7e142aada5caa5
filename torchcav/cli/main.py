"""The `torchcav` command. Results go to standard output, progress to standard error."""

import sys
import warnings

import typer

from torchcav import __version__
from torchcav.cli.benchmark import benchmark
from torchcav.cli.check import check
from torchcav.cli.design import design
from torchcav.cli.encoding import spell_what_cannot_be_encoded
from torchcav.cli.energy import energy
from torchcav.cli.exchange import export, import_
from torchcav.cli.learning import evaluate, train
from torchcav.cli.optics import optics
from torchcav.cli.output import say, warn
from torchcav.cli.raman import raman
from torchcav.cli.report import report
from torchcav.cli.run import run
from torchcav.cli.spectrum import spectrum
from torchcav.cli.transmission import transmission
from torchcav.cli.transport import transport
from torchcav.errors import BlowUpError, InputError

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
_ANALYSES = spectrum, raman, energy, transport, optics, transmission, report
for command in (check, run, *_ANALYSES, design, train, evaluate, import_, export, benchmark):
    app.command(command.__name__.rstrip("_"))(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"torchcav {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, is_eager=True, help="Print the version."
    ),
) -> None:
    """Cavity molecular dynamics: liquids under vibrational strong coupling."""


def main(arguments: list[str] | None = None) -> None:
    """Runs a command. The exit code is 2 for a mistake in the input, and 1 for a failed run."""
    spell_what_cannot_be_encoded()
    with warnings.catch_warnings():
        warnings.showwarning = warn
        try:
            app(arguments, prog_name="torchcav")
        except (InputError, BlowUpError, OSError) as error:
            say(f"error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
