"""Pictures of spectra, dispersions and photon energies. No display or global state is used."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from torchcav.analysis.photon_energy import PhotonEnergy
from torchcav.analysis.response import LinearResponse
from torchcav.analysis.spectra import Dispersion, Spectrum
from torchcav.cavity.numbering import Mode
from torchcav.units import WAVENUMBER

FREQUENCY_LABEL = "frequency (cm$^{-1}$)"
ENERGY_LABEL = r"energy above $kT$ ($\hbar\omega_\perp$)"
_MOST_MODES = 120  # in a picture with a mark or a line for each


def visible(frequency: NDArray[np.float64], heights: NDArray[np.float64]) -> slice:
    """The bins around everything above 2 % of full height."""
    bright = frequency[heights >= 0.02 * heights.max()]
    margin = max(60.0, 0.08 * float(bright[-1] - bright[0]))
    return slice(*np.searchsorted(frequency, (bright[0] - margin, bright[-1] + margin)))


def plot_spectrum(spectrum: Spectrum, title: str) -> Figure:
    figure = Figure(figsize=(7, 4), dpi=130, layout="constrained")
    _draw_spectrum(figure.subplots(), spectrum, title)
    return figure


def _draw_spectrum(axes: Axes, spectrum: Spectrum, title: str) -> None:
    heights = spectrum.intensity / (spectrum.intensity.max() or 1.0)
    shown = visible(spectrum.frequency_cm, heights)
    axes.plot(spectrum.frequency_cm[shown], heights[shown])
    for peak in spectrum.peaks():
        place = peak.frequency_cm, peak.height + 0.02
        axes.annotate(f"{peak.frequency_cm:.0f}", place, ha="center", fontsize=9)
    axes.margins(x=0)
    axes.set(xlabel=FREQUENCY_LABEL, ylabel="intensity (relative)", ylim=(0, 1.1), title=title)


def plot_dispersion(dispersion: Dispersion, title: str) -> Figure:
    figure = Figure(figsize=(7, 4.8), dpi=130, layout="constrained")
    axes = figure.subplots()
    heights = dispersion.intensity / (dispersion.intensity.max() or 1.0)
    shown = visible(dispersion.frequency_cm, heights.max(0))
    image = axes.pcolormesh(
        dispersion.in_plane_cm,
        dispersion.frequency_cm[shown],
        np.maximum(heights[:, shown].T, 1e-3),
        shading="nearest",
        cmap="inferno",
        norm=LogNorm(1e-3, 1),
    )
    axes.plot(
        dispersion.in_plane_cm,
        dispersion.mode_frequency_cm,
        "c--",
        linewidth=1,
        label="empty cavity",
    )
    axes.legend(loc="upper left", labelcolor="white", frameon=False)
    axes.set(xlabel=f"in-plane {FREQUENCY_LABEL}", ylabel=FREQUENCY_LABEL, title=title)
    figure.colorbar(image, label="photon spectrum (relative)")
    return figure


def plot_response(response: LinearResponse, mode: Mode, title: str) -> Figure:
    """The spectrum of one mode, and the polaritons of all that differ from it in l_x alone."""
    figure = Figure(figsize=(11, 4.2), dpi=130, layout="constrained")
    figure.suptitle(f"Linear response of {title}", parse_math=False)
    left, right = figure.subplots(1, 2)
    _draw_spectrum(
        left, response.spectrum(mode).detached(), f"photon mode {response.numbering.name(mode)}"
    )
    along_x, first = response.numbering.x, response.numbering.row(mode).start
    rest = response.numbering.short(mode)[1:]
    row = range(1, along_x + 1, -(-along_x // _MOST_MODES))
    points = []
    for lx in row:
        found = response.polaritons((lx, *rest))
        pairs = zip(found.frequency_cm.tolist(), found.weight.tolist(), strict=True)
        points += [(weight, lx, frequency) for frequency, weight in pairs if weight > 0.03]
    weight, orders, frequency = zip(*sorted(points), strict=True)
    marks = right.scatter(orders, frequency, 14, weight, cmap="inferno_r", vmin=0, vmax=1)
    empty = response.mode_frequency[[first + lx - 1 for lx in row]]
    right.plot(row, empty.cpu() / WAVENUMBER, "c--", linewidth=1, label="empty cavity")
    right.legend(loc="upper left", frameon=False)
    right.set(xlabel="$l_x$", ylabel=FREQUENCY_LABEL, title="polaritons polarized along y")
    figure.colorbar(marks, label="weight of the photon mode")
    return figure


def plot_photon_energy(energy: PhotonEnergy, excited: str, title: str) -> Figure:
    """Totals over time, the modes that take up most, and each mode's average. Errors are ±1σ."""
    figure = Figure(figsize=(13, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title)
    totals, modes, averages = figure.subplots(1, 3)
    for (mean, error), label in ((energy.excited, excited), (energy.others, "all other modes")):
        totals.plot(energy.time_ps, mean, linewidth=0.8, label=label)
        if error is not None:
            totals.fill_between(energy.time_ps, mean - error, mean + error, alpha=0.3)
    totals.legend(frameon=False)
    totals.set(xlabel="time (ps)", ylabel=ENERGY_LABEL)

    mean, error = energy.time_average
    others = np.delete(np.arange(len(mean)), energy.excited_index)
    shown = others[mean[others].argsort()[-_MOST_MODES:]]
    curves = [np.column_stack((energy.time_ps, energy.modes.mean[:, n])) for n in shown]
    lines = LineCollection(
        curves, array=energy.mode_frequency_cm[shown], cmap="turbo", linewidths=0.5
    )
    modes.add_collection(lines)
    modes.autoscale()
    modes.set(xlabel="time (ps)", ylabel=ENERGY_LABEL, title="the other modes")
    figure.colorbar(lines, label=f"empty-cavity {FREQUENCY_LABEL}")

    bars = None if error is None else error[others]
    averages.errorbar(energy.mode_frequency_cm[others], mean[others], bars, fmt=".", linewidth=0.8)
    averages.axvline(
        energy.mode_frequency_cm[energy.excited_index], c="0.5", ls="--", label=excited
    )
    averages.legend(frameon=False)
    averages.set(
        xlabel=f"empty-cavity {FREQUENCY_LABEL}", ylabel=ENERGY_LABEL, title="their time averages"
    )
    return figure
