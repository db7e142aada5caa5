"""Pictures of spectra and dispersions. No display and no global matplotlib state is used."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchcav.analysis.spectra import Dispersion, Spectrum

_FREQUENCY = "frequency (cm$^{-1}$)"


def _visible(frequency: NDArray[np.float64], heights: NDArray[np.float64]) -> slice:
    """The bins around everything above 2 % of full height."""
    bright = frequency[heights >= 0.02 * heights.max()]
    margin = max(60.0, 0.08 * float(bright[-1] - bright[0]))
    return slice(*np.searchsorted(frequency, (bright[0] - margin, bright[-1] + margin)))


def plot_spectrum(spectrum: Spectrum, title: str) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
    axes = figure.subplots()
    heights = spectrum.intensity / (spectrum.intensity.max() or 1.0)
    shown = _visible(spectrum.frequency_cm, heights)
    axes.plot(spectrum.frequency_cm[shown], heights[shown])
    for peak in spectrum.peaks():
        place = peak.frequency_cm, peak.height + 0.02
        axes.annotate(f"{peak.frequency_cm:.0f}", place, ha="center", fontsize=9)
    axes.margins(x=0)
    axes.set(xlabel=_FREQUENCY, ylabel="intensity (relative)", ylim=(0, 1.1), title=title)
    return figure


def plot_dispersion(dispersion: Dispersion, title: str) -> Figure:
    figure = Figure(figsize=(7, 4.8), dpi=130, layout="constrained")
    axes = figure.subplots()
    heights = dispersion.intensity / (dispersion.intensity.max() or 1.0)
    shown = _visible(dispersion.frequency_cm, heights.max(0))
    image = axes.pcolormesh(
        dispersion.in_plane_cm,
        dispersion.frequency_cm[shown],
        np.maximum(heights[:, shown].T, 1e-3),
        shading="nearest",
        cmap="inferno",
        norm=LogNorm(1e-3, 1),
    )
    axes.plot(dispersion.in_plane_cm, dispersion.bare_cm, "c--", linewidth=1, label="empty cavity")
    axes.legend(loc="upper left", labelcolor="white", frameon=False)
    axes.set(xlabel=f"in-plane {_FREQUENCY}", ylabel=_FREQUENCY, title=title)
    figure.colorbar(image, label="photon spectrum (relative)")
    return figure
