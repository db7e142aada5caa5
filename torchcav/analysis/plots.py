"""Pictures of spectra, dispersions and photon energies. No display or global state is used."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchcav.analysis.photon_energy import Estimate, PhotonEnergy
from torchcav.analysis.raman import RamanSpectra
from torchcav.analysis.response import LinearResponse
from torchcav.analysis.spectra import Dispersion, Spectrum
from torchcav.cavity.numbering import Mode
from torchcav.parameters import Doubles
from torchcav.units import WAVENUMBER

FREQUENCY_LABEL = "frequency (cm$^{-1}$)"
ENERGY_LABEL = r"energy above $kT$ ($\hbar\omega_\perp$)"
_MOST_MODES = 120  # in a picture that has a dot or a line for each mode
_FAINTEST = 1e-3  # the lower end of a dispersion's logarithmic colour scale


def visible(frequency: Doubles, heights: Doubles) -> slice:
    """Returns the bins to plot: all that reach 2 % of the full height, and a margin."""
    bright = frequency[heights >= 0.02 * heights.max()]
    margin = max(60.0, 0.08 * float(bright[-1] - bright[0]))
    return slice(*np.searchsorted(frequency, (bright[0] - margin, bright[-1] + margin)))


def plot_spectrum(spectrum: Spectrum, title: str) -> Figure:
    """Plots a spectrum, with its peaks labelled by their frequencies."""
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


def plot_raman(raman: RamanSpectra, title: str) -> Figure:
    """Plots the two Raman spectra on one scale, and the depolarization ratio below them."""
    figure = Figure(figsize=(7, 5.2), dpi=130, layout="constrained")
    axes, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    curves = {
        r"isotropic, $45a'^2$": (raman.isotropic, 45),
        r"anisotropic, $7\gamma'^2$": (raman.anisotropic, 7),
    }
    heights = np.array([factor * x.intensity for x, factor in curves.values()])
    heights /= heights.max() or 1.0
    shown, frequency = visible(raman.frequency_cm, heights.max(0) ** 0.5), raman.frequency_cm
    for (label, (spectrum, _)), curve in zip(curves.items(), heights, strict=True):
        (line,) = axes.plot(frequency[shown], curve[shown], label=label)
        for peak in spectrum.peaks():
            near = np.abs(frequency - peak.frequency_cm) <= peak.fwhm_cm
            place = peak.frequency_cm, curve[near].max() + 0.02
            axes.annotate(f"{place[0]:.0f}", place, ha="center", size=9, color=line.get_color())
    axes.legend(frameon=False)
    axes.set(ylabel="Raman activity (relative)", ylim=(0, 1.1), title=title)
    below.plot(frequency[shown], raman.depolarization[shown], "k", linewidth=1)
    below.set(xlabel="Raman shift (cm$^{-1}$)", ylabel="depolarization", ylim=(0, 0.8))
    below.set_xlim(frequency[shown][[0, -1]])
    return figure


def plot_dispersion(dispersion: Dispersion, title: str) -> Figure:
    """Plots the spectra of a row of modes as a map, with the empty cavity as a dashed line."""
    figure = Figure(figsize=(7, 4.8), dpi=130, layout="constrained")
    axes = figure.subplots()
    heights = dispersion.intensity / (dispersion.intensity.max() or 1.0)
    shown = visible(dispersion.frequency_cm, heights.max(0))
    draw_dispersion(axes, dispersion, heights, shown)
    empty = dispersion.in_plane_cm, dispersion.mode_frequency_cm
    axes.plot(*empty, "c--", linewidth=1, label="empty cavity")
    axes.legend(loc="upper left", labelcolor="white", frameon=False)
    axes.set_title(title)
    return figure


def draw_dispersion(axes: Axes, dispersion: Dispersion, heights: Doubles, shown: slice) -> None:
    """Draws the bins `shown` of relative heights `[mode, bin]` as a logarithmic colour map."""
    grid = dispersion.in_plane_cm, dispersion.frequency_cm[shown]
    colours, norm = heights[:, shown].T.clip(_FAINTEST), LogNorm(_FAINTEST, 1)
    image = axes.pcolormesh(*grid, colours, shading="nearest", cmap="inferno", norm=norm)
    axes.figure.colorbar(image, ax=axes, label="photon spectrum (relative)")
    axes.set(xlabel=f"in-plane {FREQUENCY_LABEL}", ylabel=FREQUENCY_LABEL)


def plot_response(response: LinearResponse, mode: Mode, title: str) -> Figure:
    """Plots the predicted spectrum of one mode, and the polaritons of its row along x."""
    figure = Figure(figsize=(11, 4.2), dpi=130, layout="constrained")
    figure.suptitle(f"Linear response of {title}", parse_math=False)
    left, right = figure.subplots(1, 2)
    name = response.numbering.name(mode)
    _draw_spectrum(left, response.spectrum(mode).detached(), f"photon mode {name}")
    along_x, first = response.numbering.x, response.numbering.row(mode).start
    rest = response.numbering.short(mode)[1:]
    row = range(1, along_x + 1, -(-along_x // _MOST_MODES))
    points = []
    for lx in row:
        found = response.polaritons((lx, *rest))
        pairs = zip(found.frequency_cm.tolist(), found.weight.tolist(), strict=True)
        points += [(weight, lx, frequency) for frequency, weight in pairs if weight > 0.03]
    weight, orders, frequency = zip(*sorted(points), strict=True)
    dots = right.scatter(orders, frequency, 14, weight, cmap="inferno_r", vmin=0, vmax=1)
    empty = response.mode_frequency[[first + lx - 1 for lx in row]]
    right.plot(row, empty.cpu() / WAVENUMBER, "c--", linewidth=1, label="empty cavity")
    right.legend(loc="upper left", frameon=False)
    right.set(xlabel="$l_x$", ylabel=FREQUENCY_LABEL, title="polaritons polarized along y")
    figure.colorbar(dots, label="weight of the photon mode")
    return figure


def draw_estimate(axes: Axes, time: Doubles, found: Estimate, label: str, style: str = "-") -> None:
    """Draws a mean over time as a curve, with its standard error shaded."""
    (line,) = axes.plot(time, found.mean, style, linewidth=1, label=label)
    if found.error is not None:
        low, high = found.mean - found.error, found.mean + found.error
        axes.fill_between(time, low, high, color=line.get_color(), alpha=0.25, lw=0)


def plot_photon_energy(energy: PhotonEnergy, excited: str, title: str) -> Figure:
    """Plots the total photon energies, the most energetic modes, and each mode's time average.

    The errors are one standard error. `excited` is the label of the excited mode.
    """
    figure = Figure(figsize=(13, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title)
    totals, modes, averages = figure.subplots(1, 3)
    draw_estimate(totals, energy.time_ps, energy.excited, excited)
    draw_estimate(totals, energy.time_ps, energy.others, "all other modes")
    totals.legend(frameon=False)
    totals.set(xlabel="time (ps)", ylabel=ENERGY_LABEL)

    (mean, error), frequency = energy.time_average, energy.mode_frequency_cm
    frequency_label = f"empty-cavity {FREQUENCY_LABEL}"
    others = np.delete(np.arange(len(mean)), energy.excited_index)
    shown = others[mean[others].argsort()[-_MOST_MODES:]]
    curves = [np.column_stack((energy.time_ps, energy.modes.mean[:, n])) for n in shown]
    lines = LineCollection(curves, array=frequency[shown], cmap="turbo", linewidths=0.5)
    modes.add_collection(lines)
    modes.autoscale()
    modes.set(xlabel="time (ps)", ylabel=ENERGY_LABEL, title="the other modes")
    figure.colorbar(lines, label=frequency_label)

    bars = None if error is None else error[others]
    averages.errorbar(frequency[others], mean[others], bars, fmt=".", linewidth=0.8)
    averages.axvline(frequency[energy.excited_index], c="0.5", ls="--", label=excited)
    averages.legend(frameon=False)
    averages.set(xlabel=frequency_label, ylabel=ENERGY_LABEL, title="their time averages")
    return figure
