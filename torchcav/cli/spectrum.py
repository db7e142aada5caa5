"""`torchcav spectrum`."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from itertools import zip_longest
from typing import Annotated

import typer

from torchcav.analysis.spectra import RESOLUTION_CM
from torchcav.cli.options import FilesOption, RunArgument, parse_mode, parse_quantity
from torchcav.cli.stored import announce, files_for, sampling_of
from torchcav.errors import InputError
from torchcav.formats.files import write_picture
from torchcav.storage.csv_files import write_dispersion, write_spectrum
from torchcav.storage.run import Run
from torchcav.units import FREQUENCY, WAVENUMBER


def spectrum(
    folder: RunArgument,
    mode: Annotated[
        str | None,
        typer.Option(
            metavar="LX[,LY[,ORDER]]", help="The photon mode, counted from 1. [default: 1]"
        ),
    ] = None,
    dipole: Annotated[
        bool, typer.Option("--dipole", help="The total dipole; the default with no cavity.")
    ] = False,
    axes: Annotated[
        str | None,
        typer.Option("--axes", metavar="AXES", help="With --dipole, as in xy. [default: xyz]"),
    ] = None,
    resolution: Annotated[
        str, typer.Option(metavar="WIDTH", help="The full width of the smoothing, with its unit.")
    ] = f"{RESOLUTION_CM:g} cm^-1",
    output: FilesOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the peaks as JSON.")] = False,
) -> None:
    """Print a spectrum's peaks, and write it and the dispersion as CSV files and plots."""
    from torchcav.analysis import plots  # loads matplotlib

    if dipole and mode is not None:
        raise InputError("give either --mode or --dipole")
    if axes is not None and not dipole:
        raise InputError("--axes needs --dipole")
    width = parse_quantity("--resolution", resolution, FREQUENCY) / WAVENUMBER
    run = Run(folder)
    index = parse_mode("1" if mode is None else mode)
    dispersion = None
    if dipole or (mode is None and not len(run.mode_index)):
        result = run.dipole_spectrum("xyz" if axes is None else axes, resolution_cm=width)
        title = f"Total dipole in {axes}" if axes else "Total dipole"
        name = f"dipole_{axes}" if axes else "dipole"
    else:
        result, short = run.photon_spectrum(index, width), run.numbering.short(index)
        title, name = (
            f"Photon mode {run.numbering.name(index)}",
            "_".join(map(str, ("mode", *short))),
        )
        if len(set(run.in_plane_frequency[run.numbering.row(index), 0])) > 1:
            dispersion = run.dispersion(*short[1:], resolution_cm=width)

    sampling = sampling_of(run)
    peaks = list(map(asdict, result.peaks()))
    if as_json:
        print(json.dumps({"peaks": peaks}))
    else:
        errors = list(map(asdict, result.peak_errors() or ()))
        print(f"{title}, {sampling}\n{peak_table(peaks, errors)}")

    table, picture = files_for(f"spectrum_{name}", folder, output)
    write_spectrum(table, result)
    write_picture(picture, plots.plot_spectrum(result, f"{title}, {sampling}"))
    announce(table, picture)
    if dispersion:
        row = list(zip(("ly", "order"), short[1:], strict=False))
        suffix, label = ("".join(form.format(*x) for x in row) for form in ("_{}_{}", ", {} = {}"))
        table, picture = files_for(f"dispersion{suffix}", folder, output)
        heading = f"Polariton dispersion{label.replace('ly', '$l_y$')}, {sampling}"
        write_dispersion(table, dispersion)
        write_picture(picture, plots.plot_dispersion(dispersion, heading))
        announce(table, picture)


def peak_table(peaks: Sequence[dict[str, float]], errors: Sequence[dict[str, float]] = ()) -> str:
    lines = [f"{'frequency (cm^-1)':>17}{'FWHM (cm^-1)':>16}{'height':>16}"]
    for peak, error in zip_longest(peaks, errors):
        cells = (
            f"{peak[key]:.{digits}f}" + (f" ± {error[key]:.{digits}f}" if error else "")
            for key, digits in (("frequency_cm", 1), ("fwhm_cm", 1), ("height", 2))
        )
        lines.append("{:>17}{:>16}{:>16}".format(*cells))
    return "\n".join(lines)
