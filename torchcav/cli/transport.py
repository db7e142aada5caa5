"""`torchcav transport`."""

import json
import sys
from typing import Annotated, Any

import typer

from torchcav.cli.options import BareOption, FilesOption, RunArgument
from torchcav.cli.stored import announce, files_for, parse_window, sampling_of
from torchcav.errors import InputError
from torchcav.formats.files import write_picture
from torchcav.runs.packets import follow_packets
from torchcav.storage.csv_files import write_transport
from torchcav.storage.run import Run


def transport(
    folder: RunArgument,
    axis: Annotated[str, typer.Option(metavar="x|y", help="The direction to follow.")] = "x",
    coherent: Annotated[
        bool, typer.Option("--coherent", help="Average the trajectories' fields before squaring.")
    ] = False,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="FROM,TO",
            help='As in "1 ps,3 ps". [default: from the end of the drives until the rim]',
        ),
    ] = None,
    output: FilesOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the packets as JSON.")] = False,
    bare: BareOption = False,
) -> None:
    """Print a wave packet's centre, width and velocity, and write the space-time maps."""
    from torchcav.analysis.transport_plots import plot_transport  # loads matplotlib

    if axis not in ("x", "y"):
        raise InputError(f"--axis takes x or y, got {axis!r}")
    span = None if window is None else parse_window(window)
    run = Run(folder)
    field = run.field_intensity(axis, coherent=coherent, bare=bare)
    vibration = run.vibrational_energy(axis)
    summary = follow_packets(run, field, vibration, span)
    kind = ", coherent field" * coherent + ", bare photons" * bare
    title = f"Transport along {axis}{kind}, {sampling_of(run)}"
    for caution in summary["warnings"]:
        print(f"warning: {caution}", file=sys.stderr)
    if as_json:
        about = {"axis": axis, "coherent": coherent, "bare": bare, "trajectories": len(run.dipole)}
        print(json.dumps(about | summary))
    else:
        used = summary["window_ps"]
        print(title + (", from {:.4g} to {:.4g} ps".format(*used) if used else ""))
        print(_shown("Light", summary["field"]))
        print(_shown("Molecules", summary["vibration"]))

    table, picture = files_for(f"transport_{axis}" + "_bare" * bare, folder, output)
    write_transport(table, field, vibration)
    write_picture(picture, plot_transport(field, vibration, title))
    announce(table, picture)


def _shown(name: str, found: dict[str, Any]) -> str:
    if found["no_packet"]:
        return f"{name}: no single packet can be followed: {found['no_packet']}"
    return "\n".join(
        (
            f"{name}:",
            "  centre      {:.1f} to {:.1f} µm".format(*found["centre_um"]),
            "  FWHM        {:.1f} to {:.1f} µm".format(*found["fwhm_um"]),
            "  velocity    {:z.1f} µm/ps ({:z.1f} in the first half, {:z.1f} in the second)".format(
                found["velocity_um_per_ps"], *found["halves_um_per_ps"]
            ),
            f"  background  {found['background']:z.0%} of the height",
        )
    )
