"""The command `torchcav raman`, which gives the Raman spectra of a stored run."""

import json
from dataclasses import asdict

from torchcav.cli import options
from torchcav.cli.output import results_folder, sampling_of, write_results
from torchcav.cli.spectrum import peak_table
from torchcav.storage.csv_files import write_raman
from torchcav.storage.raman import raman_spectra
from torchcav.storage.run import Run
from torchcav.units import FREQUENCY, WAVENUMBER


def raman(
    folder: options.RunArgument,
    resolution: options.ResolutionOption = options.RESOLUTION,
    output: options.FilesOption = None,
    as_json: options.JsonOption = False,
) -> None:
    """Compute the Raman spectra of a run, and print their peaks.

    The run needs a learned molecules.polarizability. The isotropic and the anisotropic spectrum,
    and the depolarization ratio, are written to raman.csv and drawn in raman.png.
    """
    from torchcav.analysis.plots import plot_raman  # loads matplotlib

    width = options.parse_quantity("--resolution", resolution, FREQUENCY) / WAVENUMBER
    run = Run(folder)
    spectra = raman_spectra(run, resolution_cm=width)
    sampling, found, tables = sampling_of(run), {}, []
    for name in ("isotropic", "anisotropic"):
        spectrum = getattr(spectra, name)
        found[name] = list(map(asdict, spectrum.peaks()))
        errors = list(map(asdict, spectrum.peak_errors() or ()))
        heading = f"{name.capitalize()} Raman spectrum, {sampling}"
        tables.append(f"{heading}\n{peak_table(found[name], errors)}")
    print(json.dumps(found) if as_json else "\n\n".join(tables))
    figure = plot_raman(spectra, f"Raman spectra, {sampling}")
    write_results(results_folder(folder, output) / "raman", figure, write_raman, spectra)
