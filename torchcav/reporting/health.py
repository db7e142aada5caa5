"""The section on whether a run can be trusted: drift, temperature, symmetry and its log."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from torchcav.analysis.photon_energy import Estimate
from torchcav.analysis.transport_plots import coarse
from torchcav.cavity.energy import Cavity
from torchcav.cavity.symmetry import asymmetry, symmetry_errors
from torchcav.reporting.blocks import Block, Picture, Table, Text, new_axes, omitted, shortened
from torchcav.reporting.frames import excited
from torchcav.reporting.numbers import with_error
from torchcav.runs.health import LARGEST_DRIFT, drifting
from torchcav.runs.log import LOG_FILE, read_log
from torchcav.storage.run import Run
from torchcav.units import KELVIN, PICOSECOND

_TEMPERATURE_SLACK = 0.02  # relative; it adds to three standard deviations of the ensemble
_MOST_CURVES = 40
_MOST_WARNINGS = 30

Row = tuple[str, str, str]


def health(run: Run, cavity: Cavity | None) -> Iterator[Block]:
    """Yields the table of checks, the log's warnings, and the energy and temperature curves."""
    recorded = len(run.time) > 1
    rows = [_drift(run), _temperature(run)] if recorded else []
    yield Table("Checks", [*rows, _symmetry(cavity)], ("check", "found", "verdict"))
    problems = asymmetry(cavity), drifting(run) if recorded else None
    yield from _warnings(run, [problem for problem in problems if problem])
    if recorded:
        yield _conserved_energy(run)
        yield _temperatures(run)
    else:
        yield omitted("drift or temperature", "the run has recorded no trajectory yet")


def _thermal(run: Run) -> float:
    """Returns the thermal energy of one bead in hartree: kT times the number of beads."""
    return run.thermal_energy * run.config["dynamics"]["beads"]


def _drift(run: Run) -> Row:
    drift = np.abs(run.energy_drift()).max()
    if not _thermal(run):
        return "Drift", f"up to {drift:.2g} hartree per atom in a trajectory", "not judged at 0 K"
    found = f"up to {drift / _thermal(run):.2g} kT per atom in a trajectory"
    small = drift <= LARGEST_DRIFT * _thermal(run)
    return "Drift", found, f"{'fine: below' if small else 'DOUBTFUL: above'} {LARGEST_DRIFT:g} kT"


def _temperature(run: Run) -> Row:
    each, target = run.temperature(), run.thermal_energy / KELVIN
    mean, error = Estimate.of(each)
    shown = with_error(float(mean), None if error is None else float(error), ".1f")
    atoms = len(run.masses) * run.dipole.shape[2] * len(each)
    slack = _TEMPERATURE_SLACK + 3 * math.sqrt(2 / (3 * atoms))
    if not target:
        verdict = "not judged at 0 K"
    elif excited(run):
        verdict = "not judged, since the run was excited"
    elif abs(mean / target - 1) <= slack:
        verdict = f"fine: within {slack:.0%}, as this many atoms allow"
    else:
        verdict = f"DOUBTFUL: {mean / target - 1:+.0%} off. Lengthen dynamics.equilibrate."
    return "Temperature", f"{shown} K, for {target:.6g} K", verdict


def _symmetry(cavity: Cavity | None) -> Row:
    if not (errors := symmetry_errors(cavity)):
        return "Symmetry", "no grid between planar mirrors", "does not apply"
    found = "; ".join(
        f"along {axis}, mean |Err(k)| = {round(error.mean_abs, 12):.2g}, and above 0.001 for "
        f"{error.nonzero_fraction:.0%} of the modes"
        for axis, error in errors.items()
    )
    verdict = "DOUBTFUL as a planar cavity" if asymmetry(cavity) else "fine: a planar cavity"
    if cavity and cavity.weights is not None and len(cavity.weights.unique()) > 1:
        verdict = "not judged: uneven weights mix the modes"
    return "Symmetry", found, verdict


def _warnings(run: Run, problems: list[str]) -> Iterator[Text]:
    """Yields each distinct warning or error of the log, and those `problems` that it lacks."""
    entries: list[str] = []
    try:
        entries = read_log(run.folder)
    except OSError as error:
        yield omitted("warnings from the log", f"{LOG_FILE} cannot be read ({error.strerror})")
    logged = list(dict.fromkeys(x for x in entries if x.startswith(("warning:", "error:"))))
    if entries and not logged:
        yield Text(f"{LOG_FILE} holds no warning.")
    logged.sort(key=lambda text: text.startswith("warning:"))  # errors must not be cut off
    for text in logged[:_MOST_WARNINGS]:
        yield Text(f"{LOG_FILE}, {shortened(text)}", "warning")
    if len(logged) > _MOST_WARNINGS:
        yield Text(f"{LOG_FILE} holds {len(logged) - _MOST_WARNINGS:,} more warnings.", "warning")
    for problem in problems:
        if f"warning: {problem}" not in logged:
            yield Text(f"Warning: {problem}", "warning")


def _which(run: Run) -> str:
    cut = len(run.dipole) > _MOST_CURVES
    return f"each of the first {_MOST_CURVES} trajectories" if cut else "each trajectory"


def _conserved_energy(run: Run) -> Picture:
    axes, unit = new_axes(), "$kT$" if _thermal(run) else "hartree"
    for kept in islice(run.conserved_curves(), _MOST_CURVES):
        change = (kept - kept[0]) / (_thermal(run) or 1.0)
        axes.plot(coarse(run.time) / PICOSECOND, coarse(change), linewidth=0.7)
    axes.set(xlabel="time (ps)", ylabel=f"change per atom ({unit})")
    return Picture.of(
        axes,
        "Curves of the conserved energy against time",
        f"The total energy less all heat and work, for {_which(run)}. The drift is the rise of the "
        "straight line that fits a curve best.",
    )


def _temperatures(run: Run) -> Picture:
    axes, time = new_axes(), coarse(run.time) / PICOSECOND
    curves = np.array([coarse(curve) for curve in run.temperature_curves()])
    axes.plot(time, curves[:_MOST_CURVES].T, color="0.8", linewidth=0.6)
    axes.plot(time, curves.mean(0), linewidth=1, label="mean")
    axes.axhline(run.thermal_energy / KELVIN, color="k", ls="--", linewidth=1, label="config")
    axes.legend(fontsize=9)
    axes.set(xlabel="time (ps)", ylabel="temperature (K)")
    return Picture.of(
        axes,
        "Curves of the kinetic temperature against time",
        f"The atoms' kinetic temperature, with {_which(run)} in grey.",
    )
