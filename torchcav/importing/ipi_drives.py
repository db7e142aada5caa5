"""Converts the pulses and waves of cavity-md-ipi to the drives of a config. Times are in fs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchcav.formats.text import Place
from torchcav.importing.toml_text import quantity
from torchcav.units import FEMTOSECOND, WAVENUMBER


@dataclass(frozen=True)
class Wave:
    """The signal A exp(−2 ln 2 (t − peak)²/fwhm²) cos(ωt + φ) of a drive in cavity-md-ipi.

    The time t is that of the drive's own clock. Without `fwhm`, the wave is continuous.

    Attributes:
        amplitude: A, in atomic units. It is a force on `mode`, or else a field on `atoms`.
        frequency: ω, in cm⁻¹.
        phase: φ, in radians.
        window: the times between which the wave acts.
        clock: the time at the first force evaluation, and the time that each evaluation adds.
        closed: whether the wave also acts at the two ends of `window`.
        mode: the driven mode, counted from 1, or its indices along x and y.
        atoms: the line that lists the atoms in the field, and their indices from 0. None means all
            atoms.
    """

    name: str
    place: Place
    amplitude: float
    frequency: float
    phase: float
    window: tuple[float, float]
    clock: tuple[float, float]
    polarization: str
    closed: bool = False
    peak: float = 0.0
    fwhm: float | None = None
    mode: int | list[int] | None = None
    atoms: tuple[Place, list[int]] | None = None


def drive_tables(
    waves: Sequence[Wave], timestep: float, beads: int, notes: list[str]
) -> dict[str, dict[str, Any]]:
    """Returns the `[drives]` tables by name. At every step, each gives the force of its wave."""
    tables = {}
    for wave in waves:
        _check(wave, timestep, beads)
        first, last = _steps(wave, timestep)
        if first <= last:
            tables[wave.name] = _table(wave, first, last, timestep)
        else:
            notes.append(f"{wave.name} is left out: no step lies between its start and its end.")
    return tables


def check_fields(waves: Sequence[Wave], atoms: int, ions: bool) -> None:
    """Refuses a field on only some of the `atoms` atoms of a box, or on a box with `ions`.

    In torchcav a field acts on the dipole of a whole box, which leaves out net charges.
    """
    for wave in waves:
        if wave.atoms and set(wave.atoms[1]) != set(range(atoms)):
            wave.atoms[0].refuse(
                f"a field on other atoms than all {atoms} of the box",
                "A field acts on the dipole of a whole box here, so write [-1]. That means all, "
                "and a missing list the first three.",
            )
        if wave.mode is None and ions:
            wave.place.refuse(
                "a field on a box with ions",
                "A field acts on the dipole of a box here, so it would not push an ion's net "
                "charge. Import without it, and write a [drives] table if you accept that.",
            )


def _check(wave: Wave, timestep: float, beads: int) -> None:
    """Refuses a wave that is malformed, or that cavity-md-ipi did not apply as it is stated."""
    if wave.frequency < 0 or (wave.fwhm is not None and wave.fwhm <= 0):
        wave.place.fail("a frequency cannot be negative, and a width must be positive")
    if beads > 1:
        wave.place.refuse(
            "a drive with several beads",
            "cavity-md-ipi advances the drive's clock at each bead's force, so the beads did not "
            "reliably feel one field. Import without it, and write a [drives] table.",
        )
    if not math.isclose(wave.clock[1], timestep, rel_tol=1e-6):
        wave.place.fail(
            f"the drive's dt is {wave.clock[1]:g} fs, but the time step is {timestep:g} fs. So in "
            f"cavity-md-ipi its clock, and its frequency, were {wave.clock[1] / timestep:g} times "
            "as fast as stated. Make the two equal."
        )


def _steps(wave: Wave, timestep: float) -> tuple[int, int]:
    """Returns the first and the last step at which a wave acts."""
    start, end = (round((time - wave.clock[0]) / timestep, 6) for time in wave.window)
    if wave.closed:
        return max(math.ceil(start), 0), math.floor(end)
    return max(math.floor(start) + 1, 0), math.ceil(end) - 1


def _table(wave: Wave, first: int, last: int, timestep: float) -> dict[str, Any]:
    """Returns the config's table for a wave that acts from step `first` to step `last`."""
    table: dict[str, Any]
    if wave.mode is None:
        table = {"on": "dipoles", "field": quantity(wave.amplitude, "au")}
    else:
        table = {"on": "modes", "modes": [wave.mode], "force": float(f"{wave.amplitude:.12g}")}
    # A config gives the phase at a pulse's peak, or at time zero for a continuous wave.
    reference = wave.clock[0] if wave.fwhm is None else wave.peak
    phase = wave.phase + wave.frequency * WAVENUMBER * reference * FEMTOSECOND
    table["polarization"] = wave.polarization
    table["frequency"] = quantity(wave.frequency, "cm^-1")
    table["phase"] = quantity(phase % math.tau, "rad")
    if wave.fwhm is not None:
        table["fwhm"] = quantity(wave.fwhm, "fs")
        table["peak"] = quantity(wave.peak - wave.clock[0], "fs")
    # The edges lie halfway between steps, so that rounding cannot move them across a step.
    table["start"] = quantity(max(first - 0.5, 0) * timestep, "fs")
    table["stop"] = quantity((last + 0.5) * timestep, "fs")
    return table
