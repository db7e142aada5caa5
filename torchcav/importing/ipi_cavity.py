"""Converts the socket of an i-PI input to the cavity of a config, and the waves that drive it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchcav import units
from torchcav.formats.ipi_files import numbers, scalar
from torchcav.formats.text import Place
from torchcav.formats.xml_tree import Node
from torchcav.importing.ipi_drives import Wave
from torchcav.importing.photon_params import PhotonParams, read_waves
from torchcav.importing.toml_text import quantity
from torchcav.units import FEMTOSECOND, WAVENUMBER

SOCKETS = "ffsocket", "ffcavphsocket", "ffcavphfpsocket", "ffgencavsocket"
PARAMETER_FILE = "photon_params.json"
_TRANSPORT = (
    "address port slots timeout latency exit_on_disconnect mode name pbc matching threaded "
    "max_workers consolidate_messages batch_size"
)
# The socket has its own values of the femtosecond and the wavenumber, which scale a frequency.
_FREQUENCY_RATIO = 41.341374575751 / 219474.63 / (FEMTOSECOND * WAVENUMBER)
_DROPPED_PULSE = (
    "your run in cavity-md-ipi had NO Gaussian pulse, unless you patched it: it reads "
    "<excite_ph_gaussian> and never applies it. This config has the pulse. To repeat that run, "
    "remove its [drives] tables."
)
_WRAPPED = (
    "this socket wraps each atom into the cell unless it has pbc='False'. In cavity-md-ipi the "
    "dipole then jumped whenever an atom crossed a face. Here it is that of whole molecules."
)


@dataclass(frozen=True)
class CavityInput:
    """What the socket of an i-PI input says about the cavity.

    Attributes:
        place: the line of the socket, or the first line of photon_params.json.
        table: the `[cavity]` table of the config, or None if there is no cavity.
        boxes: the number of boxes.
        modes: the number of cavity modes.
        photons: the number of atoms named L that the structure must have. If it is 0 although there
            are modes, the structure may have either one or two for each mode.
        charges: the charges of the dipole in e, if the input gives them.
        waves: the pulses and continuous waves that drive the system.
    """

    place: Place
    table: dict[str, Any] | None = None
    boxes: int = 1
    modes: int = 0
    photons: int = 0
    charges: list[float] | None = None
    waves: Sequence[Wave] = ()


def read_cavity(socket: Node, folder: Path, photons: int, notes: list[str]) -> CavityInput:
    """Reads the cavity from a socket element, or from photon_params.json in `folder`.

    `photons` is the number of atoms named L in the structure. Remarks are appended to `notes`.
    """
    wrapping = socket.attribute("pbc", "true") != "false"
    socket.ignore(*_TRANSPORT.split())
    # In 2020 the plain socket read the parameters itself. Today it does not, and has no photons.
    plain, beside = socket.tag == "ffsocket", (folder / PARAMETER_FILE).is_file()
    if plain and not photons:
        if beside:
            notes.append(f"{PARAMETER_FILE} is not read, since the structure has no photons (L).")
        return CavityInput(socket.place)
    if plain and not beside:
        socket.place.fail(
            f"the structure has {photons} photons, named L. With <ffsocket> they need a "
            f"{PARAMETER_FILE} in {folder}."
        )
    if plain or (socket.tag == "ffcavphsocket" and not socket.children):
        found = _from_json(PhotonParams(socket.place.file(PARAMETER_FILE, folder), plain), notes)
        if wrapping and found.table:
            notes.append(_WRAPPED)
        return found
    applied, array = socket.find("apply_photon"), socket.find("charge_array")
    charges = numbers(array).tolist() or None if array else None
    one_mode = socket.tag == "ffcavphsocket"
    boxes = 1 if one_mode else socket.whole("n_independent_bath", 1)
    if not (applied and applied.boolean()):
        socket.children = []
        return CavityInput(socket.place, boxes=boxes, charges=charges)

    form = socket.find("ph_rep")
    if form and form.text.casefold() not in ("loose", "dense"):
        form.place.fail(f"<ph_rep> must be loose or dense, got {form.text[:40]!r}")
    if form is None and not one_mode:
        copies = 0  # The default differs between versions, so the structure decides.
    else:
        copies = 1 if form and form.text.casefold() == "dense" else 2
    frequency = _wavenumber(socket.need("omega_c", "omega_c_cminv"))
    strength = scalar(node) if (node := socket.find("e0")) else 0.0  # a checkpoint omits a zero
    if node is None:
        notes.append("there is no <E0>, so as in i-PI the photons do not couple.")
    cavity: dict[str, Any] = {"frequency": quantity(frequency, "cm^-1"), "coupling": abs(strength)}
    if strength < 0 or frequency <= 0:
        socket.place.fail("E0 cannot be negative, and the frequency must be positive")
    if one_mode:
        return CavityInput(socket.place, cavity, 1, 1, copies, charges)

    if (constraint := socket.find("ph_constraint")) and constraint.text.casefold() != "none":
        constraint.place.refuse(
            f"<ph_constraint> {constraint.text[:40]}",
            "Every photon mode moves freely here. Set it to none.",
        )
    (x, x_boxes, x_step), (y, y_boxes, y_step) = (_axis(socket, name) for name in "xy")
    if (points := x_boxes * y_boxes) != boxes:
        socket.place.fail(f"the grid has {points} points, but n_independent_bath is {boxes}")
    # E0 is the coupling of the lowest mode, whereas a config states that at normal incidence.
    coupling = strength * frequency / math.hypot(frequency, x_step, y_step)
    cavity["coupling"] = float(f"{coupling:.12g}")
    flat = (y["modes"], y_step, y.get("positions")) == (1, 0, [0])
    cavity |= {"x": x} if flat else {"x": x, "y": y}
    modes = x["modes"] * y["modes"]
    waves = _excitations(socket, x["modes"], modes, notes) if socket.tag == "ffgencavsocket" else []
    return CavityInput(socket.place, cavity, boxes, modes, copies * modes, charges, waves)


def _wavenumber(node: Node) -> float:
    """Returns a frequency in cm⁻¹. A tag that ends in _cminv is in that unit already."""
    in_wavenumbers = node.tag.endswith("_cminv")
    return scalar(node) if in_wavenumbers else scalar(node, units.FREQUENCY) / WAVENUMBER


def _axis(socket: Node, name: str) -> tuple[dict[str, Any], int, float]:
    """Returns the table of the axis x or y, its number of boxes, and its spacing in cm⁻¹."""
    spacing = socket.find(f"domega_{name}", f"domega_{name}_cminv")
    step, grid = _wavenumber(spacing) if spacing else 0.0, numbers(socket.need(f"{name}_grid_1d"))
    table: dict[str, Any] = {"modes": socket.whole(f"n_mode_{name}", 1)}
    table["spacing"] = quantity(step, "cm^-1")
    even = np.allclose(grid, np.arange(1, len(grid) + 1) / (len(grid) + 1), rtol=0, atol=2e-8)
    return table | ({"boxes": len(grid)} if even else {"positions": grid.tolist()}), len(grid), step


def _excitations(socket: Node, along_x: int, modes: int, notes: list[str]) -> list[Wave]:
    """Reads the drives of `<ffgencavsocket>`.

    Each pushes both polarizations of one mode with the force −Q E sin(ωt), times any envelope.
    """
    waves: list[Wave] = []
    for tag, count in (("excite_ph_cw", 7), ("excite_ph_gaussian", 9)):
        if (node := socket.find(tag)) is None:
            continue
        if len(values := numbers(node).tolist()) != count:
            node.place.fail(f"<{tag}> must hold {count} numbers, got {len(values)}")
        index, charge, field, frequency, *envelope, tick, start, end = values
        if charge == 0:  # this is how it is switched off
            continue
        if waves:
            advice = "cavity-md-ipi applies only the latter, so remove one of the two."
            node.place.refuse(f"<{tag}> together with <excite_ph_cw>", advice)
        row, column = divmod(node.place.whole(f"{index:.12g}", 0, modes - 1), along_x)
        shared: dict[str, Any] = {"window": (start, end), "closed": True, "clock": (0.0, tick)}
        shared["mode"] = column + 1 if modes == along_x else [column + 1, row + 1]
        if envelope:  # exp(−(t − t0)²/τ²)
            shared |= {"peak": envelope[0], "fwhm": envelope[1] * math.sqrt(2 * math.log(2))}
            notes.append(_DROPPED_PULSE)
        signal = node.place, charge * field, frequency * _FREQUENCY_RATIO, math.pi / 2
        waves += [Wave(f"{tag}_{axis}", *signal, polarization=axis, **shared) for axis in "xy"]
    return waves


def _from_json(params: PhotonParams, notes: list[str]) -> CavityInput:
    """Reads the single mode and the drives that photon_params.json describes."""
    charges, waves = params.numbers("charge_array") or None, read_waves(params, notes)
    found = CavityInput(params.top, charges=charges)
    if params.is_on("apply_photon"):
        frequency = quantity(params.number("freqs_cm"), "cm^-1")
        cavity = {"frequency": frequency, "coupling": params.number("E0")}
        found = CavityInput(params.top, cavity, 1, 1, 2, charges, waves)
    params.refuse_unread()
    return found
