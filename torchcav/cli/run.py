"""The command `torchcav run`, which runs a simulation and stores it."""

import shlex
from typing import Annotated

import typer

from torchcav.cli import options
from torchcav.cli.output import say
from torchcav.cli.progress import resumable_from, run_display
from torchcav.cli.spectrum import spectrum
from torchcav.communicator import Communicator
from torchcav.runs import protocol


def run(
    config: options.ConfigArgument,
    output: options.FolderOption,
    changes: options.SetOption = None,
    factors: options.EnlargeOption = None,
    resume: options.ResumeOption = False,
    overwrite: options.OverwriteOption = False,
    analyse: Annotated[
        bool, typer.Option("--spectrum", help="Then run torchcav spectrum.")
    ] = False,
) -> None:
    """Equilibrate a liquid, run its trajectories and store them.

    --set changes a key of the config, as in --set dynamics.duration="5 ps". --resume continues from
    the last checkpoint, or adds trajectories to a finished run.
    """
    source, overrides = options.parse_config(config, changes, factors)
    with resumable_from("checkpoint"), run_display() as display:
        result = protocol.run(
            source, output, overrides, resume=resume, overwrite=overwrite, progress=display
        )
    if not Communicator.of(None).is_root:
        return
    dynamics = result.config["dynamics"]
    is_excited = {"kick", "drives"} & result.config.keys() and result.mode_index.size
    say(
        f"Stored {dynamics['trajectories']} × {dynamics['duration']} in {output}: mean temperature "
        f"{result.temperature().mean():.1f} K, largest energy drift "
        f"{abs(result.energy_drift()).max():.1e} hartree per atom."
    )
    if analyse:
        spectrum(output)
    else:
        say(f"Next: torchcav {'energy' if is_excited else 'spectrum'} {shlex.quote(str(output))}")
