"""The kinds of panel that the figures share. Triangles mark published values."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import published
import systems

FREQUENCY = "frequency (cm$^{-1}$)"
ENERGY = r"$(E - kT)\,/\,\hbar\omega_\perp$"
_COLOURS = "0.2", "tab:red", "tab:orange"
_MOST_COLUMNS = 144  # of a dispersion; more modes are averaged in groups


def figure(rows: int, columns: int) -> tuple[Figure, Any]:
    picture = Figure(figsize=(4.6 * columns, 3.4 * rows), dpi=100, layout="constrained")
    return picture, picture.subplots(rows, columns)


def save(picture: Figure, name: str) -> None:
    path = systems.FOLDER / f"{name}.png"
    picture.savefig(path)
    print(f"Wrote {path}")


def spectrum_of(name: str, signal: Any) -> Any:
    """The spectrum of a photon mode or, for axes such as "xy", of the dipole."""
    run = systems.run(name)
    return (
        run.dipole_spectrum(axes=signal) if isinstance(signal, str) else run.photon_spectrum(signal)
    )


def draw(
    axes: Axes, spectrum: Any, source: Any, colour: str, label: str, span: tuple[int, int]
) -> None:
    """One spectrum, scaled to a height of 1, with the peaks that are published for `source`."""
    shown = (spectrum.frequency_cm >= span[0]) & (spectrum.frequency_cm <= span[1])
    heights = spectrum.intensity[shown] / spectrum.intensity[shown].max()
    axes.plot(spectrum.frequency_cm[shown], heights, colour, linewidth=1.2, label=label)
    for frequency, _, height in published.PEAKS.get(source, ()):
        axes.plot(frequency, height + 0.03, "v", color=colour, markersize=5)
    axes.legend(frameon=False, fontsize=8, loc="upper left")
    axes.set(xlabel=FREQUENCY, ylabel="intensity (relative)", xlim=span, ylim=(0, 1.45))


def spectra(
    axes: Axes, title: str, curves: dict[str, tuple[str, Any]], span: tuple[int, int] = (2150, 2500)
) -> None:
    """Draws several spectra in one panel. `curves` gives the run and signal for each label."""
    for colour, (label, source) in zip(_COLOURS, curves.items(), strict=False):
        label = f"{label}, {systems.sampling(systems.run(source[0]))}"
        draw(axes, spectrum_of(*source), source, colour, label, span)
    axes.set(title=title)


def dispersion(
    axes: Axes, title: str, name: str, ly: int = 1, span: tuple[int, int] = (2150, 3000)
) -> None:
    """The photon spectra of all modes with this l_y, on a logarithmic scale."""
    run = systems.run(name)
    found = run.dispersion(ly)
    shown = (found.frequency_cm >= span[0]) & (found.frequency_cm <= span[1])
    group = max(1, len(found.in_plane_cm) // _MOST_COLUMNS)
    intensity = found.intensity[:, shown].reshape(-1, group, shown.sum()).mean(1)
    heights = np.maximum(intensity.T / intensity.max(), 1e-3)
    grid = found.in_plane_cm.reshape(-1, group).mean(1), found.frequency_cm[shown]
    axes.pcolormesh(*grid, heights, shading="nearest", cmap="inferno", norm=LogNorm(1e-3, 1))
    axes.plot(found.in_plane_cm, found.mode_frequency_cm, "c--", linewidth=0.8)
    title = f"{title}, {systems.sampling(run)}"
    axes.set(xlabel=f"in-plane {FREQUENCY}", ylabel=FREQUENCY, ylim=span, title=title)


def multimode_against_single(left: Axes, right: Axes, name: str, span: tuple[int, int]) -> None:
    """The spectrum beside that of one mode alone, and the dispersion."""
    curves = {"no cavity": ("bare", "xyz"), "one mode": (f"{name}_single", 1), name: (name, 1)}
    spectra(left, "(a) lowest mode", curves, span)
    dispersion(right, f"(b) {name}", name, span=(span[0], 3000))


def scattering(axes: Axes, name: str, colours: tuple[str, str], scale: float = 1) -> None:
    """The energy of the kicked mode and of the others, with bands of one standard error."""
    run = systems.run(name)
    energy = run.photon_energy(bare=True)
    label = f"{name.removesuffix('_kicked')}, {systems.sampling(run)}"
    parts = (energy.excited, f"kicked mode: {label}"), (energy.others, "other modes")
    for part, (((mean, error), text), colour) in enumerate(zip(parts, colours, strict=True)):
        axes.plot(energy.time_ps, scale * mean, colour, linewidth=0.7, label=text)
        band = scale * (mean - error), scale * (mean + error)
        axes.fill_between(energy.time_ps, *band, color=colour, alpha=0.3, linewidth=0)
        theirs = [scale * window[part][0] for window in published.SCATTERING[name]]
        axes.plot(np.mean(published.WINDOWS_PS, axis=1), theirs, "v", c=colour, mec="k", zorder=3)
    axes.legend(frameon=False, fontsize=8)
    axes.set(xlabel="time (ps)", xlim=(0, energy.time_ps[-1]))
