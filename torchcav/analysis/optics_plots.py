"""Pictures of optical constants, and of the transmission of a cell."""

from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchcav.analysis.optical_constants import OpticalConstants
from torchcav.analysis.plots import FREQUENCY_LABEL
from torchcav.formats.spectrum_files import Curve
from torchcav.optics.materials import Material
from torchcav.optics.polaritons import FilledCell

_MAP_ANGLES, _MAP_POINTS, _MAP_DEGREES = 81, 1500, 40.0
_MOST_CURVES = 8


def plot_constants(liquid: OpticalConstants, measured: Material | None, title: str) -> Figure:
    """Plots n and k with their standard errors, over those of a measured material."""
    figure = Figure(figsize=(7.5, 5.5), dpi=130, layout="constrained")
    figure.suptitle(title, parse_math=False)
    columns, absorption = liquid.columns(), liquid.absorption_per_cm
    highest = liquid.frequency_cm[absorption >= 0.01 * absorption.max()][-1]
    shown = liquid.frequency_cm < 1.12 * highest
    frequency = liquid.frequency_cm[shown]
    for axes, name, part in zip(
        figure.subplots(2, sharex=True), "nk", (np.real, np.imag), strict=True
    ):
        if measured:
            low, high = measured.range_cm
            known = frequency[(frequency >= low) & (frequency <= high)]
            label = "measured: " + measured.name.replace("$", "")
            axes.plot(known, part(measured.index(known).numpy()), "k", linewidth=1.2, label=label)
        values = columns[name][shown]
        axes.plot(frequency, values, "C0", linewidth=1, label="this run")
        if f"{name}_error" in columns:
            error = columns[f"{name}_error"][shown]
            axes.fill_between(frequency, values - error, values + error, alpha=0.3, linewidth=0)
        axes.set(ylabel=f"${name}$", xlim=(0, frequency[-1]))
    axes.set(xlabel=FREQUENCY_LABEL)
    axes.legend(frameon=False)
    return figure


def plot_transmission(
    cell: FilledCell,
    angles: Sequence[float],
    band_cm: float | None,
    measured: Curve | None,
    title: str,
) -> Figure:
    """Plots the spectra at some angles with a measured one, and the map against the angle."""
    figure = Figure(figsize=(12, 4.6), dpi=130, layout="constrained")
    figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2)
    low, high = cell.frequency_cm[[0, -1]]
    if measured:
        low, high = max(low, measured[0][0]), min(high, measured[0][-1])
        inside = (measured[0] >= low) & (measured[0] <= high)
        left.plot(*(x[inside] for x in measured), "0.6", linewidth=2.5, label="measured")
    elif band_cm:
        reach = min(1.5 * cell.free_spectral_range_cm(), 0.4 * band_cm)
        low, high = max(low, band_cm - reach), min(high, band_cm + reach)
    frequency = cell.frequency_cm[(cell.frequency_cm >= low) & (cell.frequency_cm <= high)]
    for angle in angles[:: -(-len(angles) // _MOST_CURVES)]:
        left.plot(frequency, cell.spectra(angle, frequency)[0], linewidth=1, label=f"{angle:g}°")
    left.set(xlabel=FREQUENCY_LABEL, ylabel="transmittance", xlim=(low, high), ylim=(0, None))
    left.legend(frameon=False)

    tilts = np.linspace(min(0, *angles), max(_MAP_DEGREES, *angles), _MAP_ANGLES)
    starts = np.arange(0, len(frequency), -(-len(frequency) // _MAP_POINTS))
    # Each pixel shows the highest value within it, so that no narrow line is lost.
    values = np.array([np.maximum.reduceat(cell.spectra(x, frequency)[0], starts) for x in tilts])
    top = max(values.max(), 1e-30)
    colours, norm = values.T.clip(top / 1e3), LogNorm(top / 1e3, top)
    image = right.pcolormesh(tilts, frequency[starts], colours, cmap="inferno", norm=norm)
    figure.colorbar(image, ax=right, label="transmittance")
    if band_cm and low < band_cm < high:
        left.axvline(band_cm, color="0.5", linestyle=":", linewidth=1)
        right.axhline(band_cm, color="c", linestyle=":", linewidth=1)
    right.set(xlabel="angle of incidence in air (degrees)", ylabel=FREQUENCY_LABEL)
    return figure
