"""The picture that summarizes a design."""

import numpy as np
from matplotlib.figure import Figure

from torchcav.analysis.observables import Trajectories
from torchcav.analysis.plots import FREQUENCY_LABEL, visible
from torchcav.analysis.response import LinearResponse
from torchcav.cavity.numbering import Mode
from torchcav.design.result import Design
from torchcav.design.variables import Variables

Seen = Trajectories | LinearResponse

_MOST_LINES = 40
_MOST_LABELS = 6


def plot_design(
    result: Design, variables: Variables, before: Seen, after: Seen, mode: Mode
) -> Figure:
    """Plots the objective and the variables by iteration, and the spectra before and after.

    `before` and `after` are what the objective saw. Trajectories also give a plot of the photon
    energy.
    """
    figure = Figure(figsize=(11, 7), dpi=120, layout="constrained")
    (course, moves), (spectra, energies) = figure.subplots(2, 2)
    for axes in (course, moves):
        axes.locator_params("x", integer=True)
        axes.set_xlabel("iteration")
    numbers = np.arange(1, len(result.history) + 1)
    course.errorbar(numbers, *result.history.T, fmt=".-", linewidth=0.8)
    course.set(ylabel="objective", title="the objective, with its standard error")
    if result.history[:, 0].min() > 0 and np.ptp(np.log10(result.history[:, 0])) > 2:
        course.set_yscale("log")

    low, high = variables.low.cpu().numpy(), variables.high.cpu().numpy()
    scaled = ((result.path - low) / (high - low))[:, :_MOST_LINES]
    labels = result.names[:_MOST_LINES] if len(low) > 1 else result.names[0]
    moves.plot(numbers, scaled, label=labels)
    moves.set(ylabel="from lower to upper bound", ylim=(-0.03, 1.03), title="the variables")
    if len(low) <= _MOST_LABELS:
        moves.legend(frameon=False)

    photons = not isinstance(before, Trajectories) or bool(before.photon_q.shape[2])
    for seen, label, value in ((before, "before", result.before), (after, "after", result.after)):
        found = seen.spectrum(mode) if photons else seen.dipole_spectrum()  # type: ignore[union-attr]
        frequency, intensity = found.frequency_cm.cpu().numpy(), found.intensity.cpu().numpy()
        shown = visible(frequency, intensity)
        text = f"{label}: {value.mean:.4g}" + (f" ± {value.error:.2g}" if value.error else "")
        spectra.plot(frequency[shown], intensity[shown], label=text)
        if isinstance(seen, Trajectories) and seen.mode_frequency is not None:
            total = seen.photon_energy().sum(1).cpu()
            energies.plot(seen.time_ps.cpu(), total, linewidth=0.8, label=label)
    spectra.legend(frameon=False)
    title = f"photon mode {mode}" if photons else "total dipole"
    spectra.set(xlabel=FREQUENCY_LABEL, ylabel="intensity (per cm$^{-1}$)", title=title)
    if energies.lines:
        energies.legend(frameon=False)
        energies.set(xlabel="time (ps)", ylabel="energy above $kT$ (hartree)", title="all photons")
    else:
        energies.remove()
    return figure
