"""`torchcav run`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import ConfigArgument, EnlargeOption, SetOption, parse_config
from torchcav.cli.progress import ProgressDisplay
from torchcav.cli.spectrum import spectrum
from torchcav.runs import protocol
from torchcav.runs.communicator import Communicator
from torchcav.runs.signals import Terminated


def run(
    config: ConfigArgument,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the run.")
    ],
    changes: SetOption = None,
    factors: EnlargeOption = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on from the last checkpoint, or add trajectories.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the run that DIR holds.")
    ] = False,
    analyse: Annotated[
        bool, typer.Option("--spectrum", help="Then do what torchcav spectrum DIR does.")
    ] = False,
) -> None:
    """Equilibrate, run the trajectories and store them."""
    source, overrides = parse_config(config, changes, factors)
    try:
        with ProgressDisplay() as display:
            result = protocol.run(
                source, output, overrides, resume=resume, overwrite=overwrite, progress=display
            )
    except (KeyboardInterrupt, Terminated) as stop:
        print("interrupted: --resume goes on from the last checkpoint", file=sys.stderr)
        raise typer.Exit(143 if isinstance(stop, Terminated) else 130) from None
    if not Communicator.of(None).is_root:
        return
    dynamics = result.config["dynamics"]
    analysis = (
        "energy"
        if {"kick", "drives"} & result.config.keys() and result.mode_index.size
        else "spectrum"
    )
    print(
        f"Stored {dynamics['trajectories']} × {dynamics['duration']} in {output}: mean temperature "
        f"{result.temperature().mean():.1f} K, largest energy drift "
        f"{abs(result.energy_drift()).max():.1e} hartree per atom.",
        file=sys.stderr,
    )
    if analyse:
        spectrum(output)
    else:
        print(f"Next: torchcav {analysis} {shlex.quote(str(output))}", file=sys.stderr)
