"""The command `torchcav optics`, which gives the absolute optical constants of a run's liquid."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from torchcav.analysis.optical_constants import BandStrength, band_strength
from torchcav.cli import options
from torchcav.cli.output import results_folder, sampling_of, warn, write_results
from torchcav.formats.files import write_table
from torchcav.optics.materials import Material, load_material
from torchcav.storage.liquid import optical_constants
from torchcav.storage.run import Run
from torchcav.units import FREQUENCY, WAVENUMBER


def optics(
    folder: options.RunArgument,
    bands: Annotated[
        list[str] | None,
        typer.Option("--band", metavar="LOW,HIGH", help="The limits of a band, in cm^-1."),
    ] = None,
    refractive_index: options.IndexOption = None,
    local_field: options.LocalFieldOption = None,
    measured: Annotated[
        str | None,
        typer.Option(metavar="MATERIAL", help="A name or a file of n and k to compare with."),
    ] = None,
    resolution: options.ResolutionOption = options.RESOLUTION,
    output: options.FilesOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute n, k and the band strengths of a run's liquid, in absolute units.

    Without --band, the spectrum is divided at the valleys between its peaks. n, k, the permittivity
    and the absorption coefficient are written to optics.csv, and drawn in optics.png.
    """
    from torchcav.analysis.optics_plots import plot_constants  # loads matplotlib

    limits = [options.parse_limits("--band", text) for text in bands or ()]
    width = options.parse_quantity("--resolution", resolution, FREQUENCY) / WAVENUMBER
    run = Run(folder)
    liquid = optical_constants(run, refractive_index, local_field=local_field, resolution_cm=width)
    material = None if measured is None else load_material(measured)
    found = [liquid.band(*each) for each in limits] or liquid.bands()
    compared = [_measured_band(material, band) if material else None for band in found]
    if material and liquid.refractive_index == 1:
        warn("n is compared with a measured one, but starts from 1. Give --refractive-index.")
    title = f"Optical constants, {sampling_of(run)}"
    if as_json:
        rows = [asdict(band) for band in found]
        for row, other in zip(rows, compared, strict=True):
            row["measured_frequency_cm"] = other.frequency_cm if other else None
            row["measured_plasma_frequency_cm"] = other.plasma_frequency_cm if other else None
        settings = {"refractive_index": liquid.refractive_index, "local_field": liquid.local_field}
        print(json.dumps({"bands": rows, **settings, "notes": liquid.notes}))
    else:
        print("\n".join([title, *_band_table(found, compared), *liquid.notes]))
    figure = plot_constants(liquid, material, title)
    write_results(results_folder(folder, output) / "optics", figure, _write, liquid.columns())


def _write(path: Path, columns: dict[str, np.ndarray]) -> None:
    write_table(path, list(columns), np.column_stack(list(columns.values())))


def _measured_band(material: Material, band: BandStrength) -> BandStrength | None:
    """Integrates a measured material over the limits of a band, if its table covers them."""
    low, high = material.range_cm
    if band.low_cm < low - 1 or band.high_cm > high:
        return None
    frequency = np.linspace(max(low, band.low_cm), band.high_cm, 20_000)
    if not (loss := frequency * material.index(frequency).square().imag.numpy()).any():
        return None
    return band_strength(frequency, loss[None], band.low_cm, band.high_cm, 1.0, 0.0)


def _band_table(
    bands: Sequence[BandStrength], compared: Sequence[BandStrength | None]
) -> list[str]:
    def cell(value: float, error: float | None, digits: int) -> str:
        return f"{value:.{digits}f}" + ("" if error is None else f" ± {error:.{digits}f}")

    row = "{:>14}{:>17}{:>17}{:>17}{:>26}"
    header = "limits (cm^-1)", "centre (cm^-1)", "ω_p (cm^-1)", "km/mol"
    lines = [row.format(*header, "measured centre and ω_p" * any(compared))]
    for band, other in zip(bands, compared, strict=True):
        lines.append(
            row.format(
                f"{band.low_cm:.0f} to {band.high_cm:.0f}",
                cell(band.frequency_cm, band.frequency_error_cm, 1),
                cell(band.plasma_frequency_cm, band.plasma_frequency_error_cm, 1),
                cell(band.intensity_km_per_mol, band.intensity_error_km_per_mol, 2),
                f"{other.frequency_cm:.1f}, {other.plasma_frequency_cm:.1f}" if other else "",
            )
        )
    return [line.rstrip() for line in lines]
