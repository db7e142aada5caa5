"""The command `torchcav transport`, which follows a wave packet in a stored run."""

import json
from typing import Annotated, Any

import typer

from torchcav.cli import options
from torchcav.cli.output import results_folder, sampling_of, warn, write_results
from torchcav.errors import InputError
from torchcav.runs.packets import follow_packets
from torchcav.storage.csv_files import write_transport
from torchcav.storage.run import Run


def transport(
    folder: options.RunArgument,
    axis: Annotated[str, typer.Option(metavar="x|y", help="The direction to follow.")] = "x",
    coherent: Annotated[
        bool, typer.Option("--coherent", help="Average the trajectories' fields before squaring.")
    ] = False,
    window: Annotated[
        str | None, typer.Option(metavar="FROM,TO", help='Times to follow, as in "1 ps,3 ps".')
    ] = None,
    output: options.FilesOption = None,
    as_json: options.JsonOption = False,
    bare: options.BareOption = False,
) -> None:
    """Follow a wave packet along the plane of the cavity.

    This prints the centre, width and velocity of the packet in the light and in the molecules, and
    writes their maps over space and time. Without --window, the packet is followed from the end of
    the drives until it reaches the rim.
    """
    from torchcav.analysis.transport_plots import plot_transport  # loads matplotlib

    if axis not in ("x", "y"):
        raise InputError(f"--axis takes x or y, got {axis!r}")
    span = None if window is None else options.parse_window(window)
    run = Run(folder)
    field = run.field_intensity(axis, coherent=coherent, bare=bare)
    vibration = run.vibrational_energy(axis)
    summary = follow_packets(run, field, vibration, span)
    kind = ", coherent field" * coherent + ", bare photons" * bare
    title = f"Transport along {axis}{kind}, {sampling_of(run)}"
    for text in summary["warnings"]:
        warn(text)
    if as_json:
        about = {"axis": axis, "coherent": coherent, "bare": bare, "trajectories": len(run.dipole)}
        print(json.dumps(about | summary))
    else:
        used = summary["window_ps"]
        print(title + (", from {:.4g} to {:.4g} ps".format(*used) if used else ""))
        print(_shown("Light", summary["field"]))
        print(_shown("Molecules", summary["vibration"]))

    stem = results_folder(folder, output) / (f"transport_{axis}" + "_bare" * bare)
    write_results(stem, plot_transport(field, vibration, title), write_transport, field, vibration)


def _shown(name: str, found: dict[str, Any]) -> str:
    if found["no_packet"]:
        return f"{name}: no single packet can be followed: {found['no_packet']}"
    centre, width, halves = found["centre_um"], found["fwhm_um"], found["halves_um_per_ps"]
    return (
        f"{name}:\n"
        f"  centre      {centre[0]:.1f} to {centre[1]:.1f} µm\n"
        f"  FWHM        {width[0]:.1f} to {width[1]:.1f} µm\n"
        f"  velocity    {found['velocity_um_per_ps']:z.1f} µm/ps "
        f"({halves[0]:z.1f} in the first half, {halves[1]:z.1f} in the second)\n"
        f"  background  {found['background']:z.0%} of the height"
    )
