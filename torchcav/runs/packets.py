"""Finds the time window in which a wave packet of a run flies freely, and measures it there."""

import math
from dataclasses import asdict, fields
from typing import Any

from torchcav.analysis.flight import LEAST_FRAMES, Flight, Track, end_of_drives
from torchcav.analysis.transport import SpaceTime
from torchcav.errors import InputError
from torchcav.storage.run import Run
from torchcav.units import LENGTH, MICROMETRE, Quantity

_VELOCITY_TOLERANCE = 0.1


def follow_packets(
    run: Run, field: SpaceTime, vibration: SpaceTime, span: tuple[float, float] | None
) -> dict[str, Any]:
    """Measures the flight of the wave packets in the field and in the molecular vibration.

    Args:
        run: the stored run.
        field: the intensity of the field over space and time.
        vibration: the vibrational energy over space and time.
        span: the start and the end of the window in ps, or None to choose them.

    Returns:
        The `window_ps`, the `warnings`, and for `field` and `vibration` the values of a `Flight`.
        Where there is no packet, these values are None and `no_packet` gives the reason.
    """
    edges = run.config["cavity"].get("edges")
    edge_um = Quantity.parse(edges["width"], LENGTH) / MICROMETRE if edges else 0.0
    tracks = {"field": Track(field, edge_um), "vibration": Track(vibration, edge_um)}
    field_track, refusal, warnings = tracks["field"], None, []
    time = field_track.packet.time_ps
    drives_end = end_of_drives((signal for signal, _ in run.drives.values()), run.timestep)
    later = time[time >= drives_end]
    if span:
        field_track.frames(*span)  # This refuses a window that does not fit the run.
        if span[0] < drives_end:
            warnings.append(
                f"a drive is on until {min(drives_end, time[-1]):.4g} ps, inside the window"
            )
    elif len(later) >= LEAST_FRAMES:
        span = field_track.free_window(drives_end)
        if not span and field_track.followed()[time >= drives_end].any():
            warnings.append(
                "the light never flies clear of the rim and the absorbing edges for long. "
                "Give it more room, or choose a --window."
            )
        span = span or (float(later[0]), float(later[-1]))
    elif drives_end:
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
            if not math.isclose(*flight.halves_um_per_ps, rel_tol=_VELOCITY_TOLERANCE):
                warnings.append(
                    f"the velocity of the {name} differs by over {_VELOCITY_TOLERANCE:.0%} "
                    "between the halves of the window"
                )
            if not track.clear[track.frames(*span)].all():
                warnings.append(
                    f"the packet of the {name} comes near the rim or an absorbing edge, which "
                    "shifts its centre"
                )
    return {"window_ps": span and [round(x, 9) for x in span], **found, "warnings": warnings}
