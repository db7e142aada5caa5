"""Makes the entries of a force-field file from constants in nm, kJ/mol and radians."""

import math
from collections.abc import Sequence
from typing import Any

from torchcav.importing.toml_text import quantity
from torchcav.importing.typed_system import Entry

_SIZES = {"nm": 1.0, "angstrom": 0.1, "kJ/mol": 1.0, "kcal/mol": 4.184}
_STRAIGHT = 1e-3  # in degrees. AMBER's LEaP writes 180° as 3.141594 radians.


class Entries:
    """Writes constants in the units that the user knows them in. Equal entries share one dict.

    Each force constant has the convention of the force-field file, with no factor ½.
    """

    def __init__(self, length: str = "nm", energy: str = "kJ/mol") -> None:
        self.length, self.energy = length, energy
        self._made: dict[str, Entry] = {}

    def of_length(self, nm: float) -> float:
        return nm / _SIZES[self.length]

    def of_energy(self, kj_per_mol: float) -> float:
        return kj_per_mol / _SIZES[self.energy]

    def bond(self, r0: float, k2: float, k3: float = 0.0, k4: float = 0.0) -> Entry:
        keys = {"r0": self._length(r0), "k2": self._energy(k2, 2)}
        if k3 or k4:
            return self._entry("quartic", **keys, k3=self._energy(k3, 3), k4=self._energy(k4, 4))
        return self._entry("harmonic", **keys)

    def gromos_bond(self, r0: float, k4: float) -> Entry:
        return self._entry("gromos", r0=self._length(r0), k4=self._energy(k4, 4))

    def morse_bond(self, r0: float, depth: float, alpha: float) -> Entry:
        width = quantity(alpha * _SIZES[self.length], f"{self.length}^-1")
        return self._entry("morse", r0=self._length(r0), depth=self._energy(depth), alpha=width)

    def urey_bradley(self, bond: Entry) -> Entry:
        """Returns the Urey-Bradley entry that has the energy of a harmonic `bond`."""
        return self._entry("harmonic", r0=bond["r0"], k=bond["k2"])

    def angle(self, theta0: float, k: float) -> Entry:
        return self._entry("harmonic", theta0=_rest_angle(theta0), k=self._energy(k) + "/rad^2")

    def gromos_angle(self, theta0: float, k: float) -> Entry:
        return self._entry("cosine_squared", theta0=_rest_angle(theta0), k_cos=self._energy(k))

    def periodic(self, terms: Sequence[tuple[float, int, float]]) -> Entry:
        """Returns the entry of Σ k [1 + cos(nφ − phase)], for `terms` of k, n and phase."""
        ordered = sorted((abs(n), phase if n >= 0 else -phase, k) for k, n, phase in terms if k)
        listed = [{"k": self._energy(k), "n": n, "phase": _degrees(x)} for n, x, k in ordered]
        return self._entry("periodic", terms=listed)

    def ryckaert_bellemans(self, coefficients: Sequence[float]) -> Entry:
        return self._entry("ryckaert_bellemans", coefficients=[*map(self._energy, coefficients)])

    def improper(self, chi0: float, k2: float) -> Entry:
        within = math.remainder(chi0, 2 * math.pi)
        return self._entry("harmonic", k2=self._energy(k2) + "/rad^2", chi0=_degrees(within))

    def _entry(self, style: str, **keys: Any) -> Entry:
        entry = {"style": style, **keys}
        return self._made.setdefault(repr(entry), entry)

    def _length(self, nm: float) -> str:
        return quantity(_rounded(self.of_length(nm)), self.length)

    def _energy(self, value: float, power: int = 0) -> str:
        """Formats an energy, or an energy per this `power` of a length."""
        number = self.of_energy(value) * _SIZES[self.length] ** power
        return quantity(_rounded(number), self.energy + f"/{self.length}^{power}" * bool(power))


def _rounded(value: float) -> float:
    """Drops the noise that conversions and fits leave in the last digits."""
    return float(f"{value:.10g}") + 0.0


def _degrees(radians: float) -> str:
    return quantity(round(math.degrees(radians), 8) + 0.0, "deg")


def _rest_angle(radians: float) -> str:
    return _degrees(math.pi if abs(math.degrees(radians) - 180) < _STRAIGHT else radians)
