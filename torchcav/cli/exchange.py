"""The commands `torchcav import` and `torchcav export`, for the files of other programs."""

import re
import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.cli.options import OverwriteOption, RunArgument
from torchcav.cli.output import say
from torchcav.errors import InputError
from torchcav.importing.api import import_inputs, import_topology
from torchcav.storage import export as exporting


def import_(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="CONFIG.toml", help="The config to write.")
    ],
    ipi: Annotated[
        Path | None, typer.Argument(metavar="[INPUT.xml]", help="The i-PI input, if there is one.")
    ] = None,
    lammps: Annotated[Path | None, typer.Option(metavar="IN.lmp", help="A LAMMPS script.")] = None,
    amber: Annotated[
        Path | None, typer.Option(metavar="X.prmtop", help="An AMBER topology.")
    ] = None,
    gromacs: Annotated[
        Path | None, typer.Option(metavar="X.top", help="A GROMACS topology.")
    ] = None,
    openmm: Annotated[
        Path | None, typer.Option(metavar="X.xml", help="A System or a ForceField of OpenMM.")
    ] = None,
    structure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The start, if there is no i-PI input.")
    ] = None,
    variables: Annotated[
        list[str] | None,
        typer.Option(
            "--var", metavar="NAME=VALUE", help="Set a LAMMPS variable or a GROMACS define."
        ),
    ] = None,
    count: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]N", help="Pack a new box of N molecules, or of N of a species."
        ),
    ] = None,
    density: Annotated[
        str | None, typer.Option(metavar="D", help="Pack a new box at this density, with its unit.")
    ] = None,
    cutoff: Annotated[
        str | None,
        typer.Option(metavar="R", help="The Lennard-Jones cutoff of a topology, with its unit."),
    ] = None,
    socket: Annotated[
        bool, typer.Option("--socket", help="Let LAMMPS itself give the forces, over a socket.")
    ] = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Convert the input files of i-PI, LAMMPS, AMBER, GROMACS or OpenMM to a config.

    A force field and a start state are written beside the config. With LAMMPS, --structure takes
    an XYZ file, a PDB file or a checkpoint of i-PI. With the others, it takes an AMBER restart, a
    GRO file, a PDB file or a State of OpenMM.
    """
    if wrong := [text for text in variables or () if "=" not in text]:
        raise InputError(f"--var takes NAME=VALUE, got {wrong[0]!r}")
    given = dict(text.split("=", 1) for text in variables or ())
    shared: dict[str, Any] = {"variables": given, "overwrite": overwrite}
    shared |= {"count": _count(count), "density": density}
    inputs = {"lammps": lammps, "amber": amber, "gromacs": gromacs, "openmm": openmm}
    if len(named := [(name, path) for name, path in inputs.items() if path]) != 1:
        raise InputError("give exactly one of --lammps, --amber, --gromacs and --openmm")
    if lammps:
        if cutoff:
            raise InputError("a LAMMPS script has its own cutoff, so give no --cutoff")
        notes = import_inputs(ipi, lammps, output, structure=structure, socket=socket, **shared)
    elif ipi or socket:
        raise InputError("an i-PI input and --socket go only with --lammps")
    elif structure is None:
        raise InputError(
            f"--{named[0][0]} needs a --structure with the positions, such as an .inpcrd, a .gro "
            "or a .pdb file"
        )
    else:
        notes = import_topology(*named[0], structure, output, cutoff=cutoff, **shared)
    for note in notes:
        say(f"note: {note}")
    say(f"Wrote {output}, with its force field and any start state beside it.")
    say(f"Next: torchcav check {shlex.quote(str(output))}")


def _count(texts: list[str] | None) -> int | dict[str, int] | None:
    """Parses the values of --count, which are either one N or any number of NAME=N."""
    if not texts:
        return None
    found = {name: number for name, _, number in (text.rpartition("=") for text in texts)}
    is_mixed_up = len(found) < len(texts) or ("" in found and len(found) > 1)
    if is_mixed_up or not all(re.fullmatch(r"[0-9]{1,9}", number) for number in found.values()):
        raise InputError(f"--count takes one whole number, or NAME=N for each species, got {texts}")
    return int(found[""]) if "" in found else {name: int(n) for name, n in found.items()}


def export(
    folder: RunArgument,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="The .xyz or .h5md file to write."),
    ],
    trajectory: Annotated[int, typer.Option(metavar="N", help="The trajectory, from 1.")] = 1,
    box: Annotated[int, typer.Option(metavar="N", help="The box, counted from 1.")] = 1,
    final: Annotated[
        bool, typer.Option("--final", help="Write the last state, with all boxes and photons.")
    ] = False,
    overwrite: OverwriteOption = False,
) -> None:
    """Write the atoms of one box of a run as extended XYZ or H5MD."""
    count = exporting.export(
        folder, output, trajectory=trajectory, box=box, final=final, overwrite=overwrite
    )
    frames = f"frames of box {box} in trajectory {trajectory}"
    say(f"Wrote {count} {'boxes of the final state' if final else frames} to {output}")
