"""`torchcav spectrum`."""

import dataclasses
import json
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.errors import InputError
from torchcav.io.csv_files import write_dispersion, write_spectrum
from torchcav.io.run import Run
from torchcav.units import FREQUENCY, PICOSECOND, WAVENUMBER, Quantity


def spectrum(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run.")],
    mode: Annotated[
        str | None,
        typer.Option(metavar="LX[,LY]", help="The photon mode, counted from 1. [default: 1]"),
    ] = None,
    dipole: Annotated[
        bool, typer.Option("--dipole", help="The total dipole; the default with no cavity.")
    ] = False,
    resolution: Annotated[
        str, typer.Option(metavar="WIDTH", help="The full width of the smoothing, with its unit.")
    ] = f"{RESOLUTION_CM:g} cm^-1",
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write the files here instead."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the peaks as JSON.")] = False,
) -> None:
    """Print a spectrum's peaks, and write it and the dispersion as CSV files and plots."""
    from torchcav.analysis import plots  # loads matplotlib

    if dipole and mode is not None:
        raise InputError("give either --mode or --dipole")
    width = _parse_resolution(resolution)
    run = Run(folder)
    lx, ly = _parse_mode("1" if mode is None else mode)
    planar = len(run.mode_index) and run.mode_index[:, 1].max() > 1
    dispersion = None
    if dipole or (mode is None and not len(run.mode_index)):
        title, name, result = "Total dipole", "dipole", run.dipole_spectrum(width)
    else:
        result = run.photon_spectrum((lx, ly), width)
        title = f"Photon mode ({lx}, {ly})" if planar else f"Photon mode {lx}"
        name = f"mode_{lx}_{ly}" if planar else f"mode_{lx}"
        if len(set(run.mode_frequency[run.mode_index[:, 1] == ly])) > 1:
            dispersion = run.dispersion(ly, width)

    sampling = f"{len(run.dipole)} × {run.time[-1] / PICOSECOND:g} ps"
    if not run.complete:
        print(f"warning: the run is unfinished; this uses {sampling}", file=sys.stderr)
    peaks = result.peaks()
    if as_json:
        print(json.dumps({"peaks": [dataclasses.asdict(peak) for peak in peaks]}))
    else:
        print(f"{title}, {sampling}\nfrequency (cm^-1)  FWHM (cm^-1)  height")
        for peak in peaks:
            print(f"{peak.frequency_cm:17.1f}{peak.fwhm_cm:14.1f}{peak.height:8.2f}")

    output = output or (folder if folder.is_dir() else folder.parent)
    output.mkdir(parents=True, exist_ok=True)
    stems = [output / f"spectrum_{name}"]
    write_spectrum(stems[0].with_suffix(".csv"), result)
    plots.plot_spectrum(result, f"{title}, {sampling}").savefig(stems[0].with_suffix(".png"))
    if dispersion:
        stems.append(output / (f"dispersion_ly_{ly}" if planar else "dispersion"))
        heading = f"Polariton dispersion{f' at $l_y$ = {ly}' if planar else ''}, {sampling}"
        write_dispersion(stems[1].with_suffix(".csv"), dispersion)
        plots.plot_dispersion(dispersion, heading).savefig(stems[1].with_suffix(".png"))
    for stem in stems:
        print(f"Wrote {stem}.png and {stem}.csv", file=sys.stderr)


def _parse_mode(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?", text)
    if not match:
        raise InputError(f"--mode takes LX or LX,LY, such as 12 or 3,2, got {text!r}")
    return int(match[1]), int(match[2] or 1)


def _parse_resolution(text: str) -> float:
    try:
        return Quantity.parse(text, FREQUENCY) / WAVENUMBER
    except InputError as error:
        raise InputError(f"--resolution: {error}") from None
