"""The command `torchcav energy`, which analyses the photon energy of a stored run."""

import json
from itertools import pairwise
from typing import Annotated, Any

import typer

from torchcav.analysis.photon_energy import PhotonEnergy
from torchcav.cli import options
from torchcav.cli.output import results_folder, sampling_of, write_results
from torchcav.storage.csv_files import write_photon_energy
from torchcav.storage.run import Run


def energy(
    folder: options.RunArgument,
    mode: options.ModeOption = None,
    windows: Annotated[
        list[str] | None,
        typer.Option("--window", metavar="FROM,TO", help='Times to average, as in "1 ps,3 ps".'),
    ] = None,
    output: options.FilesOption = None,
    as_json: options.JsonOption = False,
    bare: options.BareOption = False,
) -> None:
    """Show how energy flows among the photon modes of a run.

    This prints the mean energy of one mode and of all the others in each --window, or else in each
    quarter of the run. That mode is --mode, or else the excited mode, or else mode 1. The energies
    over time are written as a CSV file and a plot.
    """
    from torchcav.analysis import plots  # loads matplotlib

    spans = list(map(options.parse_window, windows or ()))
    run = Run(folder)
    result = run.photon_energy(None if mode is None else options.parse_mode(mode), bare=bare)
    last = len(result.time_ps) - 1
    quarters = result.time_ps[sorted({quarter * last // 4 for quarter in range(5)})].tolist()
    rows = [_averages(result, *span) for span in spans or pairwise(quarters)]
    index = run.mode_index[result.excited_index].tolist()
    name = f"mode {run.numbering.name(index)}"
    sampling, what = sampling_of(run), "Bare photon energy" if bare else "Photon energy"
    if as_json:
        about = {"mode": index, "bare": bare, "trajectories": len(run.dipole)}
        print(json.dumps(about | {"windows": rows}))
    else:
        print(f"{what} above kT in units of ħω_⊥, {sampling}")
        print(f"{'time (ps)':>16}{name:>20}{'other modes':>20}")
        for row in rows:
            span = "{:.4g} to {:.4g}".format(*row["window_ps"])
            print(f"{span:>16}{_shown(row, 'excited'):>20}{_shown(row, 'others'):>20}")

    stem = results_folder(folder, output) / ("photon_energy" + "_bare" * bare)
    figure = plots.plot_photon_energy(result, name, f"{what}, {sampling}")
    write_results(stem, figure, write_photon_energy, result, run.mode_index)


def _averages(result: PhotonEnergy, start: float, stop: float) -> dict[str, Any]:
    row: dict[str, Any] = {"window_ps": [round(start, 9), round(stop, 9)]}
    for name, (mean, error) in zip(("excited", "others"), result.window(start, stop), strict=True):
        row |= {name: float(mean), f"{name}_error": None if error is None else float(error)}
    return row


def _shown(row: dict[str, Any], name: str) -> str:
    error = row[f"{name}_error"]
    return f"{row[name]:.2f}" + ("" if error is None else f" ± {error:.2f}")
