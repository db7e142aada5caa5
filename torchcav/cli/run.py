"""`torchcav run`."""

import shlex
import sys
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.cli.progress import ProgressDisplay
from torchcav.errors import InputError
from torchcav.runs import protocol


def run(
    config: Annotated[
        str, typer.Argument(metavar="CONFIG", help="A TOML file, or a preset: cavity0 to cavity5.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the run.")
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help='Change a key, as in dynamics.duration="5 ps". The value none removes it.',
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint, if there is one.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")
    ] = False,
) -> None:
    """Equilibrate, run the trajectories and store them."""
    overrides = dict(map(parse_override, changes or ()))
    try:
        with ProgressDisplay() as display:
            result = protocol.run(
                config, output, overrides, resume=resume, overwrite=overwrite, progress=display
            )
    except KeyboardInterrupt:
        print("interrupted: --resume goes on from the last checkpoint", file=sys.stderr)
        raise typer.Exit(130) from None
    dynamics = result.config["dynamics"]
    print(
        f"Stored {dynamics['trajectories']} × {dynamics['duration']} in {output}: mean temperature "
        f"{result.temperature().mean():.1f} K, largest energy drift "
        f"{abs(result.energy_drift()).max():.1e} hartree per atom.\n"
        f"Next: torchcav spectrum {shlex.quote(str(output))}",
        file=sys.stderr,
    )


def parse_override(text: str) -> tuple[str, Any]:
    """The value is TOML or else a string, whose quotes the shell has taken."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals):
        raise InputError(f"--set takes KEY=VALUE, got {text!r}")
    if value.casefold() == "none":
        return key, None
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError as error:
        if value.startswith(("[", "{")):
            raise InputError(
                f"--set {key}: {value} is not valid TOML ({error}). "
                "Put single quotes around KEY=VALUE, so that the shell keeps those inside."
            ) from None
        return key, value
