"""`torchcav import` and `torchcav export`."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchcav.cli.options import RunArgument
from torchcav.errors import InputError
from torchcav.importing.api import import_inputs
from torchcav.storage import export as exporting

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def import_(
    lammps: Annotated[Path, typer.Option(metavar="IN.lmp", help="The LAMMPS script.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="CONFIG.toml", help="The config to write.")
    ],
    ipi: Annotated[
        Path | None, typer.Argument(metavar="[INPUT.xml]", help="The i-PI input, if there is one.")
    ] = None,
    structure: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="With no i-PI input: its XYZ, PDB or checkpoint as start."
        ),
    ] = None,
    variables: Annotated[
        list[str] | None,
        typer.Option("--var", metavar="NAME=VALUE", help="A variable of the script, as with -var."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Turn i-PI and LAMMPS inputs into a config, a force field and a start state."""
    if wrong := [text for text in variables or () if "=" not in text]:
        raise InputError(f"--var takes NAME=VALUE, got {wrong[0]!r}")
    given = dict(text.split("=", 1) for text in variables or ())
    for note in import_inputs(
        ipi, lammps, output, structure=structure, variables=given, overwrite=overwrite
    ):
        print(f"note: {note}", file=sys.stderr)
    print(
        f"Wrote {output}, and its force field and start state beside it.\n"
        f"Next: torchcav check {shlex.quote(str(output))}",
        file=sys.stderr,
    )


def export(
    folder: RunArgument,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="It ends in .xyz or .h5md.")
    ],
    trajectory: Annotated[int, typer.Option(metavar="N", help="Counted from 1.")] = 1,
    box: Annotated[int, typer.Option(metavar="N", help="Counted from 1.")] = 1,
    final: Annotated[
        bool, typer.Option("--final", help="The last state instead, with all boxes and photons.")
    ] = False,
    overwrite: Overwrite = False,
) -> None:
    """Write the atoms of one box as extended XYZ or H5MD."""
    count = exporting.export(
        folder, output, trajectory=trajectory, box=box, final=final, overwrite=overwrite
    )
    what = (
        "boxes of the final state" if final else f"frames of box {box} in trajectory {trajectory}"
    )
    print(f"Wrote {count} {what} to {output}", file=sys.stderr)
