"""The section with the spectra of the dipole and of a few photon modes."""

import math
from collections.abc import Iterator
from dataclasses import astuple

import numpy as np

from torchcav.analysis.plots import FREQUENCY_LABEL, visible
from torchcav.analysis.spectra import LEAST_FRAMES, RESOLUTION_CM, Spectrum
from torchcav.errors import InputError
from torchcav.reporting.blocks import Block, Picture, Table, Text, attempt, new_axes, omitted
from torchcav.reporting.frames import excited, excited_index, expect_frames, mode_at
from torchcav.reporting.numbers import with_error
from torchcav.reporting.prediction import Predictor
from torchcav.storage.liquid import measure_liquid
from torchcav.storage.run import Run
from torchcav.units import WAVENUMBER

MOST_ORDERS = 4
_MOST_PEAKS = 8
_WIDEST_CM = 1000.0  # the most that a predicted spectrum can be smoothed


def spectra(run: Run, predictor: Predictor) -> Iterator[Block]:
    """Yields the spectra of a few photon modes, with their predictions, and that of the dipole."""
    expect_frames(run, LEAST_FRAMES)
    width = max(RESOLUTION_CM, 2 * math.pi / (len(run.time) * run.time[1] * WAVENUMBER))
    errors = "Errors come from resampling the trajectories, and are rough with fewer than eight."
    yield Text(
        f"Spectra are smoothed by {width:.0f} cm⁻¹, and the widths include that. "
        + (errors if len(run.dipole) > 1 else "One trajectory gives no errors.")
        + " The run was excited, so these are not equilibrium spectra." * excited(run)
        + " At 0 K, spectra show only what was set in motion." * (not run.thermal_energy)
    )
    if isinstance(predictor.response, str):
        yield omitted("prediction", predictor.response)
    else:
        yield Text(predictor.limits(excited(run)))
    for mode in _shown_modes(run):
        name = f"photon mode {run.numbering.name(mode)}"
        yield from attempt(f"spectrum of {name}", _photon(run, mode, name, predictor, width))
    yield from attempt("spectrum of the dipole", _dipole(run))
    yield from attempt("band strengths", _strengths(run))


def _shown_modes(run: Run) -> list[tuple[int, ...]]:
    """Returns the modes whose spectra are shown: the lowest of each order, and the excited one."""
    if not len(run.mode_index):
        return []
    lowest = [run.numbering.number((1, 1, order)) for order in run.numbering.orders[:MOST_ORDERS]]
    return [mode_at(run, n) for n in sorted({*lowest, excited_index(run)})]


def _photon(
    run: Run, mode: tuple[int, ...], name: str, predictor: Predictor, width: float
) -> Iterator[Block]:
    found, predicted = run.photon_spectrum(mode), None
    if not isinstance(response := predictor.response, str):
        try:
            predicted = response.spectrum(mode, min(width, _WIDEST_CM)).detached()
        except InputError as error:
            yield omitted(f"prediction for {name}", error)
    empty = run.mode_frequency[run.numbering.number(mode)] / WAVENUMBER
    caption = f"{name.capitalize()}, which lies at {empty:.1f} cm⁻¹ in the empty cavity."
    yield _picture(name, caption, found, predicted)


def _dipole(run: Run) -> Iterator[Block]:
    caption = "The total dipole, summed over x, y and z."
    if len(run.mode_index):
        caption += " Vibrations that do not couple to the cavity appear at the bare liquid's bands."
    yield _picture("the total dipole", caption, run.dipole_spectrum(), None)


def _strengths(run: Run) -> Iterator[Block]:
    liquid, doubts = measure_liquid(run, None, None, RESOLUTION_CM)
    rows = [
        (
            f"{band.low_cm:.0f} to {band.high_cm:.0f}",
            with_error(band.frequency_cm, band.frequency_error_cm, ".1f"),
            with_error(band.plasma_frequency_cm, band.plasma_frequency_error_cm, ".1f"),
            with_error(band.intensity_km_per_mol, band.intensity_error_km_per_mol, ".2f"),
        )
        for band in liquid.bands()
    ]
    header = "limits (cm⁻¹)", "centre (cm⁻¹)", "plasma frequency (cm⁻¹)", "intensity (km/mol)"
    yield Table("Band strengths of the bare liquid", rows, header)
    yield Text(" ".join([*liquid.notes, *(f"Note that {text}" for text in doubts)]))


def _picture(name: str, caption: str, found: Spectrum, predicted: Spectrum | None) -> Picture:
    if not found.intensity.max() > 0:
        raise InputError("it does not move in this run")
    axes, frequency = new_axes(), found.frequency_cm
    for spectrum, style, label in ((found, "C0-", "this run"), (predicted, "C1--", "prediction")):
        if spectrum:
            heights = spectrum.intensity / spectrum.intensity.max()
            axes.plot(spectrum.frequency_cm, heights, style, linewidth=1.3, label=label)
    limits = frequency[visible(frequency, found.intensity)][[0, -1]].tolist()
    for peak in predicted.peaks() if predicted else ():
        limits += [peak.frequency_cm - 2 * peak.fwhm_cm, peak.frequency_cm + 2 * peak.fwhm_cm]
    axes.set(xlabel=FREQUENCY_LABEL, ylabel="intensity (relative)")
    axes.set(xlim=(min(limits), max(limits)), ylim=(0, 1.2 if predicted else 1.05))
    if predicted:
        axes.legend(loc="upper center", ncols=2, frameon=False)
    tables = [_peaks("Peaks", found), *([_peaks("Predicted", predicted)] if predicted else [])]
    places = ", ".join(row[0] for row in tables[0].rows)
    alt = f"Spectrum of {name}, with " + (f"peaks at {places} cm⁻¹" if places else "no peak")
    return Picture.of(axes, alt, caption, [table for table in tables if table.rows])


def _peaks(caption: str, spectrum: Spectrum) -> Table:
    peaks, errors = spectrum.peaks(), spectrum.peak_errors()
    rows = []
    for n in sorted(np.argsort([peak.height for peak in peaks])[-_MOST_PEAKS:]):
        spread = astuple(errors[n]) if errors else [None] * 3
        rows.append(list(map(with_error, astuple(peaks[n]), spread, (".1f", ".1f", ".2f"))))
    if len(peaks) > _MOST_PEAKS:
        caption += f": the {_MOST_PEAKS} tallest of {len(peaks)}"
    return Table(caption, rows, ("frequency (cm⁻¹)", "FWHM (cm⁻¹)", "height"))
