"""Reads the file photon_params.json of cavity-md-ipi, and the drives that it describes."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchcav.formats.files import read_text
from torchcav.formats.text import Place
from torchcav.importing.ipi_drives import Wave

_SWITCHES = "add_pulse", "add_cw", "add_pulse_photon", "add_cw_photon"
# These keys may stay unread: they matter only if a switch is on, or not at all.
_ADVICE = {
    "eff_mass": "Photons have the mass 1 here. Set it to 1, and check the coupling in the config.",
    "n_modes": "Set it to 1, and then add modes under [cavity] in the config.",
}
_IDLE_KEYS = (
    *("E0", "freqs_cm", "nuclei_force_use_pbc", "update_charge_method"),
    *("dt", "t0", "transition_photon_charge", "transition_photon_dipole"),
    *("pulse_params", "pulse_atoms", "add_pulse_direction"),
    *("cw_params", "cw_atoms", "add_cw_direction"),
)
_LIGHT_RATIO = 2.998 / 2.99792458  # cavity-md-ipi's speed of light, divided by the true one
_MEANINGS = {
    "pulse_params": "amplitude, width, frequency, phase and time",
    "cw_params": "amplitude, frequency, phase, start and end",
}
_HALF_PULSE = (
    "as in current cavity-md-ipi, the Gaussian pulse is switched on at its peak, so only its "
    "second half acts. Older versions gave a whole pulse, with a cosine, that peaked four widths "
    "later. For a whole pulse, remove start and move peak in its [drives] table."
)
_SIGN = (
    "the field pushes a charge q with +qE, as in current cavity-md-ipi. Its first versions had -qE."
)
_DRIVES_OF_2020 = (
    "with <ffsocket>, drives follow the cavity-md-ipi of 2020: the field pushes a charge q with "
    "-qE, and a pulse is a whole one, with a cosine, that peaks four widths after its time."
)


class PhotonParams:
    """The keys of photon_params.json. It records which have been read, to refuse the others.

    Attributes:
        of_2020: whether the file goes with a plain `<ffsocket>`, as in the cavity-md-ipi of 2020.
            That version's drives had other conventions.
        top: the first line of the file.
    """

    def __init__(self, path: Path, of_2020: bool = False) -> None:
        self.of_2020 = of_2020
        self.top, self._text, self._read = Place(path, 1), read_text(path), set[str]()
        try:
            self._data = json.loads(self._text)
        except (ValueError, RecursionError) as error:
            Place(path, getattr(error, "lineno", 1)).fail(f"this is not JSON: {error}")
        if not isinstance(self._data, dict) or not isinstance(self.get("apply_photon"), bool):
            self.top.fail("apply_photon must be true or false")

    def at(self, key: str) -> Place:
        """Returns the line on which a key stands, or the first line if the key is absent."""
        before = self._text[: max(0, self._text.find(f'"{key}"'))]
        return self.top._replace(line=1 + before.count("\n"))

    def get(self, key: str, default: Any = None) -> Any:
        """Returns the value of a key, and marks the key as read."""
        self._read.add(key)
        return self._data.get(key, default)

    def number(self, key: str, default: float | None = None) -> float:
        """Returns the number under a key. Without a `default`, the key must exist."""
        if default is None and key not in self._data:
            self.top.fail(f"{key} is missing")
        return self.at(key).number(str(self.get(key, default)))

    def numbers(self, key: str) -> list[float] | None:
        """Returns the list of numbers under a key, or None if the key is absent."""
        if not isinstance(listed := self.get(key), list | None):
            self.at(key).fail(f"{key} must be a list")
        place = self.at(key)
        return None if listed is None else [place.number(str(value)) for value in listed]

    def is_on(self, key: str) -> bool:
        """Returns the value of a switch. An absent switch is off."""
        if not isinstance(value := self.get(key, False), bool):
            self.at(key).fail(f"{key} must be true or false")
        return value

    def refuse_unread(self) -> None:
        """Refuses any key that has not been read, unless it is known to have no effect."""
        for key, value in self._data.items():
            harmless = value is False or (key in ("eff_mass", "n_modes") and value == 1)
            if not (harmless or key in self._read or key in _IDLE_KEYS):
                advice = _ADVICE.get(
                    key,
                    "The importer does not know this key. Check its spelling, "
                    "and remove it if your run did not use it.",
                )
                self.at(key).refuse(f"{key[:40]} = {json.dumps(value)[:40]}", advice)


def read_waves(params: PhotonParams, notes: list[str]) -> list[Wave]:
    """Returns the waves of all drives that are switched on, and appends remarks to `notes`."""
    switches, waves = list(filter(params.is_on, _SWITCHES)), list[Wave]()
    for switch in switches:
        if not params.is_on("apply_photon"):
            params.at(switch).fail(
                f"with apply_photon false, cavity-md-ipi ignores {switch}. Remove it, or for a "
                "drive outside a cavity, apply the photon with E0 = 0."
            )
        if params.of_2020 and "photon" in switch:
            params.at(switch).fail(f"{switch} came after 2020, so it needs an <ffcavphsocket>")
        if "cw" in switch and (other := switch.replace("cw", "pulse")) in switches:
            params.at(switch).refuse(
                f"{switch} together with {other}",
                "In cavity-md-ipi both advance one clock, which doubles their frequencies. Import "
                "one, and write a [drives] table for the other.",
            )
        found = list(_waves(params, switch))
        if len(found) > 1:
            found = [replace(wave, name=f"{wave.name}_{n}") for n, wave in enumerate(found, 1)]
        waves += found
        current = [_HALF_PULSE] * ("pulse" in switch) + [_SIGN] * ("photon" not in switch)
        notes += [_DRIVES_OF_2020] if params.of_2020 else current
    return waves


def _waves(params: PhotonParams, switch: str) -> Iterator[Wave]:
    """Yields the waves of one switch, such as add_pulse or add_cw_photon."""
    name, on_photon = switch.removeprefix("add_"), switch.endswith("_photon")
    kind = name.removesuffix("_photon")
    key, axis = f"{kind}_params", f"add_{kind}_direction"
    direction = params.at(axis).whole(str(params.get(axis, 0)), 0, 1 if on_photon else 2)
    tick, place = params.number("dt", 0.5), params.at(key)
    sign, zero = (-1.0, 0.0) if params.of_2020 else (1.0, params.number("t0", 0.0))
    scale = params.number("transition_photon_charge") if on_photon else sign
    shared: dict[str, Any] = {
        "clock": (zero + tick, tick),  # The clock advances before it is read.
        "polarization": "xyz"[direction],
    }
    shared |= {"mode": 1} if on_photon else {"atoms": _atoms(params, f"{kind}_atoms")}
    for amplitude, *rest in _rows(params, key):
        if kind == "pulse":
            width, frequency, phase, peak = rest
            if params.of_2020:
                window, peak = (peak, peak + 8 * width), peak + 4 * width
            else:
                phase, window = phase - math.pi / 2, (peak, peak + 4 * width)  # it is a sine
            shared |= {"peak": peak, "fwhm": width}
        else:
            frequency, phase, window = rest[0], rest[1], (rest[2], rest[3])
        frequency *= _LIGHT_RATIO
        yield Wave(name, place, scale * amplitude, frequency, phase, window, **shared)


def _rows(params: PhotonParams, key: str) -> list[list[float]]:
    """Returns the five parameters of each wave under a key.

    A pulse may have a list of frequencies, and `cw_params` may be a list of whole rows.
    """
    given, place = params.get(key), params.at(key)
    rows = [given]
    if isinstance(given, list) and given:
        if key == "cw_params" and isinstance(given[0], list):
            rows = given
        elif key == "pulse_params" and len(given) == 5 and isinstance(given[2], list):
            rows = [[*given[:2], frequency, *given[3:]] for frequency in given[2]]
    if not rows or not all(isinstance(row, list) and len(row) == 5 for row in rows):
        place.fail(f"{key} must list five values: {_MEANINGS[key]}")
    if any("RANDOM_PHASE" in row for row in rows):
        place.refuse("RANDOM_PHASE", "Write the phase that i-PI printed, or any other, in radians.")
    return [[place.number(str(value)) for value in row] for row in rows]


def _atoms(params: PhotonParams, key: str) -> tuple[Place, list[int]] | None:
    """Returns the line and the indices of the atoms in a field, or None for all atoms."""
    listed, place = params.numbers(key), params.at(key)
    if listed == [-1]:
        return None
    return place, [0, 1, 2] if listed is None else [place.whole(str(x), 0) for x in listed]
