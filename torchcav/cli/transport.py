"""`torchcav transport`."""

import json
import math
import sys
from dataclasses import asdict, fields
from typing import Annotated, Any

import typer

from torchcav.analysis.flight import LEAST_FRAMES, Flight, Track, end_of_drives
from torchcav.cli.options import FilesOption, RunArgument
from torchcav.cli.stored import announce, files_for, parse_window, sampling_of
from torchcav.errors import InputError
from torchcav.io.csv_files import write_transport
from torchcav.io.files import write_picture
from torchcav.io.run import Run
from torchcav.units import LENGTH, MICROMETRE, Quantity

Window = tuple[float, float]
_STEADY = 0.1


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
) -> None:
    """Print a wave packet's centre, width and velocity, and write the space-time maps."""
    from torchcav.analysis.transport_plots import plot_transport  # loads matplotlib

    if axis not in ("x", "y"):
        raise InputError(f"--axis takes x or y, got {axis!r}")
    span = None if window is None else parse_window(window)
    run = Run(folder)
    field, vibration = run.field_intensity(axis, coherent=coherent), run.vibrational_energy(axis)
    edges = run.config["cavity"].get("edges")
    edge_um = Quantity.parse(edges["width"], LENGTH) / MICROMETRE if edges else 0.0
    tracks = {"field": Track(field, edge_um), "vibration": Track(vibration, edge_um)}
    summary = _summary(run, tracks, span)
    title = f"Transport along {axis}{', coherent field' * coherent}, {sampling_of(run)}"
    for caution in summary["warnings"]:
        print(f"warning: {caution}", file=sys.stderr)
    if as_json:
        about = {"axis": axis, "coherent": coherent, "trajectories": len(run.dipole)}
        print(json.dumps(about | summary))
    else:
        used = summary["window_ps"]
        print(title + (", from {:.4g} to {:.4g} ps".format(*used) if used else ""))
        print(_shown("Light", summary["field"]))
        print(_shown("Molecules", summary["vibration"]))

    table, picture = files_for(f"transport_{axis}", folder, output)
    write_transport(table, field, vibration)
    write_picture(picture, plot_transport(field, vibration, title))
    announce(table, picture)


def _summary(run: Run, tracks: dict[str, Track], span: Window | None) -> dict[str, Any]:
    """The window, the packet of each map or why it has none, and warnings."""
    light, refusal, cautions = tracks["field"], None, []
    time = light.packet.time_ps
    quiet = end_of_drives((signal for signal, _ in run.drives.values()), run.timestep)
    later = time[time >= quiet]
    if span:
        light.frames(*span)  # a window that does not fit the run is a mistake, not a finding
        if span[0] < quiet:
            cautions.append(f"a drive is on until {min(quiet, time[-1]):.4g} ps, inside the window")
    elif len(later) >= LEAST_FRAMES:
        span = light.free_window(quiet) or (float(later[0]), float(later[-1]))
    elif quiet:
        refusal = "a drive is on until the end, so nothing is in free flight. Give a --window."
    else:
        refusal = f"a velocity needs {LEAST_FRAMES} frames"
    if not (run.drives or "kick" in run.config or "start" in run.config["dynamics"]):
        refusal = "no drive, kick or start has launched one"

    found: dict[str, Any] = {}
    for name, track in tracks.items():
        found[name] = dict.fromkeys(x.name for x in fields(Flight)) | {"no_packet": refusal}
        if span and not refusal:
            try:
                flight = track.flight(*span)
            except InputError as error:
                found[name]["no_packet"] = str(error)
                continue
            found[name] |= asdict(flight)
            if not math.isclose(*flight.halves_um_per_ps, rel_tol=_STEADY):
                cautions.append(
                    f"the velocity of the {name} differs by over {_STEADY:.0%} between the halves "
                    "of the window"
                )
            if not track.clear[track.frames(*span)].all():
                cautions.append(
                    f"the packet of the {name} comes near the rim or an absorbing edge, which "
                    "shifts its centre"
                )
    return {"window_ps": span and [round(x, 9) for x in span], **found, "warnings": cautions}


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
