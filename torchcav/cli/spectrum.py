"""The command `torchcav spectrum`, which analyses the spectra of a stored run."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Annotated

import typer

from torchcav.cli import options
from torchcav.cli.output import results_folder, sampling_of, write_results
from torchcav.errors import InputError
from torchcav.storage.csv_files import write_dispersion, write_spectrum
from torchcav.storage.run import Run
from torchcav.units import FREQUENCY, WAVENUMBER


def spectrum(
    folder: options.RunArgument,
    mode: options.ModeOption = None,
    dipole: Annotated[bool, typer.Option("--dipole", help="Analyse the total dipole.")] = False,
    axes: Annotated[
        str | None, typer.Option("--axes", metavar="AXES", help="The dipole's axes. [default: xyz]")
    ] = None,
    resolution: options.ResolutionOption = options.RESOLUTION,
    output: options.FilesOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the spectrum of a run, and print its peaks.

    By default it is the spectrum of photon mode 1, or that of the total dipole if the run has no
    cavity. The spectrum and the polariton dispersion are written as CSV files and plots.
    """
    from torchcav.analysis import plots  # loads matplotlib

    if dipole and mode is not None:
        raise InputError("give either --mode or --dipole")
    if axes is not None and not dipole:
        raise InputError("--axes needs --dipole")
    width = options.parse_quantity("--resolution", resolution, FREQUENCY) / WAVENUMBER
    run = Run(folder)
    index = options.parse_mode("1" if mode is None else mode)
    dispersion = None
    if dipole or (mode is None and not len(run.mode_index)):
        result = run.dipole_spectrum("xyz" if axes is None else axes, resolution_cm=width)
        title = f"Total dipole in {axes}" if axes else "Total dipole"
        name = f"dipole_{axes}" if axes else "dipole"
    else:
        result, short = run.photon_spectrum(index, width), run.numbering.short(index)
        title = f"Photon mode {run.numbering.name(index)}"
        name = "_".join(map(str, ("mode", *short)))
        if len(set(run.in_plane_frequency[run.numbering.row(index), 0])) > 1:
            dispersion = run.dispersion(*short[1:], resolution_cm=width)

    sampling = sampling_of(run)
    peaks = list(map(asdict, result.peaks()))
    if as_json:
        print(json.dumps({"peaks": peaks}))
    else:
        errors = list(map(asdict, result.peak_errors() or ()))
        print(f"{title}, {sampling}\n{peak_table(peaks, errors)}")

    output = results_folder(folder, output)
    figure = plots.plot_spectrum(result, f"{title}, {sampling}")
    write_results(output / f"spectrum_{name}", figure, write_spectrum, result)
    if dispersion:
        row = list(zip(("ly", "order"), short[1:], strict=False))
        suffix, label = ("".join(form.format(*x) for x in row) for form in ("_{}_{}", ", {} = {}"))
        heading = f"Polariton dispersion{label.replace('ly', '$l_y$')}, {sampling}"
        figure = plots.plot_dispersion(dispersion, heading)
        write_results(output / f"dispersion{suffix}", figure, write_dispersion, dispersion)


def peak_table(peaks: Sequence[dict[str, float]], errors: Sequence[dict[str, float]] = ()) -> str:
    """Tabulates the frequency, width and height of peaks, with their errors if any are given."""
    lines = [f"{'frequency (cm^-1)':>17}{'FWHM (cm^-1)':>16}{'height':>16}"]
    for peak, error in zip_longest(peaks, errors):
        cells = (
            f"{peak[key]:.{digits}f}" + (f" ± {error[key]:.{digits}f}" if error else "")
            for key, digits in (("frequency_cm", 1), ("fwhm_cm", 1), ("height", 2))
        )
        lines.append("{:>17}{:>16}{:>16}".format(*cells))
    return "\n".join(lines)
