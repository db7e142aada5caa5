"""The socket of an i-PI input, as a config's [cavity]."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchcav import units
from torchcav.importing.coefficients import quantity
from torchcav.io.files import read_text
from torchcav.io.ipi_files import numbers
from torchcav.io.text import Place
from torchcav.io.xml_tree import Node
from torchcav.units import WAVENUMBER

SOCKETS = "ffsocket", "ffcavphsocket", "ffcavphfpsocket", "ffgencavsocket"
PARAMETER_FILE = "photon_params.json"
_TRANSPORT = "address port slots timeout latency exit_on_disconnect mode name pbc matching threaded"
_IDLE_KEYS = "nuclei_force_use_pbc", "dt", "t0", "transition_photon_dipole", "update_charge_method"


@dataclass(frozen=True)
class Light:
    """The [cavity], or None, and what the structure must hold for it.

    Attributes:
        photons: the number of atoms named L.
        charges: those of the dipole, if they are given.
    """

    place: Place
    cavity: dict[str, Any] | None = None
    boxes: int = 1
    modes: int = 0
    photons: int = 0
    charges: list[float] | None = None


def scalar(node: Node, kind: units.Kind | None = None) -> float:
    values = numbers(node, kind)
    if len(values) != 1:
        node.place.fail(f"<{node.tag}> must hold one number")
    return float(values[0])


def read_light(socket: Node, folder: Path) -> Light:
    socket.ignore(*_TRANSPORT.split())
    if socket.tag == "ffsocket":
        return Light(socket.place)
    if socket.tag == "ffcavphsocket" and not socket.children:
        return _from_json(socket.place.file(PARAMETER_FILE, folder))
    applied, array = socket.find("apply_photon"), socket.find("charge_array")
    charges = numbers(array).tolist() or None if array else None
    baths = socket.find("n_independent_bath") if socket.tag != "ffcavphsocket" else None
    boxes = baths.place.whole(baths.text) if baths else 1
    if not (applied and applied.boolean()):
        socket.children = []
        return Light(socket.place, boxes=boxes, charges=charges)

    form = socket.find("ph_rep")
    if form and form.text.casefold() not in ("loose", "dense"):
        form.place.fail(f"<ph_rep> must be loose or dense, got {form.text[:40]!r}")
    if form is None and socket.tag != "ffcavphsocket":
        copies = 0  # its default differs between versions, so the structure decides
    else:
        copies = 1 if form and form.text.casefold() == "dense" else 2
    frequency, strength = _wavenumber(socket, "omega_c", True), scalar(socket.need("e0"))
    cavity: dict[str, Any] = {"frequency": quantity(frequency, "cm^-1"), "coupling": abs(strength)}
    if strength < 0 or frequency <= 0:
        socket.place.fail("E0 cannot be negative, and the frequency must be positive")
    if socket.tag == "ffcavphsocket":
        return Light(socket.place, cavity, 1, 1, copies, charges)

    if (constraint := socket.find("ph_constraint")) and constraint.text.casefold() != "none":
        constraint.place.refuse(f"<ph_constraint> {constraint.text[:40]}")
    (x, x_boxes, x_step), (y, y_boxes, y_step) = (_axis(socket, name) for name in "xy")
    if x_boxes * y_boxes != boxes:
        socket.place.fail(
            f"the grid has {x_boxes * y_boxes} points, but n_independent_bath is {boxes}"
        )
    # E0 is the coupling of the lowest mode, and ours is that at normal incidence.
    cavity["coupling"] = float(
        f"{strength * frequency / math.hypot(frequency, x_step, y_step):.12g}"
    )
    flat = (y["modes"], y_step, y.get("positions")) == (1, 0, [0])
    cavity |= {"x": x} if flat else {"x": x, "y": y}
    modes = x["modes"] * y["modes"]
    return Light(socket.place, cavity, boxes, modes, copies * modes, charges)


def _wavenumber(socket: Node, tag: str, needed: bool) -> float:
    node = (socket.need if needed else socket.find)(tag, f"{tag}_cminv")
    if node is None:
        return 0.0
    return scalar(node) if node.tag != tag else scalar(node, units.FREQUENCY) / WAVENUMBER


def _axis(socket: Node, name: str) -> tuple[dict[str, Any], int, float]:
    """Its table in the config, its number of boxes, and its spacing in cm⁻¹."""
    count, step = socket.find(f"n_mode_{name}"), _wavenumber(socket, f"domega_{name}", False)
    grid = numbers(socket.need(f"{name}_grid_1d"))
    table: dict[str, Any] = {"modes": count.place.whole(count.text) if count else 1}
    table["spacing"] = quantity(step, "cm^-1")
    even = np.allclose(grid, np.arange(1, len(grid) + 1) / (len(grid) + 1), rtol=0, atol=2e-8)
    return table | ({"boxes": len(grid)} if even else {"positions": grid.tolist()}), len(grid), step


def _from_json(path: Path) -> Light:
    text, top = read_text(path), Place(path, 1)
    try:
        data = json.loads(text)
    except (ValueError, RecursionError) as error:
        Place(path, getattr(error, "lineno", 1)).fail(f"this is not JSON: {error}")
    if not isinstance(data, dict) or not isinstance(data.get("apply_photon"), bool):
        top.fail("apply_photon must be true or false")

    def at(key: str) -> Place:
        return Place(path, 1 + text[: max(0, text.find(f'"{key}"'))].count("\n"))

    def number(key: str) -> float:
        return at(key).number(str(data.pop(key))) if key in data else top.fail(f"{key} is missing")

    listed = data.pop("charge_array", None)
    if not isinstance(listed, list | None):
        at("charge_array").fail("charge_array must be a list")
    charges = listed and [at("charge_array").number(str(charge)) for charge in listed]
    light = Light(top, charges=charges or None)
    if data.pop("apply_photon"):
        cavity = {"frequency": quantity(number("freqs_cm"), "cm^-1"), "coupling": number("E0")}
        light = Light(top, cavity, 1, 1, 2, light.charges)
    for key, value in data.items():
        drive = any(word in key for word in ("pulse", "cw")) and not key.startswith("add_")
        idle = drive or key in _IDLE_KEYS or key.endswith("_direction") or key in ("E0", "freqs_cm")
        if not (idle or value is False or (key in ("eff_mass", "n_modes") and value == 1)):
            at(key).refuse(f"{key} = {json.dumps(value)[:40]}")
    return light
