"""The section with the spectra of a row of modes, and the predicted polaritons over them."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import LogNorm

from torchcav.analysis.plots import FREQUENCY_LABEL, visible
from torchcav.analysis.response import LinearResponse
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Dispersion, power_spectra
from torchcav.cavity.energy import Cavity
from torchcav.errors import InputError
from torchcav.parameters import Doubles
from torchcav.reporting.blocks import Block, Picture, attempt, new_axes, omitted
from torchcav.reporting.frames import excited_index, expect_frames
from torchcav.reporting.prediction import Predictor
from torchcav.reporting.spectra import MOST_ORDERS
from torchcav.storage.run import Run
from torchcav.units import WAVENUMBER

_MOST_MODES = 150  # of a row; more are thinned evenly
_MOST_MARKED = 40
_LEAST_WEIGHT = 0.05
_FAINTEST = 1e-3
_IN_RANGE = 0.15  # a weaker line far from the polaritons would squeeze them into a strip


def dispersion(run: Run, cavity: Cavity | None, predictor: Predictor) -> Iterator[Block]:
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
    coupled = cavity.coupled_polarizations().nonzero().flatten().tolist() or [0, 1]
    rows = [numbering.row((1, 1, order)) for order in numbering.orders[:MOST_ORDERS]]
    rows.append(numbering.row(tuple(run.mode_index[excited_index(run)].tolist())))
    for row in dict.fromkeys(rows):
        given = zip(("l_y", "order"), numbering.short(_mode(run, row[0]))[1:], strict=False)
        name = "the modes along x" + "".join(f", {key} = {value}" for key, value in given)
        yield from attempt(f"dispersion of {name}", _row(run, row, name, coupled, predictor))


def _mode(run: Run, number: int) -> tuple[int, ...]:
    return tuple(run.mode_index[number].tolist())


def measured(run: Run, modes: range, coupled: list[int]) -> Dispersion:
    """`Run.dispersion`, for some modes of a row alone."""
    part = slice(modes.start, modes.stop, modes.step)
    signals = (run.photon_q[n, :, part][..., coupled] for n in range(len(run.photon_q)))
    axes = run.in_plane_frequency[part, 0] / WAVENUMBER, run.mode_frequency[part] / WAVENUMBER
    return Dispersion(*axes, *power_spectra(signals, run.time[1], RESOLUTION_CM))


def predicted(run: Run, response: LinearResponse, modes: range, coupled: list[int]) -> Doubles:
    """[polariton, 3]: a mode's in-plane frequency, the polariton's, both in cm⁻¹, and a weight."""
    marks = []
    for number in modes:
        in_plane = run.in_plane_frequency[number, 0] / WAVENUMBER
        for polarization in coupled:
            found = response.polaritons(_mode(run, number), "xy"[polarization])
            pairs = zip(found.frequency_cm.tolist(), found.weight.tolist(), strict=True)
            marks += [(in_plane, *pair) for pair in pairs if pair[1] > _LEAST_WEIGHT]
    return np.reshape(marks, (-1, 3))


def _row(
    run: Run, row: range, name: str, coupled: list[int], predictor: Predictor
) -> Iterator[Block]:
    modes = row[:: -(-len(row) // _MOST_MODES)]
    found = measured(run, modes, coupled)
    if not found.intensity.max() > 0:
        raise InputError("they hold no light in this run")
    # An excited mode would outshine the thermal light of the others. At 0 K they have none.
    warm = run.thermal_energy > 0
    heights = found.intensity / found.intensity.max(1 if warm else None, keepdims=True)
    caption = f"The spectra of {name}, relative to {'the peak of each' if warm else 'the tallest'}."
    if modes.step > 1:
        caption += f" One mode in {modes.step} is shown."
    caption += " The dashed line is the empty cavity."
    marks = np.zeros((0, 3))
    if not isinstance(response := predictor.response, str):
        try:
            marks = predicted(run, response, modes[:: -(-len(modes) // _MOST_MARKED)], coupled)
        except InputError as error:
            yield omitted(f"prediction for {name}", error)

    # The range holds every mark, so that a prediction that misses is seen to miss.
    bright = 1.0 * (heights.max(0) >= _IN_RANGE)
    bright[np.searchsorted(found.frequency_cm, marks[:, 1]).clip(max=len(bright) - 1)] = 1
    shown, axes = visible(found.frequency_cm, bright), new_axes()
    cells = found.in_plane_cm, found.frequency_cm[shown], heights[:, shown].T.clip(_FAINTEST)
    image = axes.pcolormesh(*cells, shading="nearest", cmap="inferno", norm=LogNorm(_FAINTEST, 1))
    axes.figure.colorbar(image, ax=axes, label="photon spectrum (relative)")
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # those of the map, whatever follows
    axes.plot(found.in_plane_cm, found.mode_frequency_cm, "w--", linewidth=0.8)
    axes.set(xlabel=f"in-plane {FREQUENCY_LABEL}", ylabel=FREQUENCY_LABEL)
    alt = f"Map of the spectra of {name}, against their in-plane frequency"
    if len(marks):
        x, y, weight = marks.T
        axes.scatter(x, y, 4 + 22 * weight, "cyan", edgecolors="black", linewidths=0.5, zorder=3)
        alt += ", with the predicted polaritons as dots"
        caption += (
            " Dots are the polaritons of linear response, larger with the mode's weight in them; "
            f"those below {_LEAST_WEIGHT:.0%} are left out. Its limits are under Spectra."
        )
    yield Picture.of(axes, alt, caption)
