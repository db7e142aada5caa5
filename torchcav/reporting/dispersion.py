"""The section with the spectra of a row of modes, and the predicted polaritons over them."""

from collections.abc import Iterator

import numpy as np

from torchcav.analysis.observables import coupled_axes
from torchcav.analysis.plots import draw_dispersion, visible
from torchcav.analysis.response import LinearResponse
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Dispersion, power_spectra
from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import Doubles
from torchcav.reporting.blocks import Block, Picture, attempt, new_axes, omitted
from torchcav.reporting.frames import excited_index, expect_frames, mode_at
from torchcav.reporting.prediction import Predictor
from torchcav.reporting.spectra import MOST_ORDERS
from torchcav.storage.run import Run
from torchcav.units import WAVENUMBER

_MOST_MODES = 150  # a longer row is thinned evenly
_MOST_MARKED = 40  # the modes whose predicted polaritons are drawn
_LEAST_WEIGHT = 0.05
_IN_RANGE = 0.15  # weaker lines do not widen the plot, which would squeeze the polaritons


def dispersion(run: Run, cavity: Cavity | None, predictor: Predictor) -> Iterator[Block]:
    """Yields a map for the first row of modes of each order, and for the excited mode's row."""
    if cavity is None:
        raise InputError("the run has no cavity")
    numbering = run.numbering
    if numbering.modes == 1:
        raise InputError("the cavity has a single mode")
    if "resonator" in run.config["cavity"]:
        raise InputError("a resonator's modes have no in-plane wave vector")
    if len(set(run.in_plane_frequency[: numbering.x, 0])) == 1:
        raise InputError("all modes have the same wave vector along x")
    expect_frames(run, LEAST_FRAMES)
    if isinstance(predictor.response, str):
        yield omitted("prediction", predictor.response)
    coupled = coupled_axes(cavity)
    rows = [numbering.row((1, 1, order)) for order in numbering.orders[:MOST_ORDERS]]
    rows.append(numbering.row(mode_at(run, excited_index(run))))
    for row in dict.fromkeys(rows):
        given = zip(("l_y", "order"), numbering.short(mode_at(run, row[0]))[1:], strict=False)
        name = "the modes along x" + "".join(f", {key} = {value}" for key, value in given)
        yield from attempt(f"dispersion of {name}", _row(run, row, name, coupled, predictor))


def measured(run: Run, modes: range, coupled: list[int]) -> Dispersion:
    """Computes `Run.dispersion` for only some modes of a row."""
    part = slice(modes.start, modes.stop, modes.step)
    signals = (run.photon_q[n, :, part][..., coupled] for n in range(len(run.photon_q)))
    axes = run.in_plane_frequency[part, 0] / WAVENUMBER, run.mode_frequency[part] / WAVENUMBER
    return Dispersion(*axes, *power_spectra(signals, run.time[1], RESOLUTION_CM))


def predicted(run: Run, response: LinearResponse, modes: range, coupled: list[int]) -> Doubles:
    """Returns the polaritons of these modes as `[polariton, 3]`.

    The columns are the mode's in-plane frequency and the polariton's frequency, both in cm⁻¹, and
    the mode's weight in the polariton.
    """
    dots = []
    for number in modes:
        in_plane = run.in_plane_frequency[number, 0] / WAVENUMBER
        for polarization in coupled:
            found = response.polaritons(mode_at(run, number), "xy"[polarization])
            pairs = zip(found.frequency_cm.tolist(), found.weight.tolist(), strict=True)
            dots += [(in_plane, *pair) for pair in pairs if pair[1] > _LEAST_WEIGHT]
    return np.reshape(dots, (-1, 3))


def _row(
    run: Run, row: range, name: str, coupled: list[int], predictor: Predictor
) -> Iterator[Block]:
    """Yields the map of one row of modes.

    Each spectrum is scaled to its own peak, or an excited mode would outshine the thermal light of
    the others. At 0 K there is no such light, so all share one scale. The range includes every
    predicted polariton, so that a prediction that misses is seen to miss.
    """
    modes = row[:: -(-len(row) // _MOST_MODES)]
    found = measured(run, modes, coupled)
    if not found.intensity.max() > 0:
        raise InputError("they hold no light in this run")
    warm = run.thermal_energy > 0
    heights = found.intensity / found.intensity.max(1 if warm else None, keepdims=True)
    caption = f"The spectra of {name}, relative to {'the peak of each' if warm else 'the tallest'}."
    if modes.step > 1:
        caption += f" One mode in {modes.step} is shown."
    caption += " The dashed line is the empty cavity."
    dots = np.zeros((0, 3))
    if not isinstance(response := predictor.response, str):
        try:
            dots = predicted(run, response, modes[:: -(-len(modes) // _MOST_MARKED)], coupled)
        except InputError as error:
            yield omitted(f"prediction for {name}", error)

    bright = 1.0 * (heights.max(0) >= _IN_RANGE)
    bright[np.searchsorted(found.frequency_cm, dots[:, 1]).clip(max=len(bright) - 1)] = 1
    shown, axes = visible(found.frequency_cm, bright), new_axes()
    draw_dispersion(axes, found, heights, shown)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # later curves must not widen the map
    axes.plot(found.in_plane_cm, found.mode_frequency_cm, "w--", linewidth=0.8)
    alt = f"Map of the spectra of {name}, against their in-plane frequency"
    if len(dots):
        x, y, weight = dots.T
        axes.scatter(x, y, 4 + 22 * weight, "cyan", edgecolors="black", linewidths=0.5, zorder=3)
        alt += ", with the predicted polaritons as dots"
        caption += (
            " Dots are the polaritons of linear response, larger with the mode's weight in them; "
            f"those below {_LEAST_WEIGHT:.0%} are left out. See Spectra for its limits."
        )
    yield Picture.of(axes, alt, caption)
