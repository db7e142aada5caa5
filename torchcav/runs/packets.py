"""Finds the window in which a run holds a wave packet, and follows it there."""

import math
from dataclasses import asdict, fields
from typing import Any

from torchcav.analysis.flight import LEAST_FRAMES, Flight, Track, end_of_drives
from torchcav.analysis.transport import SpaceTime
from torchcav.errors import InputError
from torchcav.storage.run import Run
from torchcav.units import LENGTH, MICROMETRE, Quantity

_STEADY = 0.1


def follow_packets(
    run: Run, field: SpaceTime, vibration: SpaceTime, span: tuple[float, float] | None
) -> dict[str, Any]:
    """The window, the packet of each map or why it has none, and warnings."""
    edges = run.config["cavity"].get("edges")
    edge_um = Quantity.parse(edges["width"], LENGTH) / MICROMETRE if edges else 0.0
    tracks = {"field": Track(field, edge_um), "vibration": Track(vibration, edge_um)}
    light, refusal, cautions = tracks["field"], None, []
    time = light.packet.time_ps
    quiet = end_of_drives((signal for signal, _ in run.drives.values()), run.timestep)
    later = time[time >= quiet]
    if span:
        light.frames(*span)  # a window that does not fit the run is a mistake, not a finding
        if span[0] < quiet:
            cautions.append(f"a drive is on until {min(quiet, time[-1]):.4g} ps, inside the window")
    elif len(later) >= LEAST_FRAMES:
        span = light.free_window(quiet)
        if not span and light.followed()[time >= quiet].any():
            cautions.append(
                "the light never flies clear of the rim and the absorbing edges for long. "
                "Give it more room, or choose a --window."
            )
        span = span or (float(later[0]), float(later[-1]))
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
