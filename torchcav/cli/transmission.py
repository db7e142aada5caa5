"""The command `torchcav transmission`, which computes what a spectrometer sees of a filled cell."""

import json
import os
import re
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.cli import options
from torchcav.cli.output import sampling_of, warn, write_results
from torchcav.config.mirrors import read_mirrors
from torchcav.errors import InputError, errors_at
from torchcav.formats.files import write_table
from torchcav.formats.spectrum_files import Curve, read_transmittance
from torchcav.optics.materials import Material, is_name, load_material
from torchcav.optics.polaritons import FilledCell, Fit, find_peaks
from torchcav.storage.liquid import optical_constants
from torchcav.storage.run import Run
from torchcav.units import FREQUENCY, MICROMETRE, NUMBER, WAVENUMBER

_MID_INFRARED = 400.0, 7800.0  # the range of an FTIR spectrometer, in cm⁻¹
_MOST_ROWS, _LEAST_POINTS = 10**7, 16
_COLUMNS = "frequency_cm", "angle_deg", "transmission", "reflection"


def transmission(
    mirrors: Annotated[Path, typer.Argument(metavar="MIRRORS.toml", help="The cell's mirrors.")],
    liquid: Annotated[
        str,
        typer.Option(metavar="DIR|FILE", help="A run, a file of n and k, a name, or an index."),
    ],
    output: options.FolderOption,
    angles: Annotated[
        list[float] | None,
        typer.Option("--angle", metavar="DEG", help="An angle of incidence in air. [default: 0]"),
    ] = None,
    polarization: Annotated[str, typer.Option(metavar="s|p", help="Of the light.")] = "s",
    measured: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your spectrum at the first angle: CSV or JCAMP-DX."),
    ] = None,
    measured_units: Annotated[
        str | None, typer.Option(metavar="X,Y", help='Its units, as in "cm^-1,%T", if it has none.')
    ] = None,
    fit_distance: Annotated[
        bool, typer.Option("--fit-distance", help="Fit the mirror distance to that spectrum.")
    ] = False,
    band: Annotated[
        str | None, typer.Option(metavar="LOW,HIGH", help="The band whose splitting is wanted.")
    ] = None,
    span: Annotated[
        str | None, typer.Option("--range", metavar="LOW,HIGH", help="The frequencies, in cm^-1.")
    ] = None,
    step: Annotated[
        str, typer.Option(metavar="WIDTH", help="The step between frequencies, with its unit.")
    ] = "1 cm^-1",
    refractive_index: options.IndexOption = None,
    local_field: options.LocalFieldOption = None,
    resolution: Annotated[
        str | None, typer.Option(metavar="WIDTH", help="The smoothing of a run's spectrum.")
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the transmission of a liquid between real mirrors, and its Rabi splitting.

    The spectra are written to transmission.csv. transmission.png shows them, with your measured
    spectrum and with the map against the angle.
    """
    from torchcav.analysis.optics_plots import plot_transmission  # loads matplotlib

    if measured is None and (fit_distance or measured_units is not None):
        raise InputError("--fit-distance and --measured-units need --measured")
    angles = list(dict.fromkeys(angles or [0.0]))
    limits = None if band is None else options.parse_limits("--band", band)
    asked = None if span is None else options.parse_limits("--range", span)
    spacing = options.parse_quantity("--step", step, FREQUENCY) / WAVENUMBER
    table = read_mirrors(mirrors)
    spectrum = None if measured is None else read_transmittance(measured, measured_units)
    with errors_at("--liquid"):
        material, versions = _liquid(liquid, refractive_index, local_field, resolution)
    with errors_at(str(mirrors)):
        stack = table.build()
    low, high = asked or stack.range_cm(*_MID_INFRARED, material)
    cell = FilledCell(stack, material, _grid(low, high, spacing, len(angles)), polarization.lower())
    spectrum, fit = spectrum and _within(spectrum, low, high), None
    if spectrum and fit_distance:
        fit = cell.fit(*spectrum, angles[0])
        stack.distance.fill_(fit.distance)
        _doubt_fit(fit)

    centre = cell.band_cm(limits)
    if limits and centre is None:
        raise InputError(f"--band: the liquid does not absorb from {limits[0]:g} to {limits[1]:g}")
    curves = [cell.spectra(angle) for angle in angles]
    transmitted = {angle: each[0] for angle, each in zip(angles, curves, strict=True)}
    summary = _summary(cell, centre, transmitted, fit, versions)
    print(json.dumps(summary) if as_json else _report(summary))
    frequency = cell.frequency_cm
    rows = [
        np.column_stack((frequency, np.full_like(frequency, angle), *each))
        for angle, each in zip(angles, curves, strict=True)
    ]
    title = f"{summary['distance_um']:.5g} µm of {material.name}, {cell.polarization}-polarized"
    figure = plot_transmission(cell, angles, centre, spectrum, title)
    write_results(output / "transmission", figure, write_table, _COLUMNS, np.vstack(rows), 10)


def _liquid(
    source: str, index: float | None, local_field: bool | None, resolution: str | None
) -> tuple[Material, list[Material]]:
    """Returns the liquid, and for a run the versions of it that give statistical errors."""
    path = Path(source).expanduser()
    holds_run = os.path.isfile(path / "run.h5") or path.suffix == ".h5"  # noqa: PTH113
    if holds_run or (os.path.isdir(path) and not is_name(source)):  # noqa: PTH112
        run, width = Run(path), RESOLUTION_CM
        if resolution is not None:
            width = options.parse_quantity("--resolution", resolution, FREQUENCY) / WAVENUMBER
        found = optical_constants(run, index, local_field=local_field, resolution_cm=width)
        if index is None and found.refractive_index == 1:
            warn(
                "the run's config gives the liquid no refractive index, so 1 is taken. For a real "
                "liquid, give --refractive-index."
            )
        name = f"the run {run.folder.name} ({sampling_of(run)})"
        return found.material(name), found.jackknife()
    if not (index is None and local_field is None and resolution is None):
        raise InputError(
            "--refractive-index, --local-field and --resolution are for a run. A material's n and "
            "k are used as they are."
        )
    return load_material(float(source) if re.fullmatch(NUMBER, source) else source), []


def _grid(low: float, high: float, step: float, angles: int) -> np.ndarray:
    """Returns the multiples of `step` in a range."""
    if not (step > 0 and _LEAST_POINTS <= (high - low) / step <= _MOST_ROWS / angles):
        raise InputError(
            f"--step must divide the range from {low:g} to {high:g} cm^-1 into {_LEAST_POINTS} to "
            f"{_MOST_ROWS // angles:,} points"
        )
    step = float(f"{step:.12g}")
    return step * np.arange(max(1, np.ceil(low / step)), np.floor(high / step) + 1)


def _within(spectrum: Curve, low: float, high: float) -> Curve:
    frequency, values = spectrum
    inside = (frequency >= low) & (frequency <= high)
    if inside.sum() < min(_LEAST_POINTS, len(frequency)):
        raise InputError(
            f"the measured spectrum runs from {frequency[0]:.6g} to {frequency[-1]:.6g} cm^-1, but "
            f"the cell is computed from {low:.6g} to {high:.6g} cm^-1. Check its units, or --range."
        )
    return frequency[inside], values[inside]


def _doubt_fit(fit: Fit) -> None:
    if fit.rival:
        warn(f"a distance of {fit.rival / MICROMETRE:.5g} um fits nearly as well")
    if fit.explained < 0.8:
        warn(f"the fit explains only {fit.explained:.0%} of the measured spectrum's variance")
    if not 0.2 < fit.scale < 5:
        warn(
            f"the measured transmittance is {fit.scale:.3g} times the computed one. Check the "
            "layers, and whether the file is in percent."
        )


def _summary(
    cell: FilledCell,
    band: float | None,
    curves: dict[float, np.ndarray],
    fit: Fit | None,
    versions: list[Material],
) -> dict[str, Any]:
    """Returns what --json prints. The Rabi splitting is that at the first angle."""
    rows, narrowest = [], np.inf
    for angle, curve in curves.items():
        peaks = find_peaks(cell.frequency_cm, curve)
        narrowest = min([narrowest, *(peak.fwhm_cm for peak in peaks)])
        pair = cell.polaritons(peaks, band) if band else None
        row: dict[str, Any] = {"angle_deg": angle, "peaks": [peak._asdict() for peak in peaks]}
        row["lower_cm"], row["upper_cm"] = (x.frequency_cm for x in pair) if pair else (None, None)
        rows.append(row | {"separation_cm": pair and row["upper_cm"] - row["lower_cm"]})
    if narrowest < 3 * (cell.frequency_cm[1] - cell.frequency_cm[0]):
        warn("a peak is narrower than three steps, so its height and width are off. Lower --step.")
    rabi, error, first = None, None, next(iter(curves))
    if band and (rabi := cell.rabi_splitting(band, first)):
        error = cell.splitting_error(versions, band, first)
    if error == np.inf:
        error = None
        warn("parts of the run show no splitting, so this one may be noise. Run more trajectories.")
    if rabi and rabi.size_cm < (rabi.lower.fwhm_cm + rabi.upper.fwhm_cm) / 2:
        warn("the splitting is less than the width of its peaks, so the coupling is not strong")
    return {
        "distance_um": cell.mirrors.distance.item() / MICROMETRE,
        "polarization": cell.polarization,
        "band_cm": band,
        "rabi_splitting_cm": rabi and rabi.size_cm,
        "rabi_splitting_error_cm": error,
        "resonant_distance_um": rabi and rabi.distance / MICROMETRE,
        "angles": rows,
        "fit": fit and {"scale": fit.scale, "explained": fit.explained},
    }


def _report(summary: dict[str, Any]) -> str:
    lines, band = [], summary["band_cm"]
    if fit := summary["fit"]:
        lines.append(
            f"Fitted distance: {summary['distance_um']:.5g} um, at "
            f"{summary['angles'][0]['angle_deg']:g} degrees. Times {fit['scale']:.3g}, the "
            f"computed spectrum explains {fit['explained']:.1%} of the measured one's variance."
        )
    for row in summary["angles"]:
        lines += [
            f"At {row['angle_deg']:g} degrees",
            "frequency (cm^-1)  FWHM (cm^-1)  transmittance",
        ]
        form = "{frequency_cm:17.1f}{fwhm_cm:14.1f}{transmission:15.3g}"
        lines += [form.format(**peak) for peak in row["peaks"]]
        if row["separation_cm"]:
            pair = "{lower_cm:.1f} and {upper_cm:.1f} cm^-1, {separation_cm:.1f} apart"
            lines.append(f"The peaks on the two sides of the band are at {pair.format(**row)}.")
    if size := summary["rabi_splitting_cm"]:
        error = summary["rabi_splitting_error_cm"]
        shown = f"{size:.1f}" + ("" if error is None else f" ± {error:.1f}")
        lines.append(
            f"Rabi splitting of the band at {band:.0f} cm^-1: {shown} cm^-1, "
            f"at a distance of {summary['resonant_distance_um']:.5g} um."
        )
    elif band:
        lines.append(
            f"The band at {band:.0f} cm^-1 splits no resonance of this cell. It is too weak, or it "
            "absorbs whole orders, in which case a thinner cell shows its splitting."
        )
    else:
        lines.append("The liquid has no band here, so there is no Rabi splitting.")
    return "\n".join(lines)
