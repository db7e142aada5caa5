"""`torchcav energy`."""

import json
from itertools import pairwise
from typing import Annotated, Any

import typer

from torchcav.analysis.photon_energy import PhotonEnergy
from torchcav.cli.options import BareOption, FilesOption, RunArgument, parse_mode
from torchcav.cli.stored import announce, files_for, parse_window, sampling_of
from torchcav.formats.files import write_picture
from torchcav.storage.csv_files import write_photon_energy
from torchcav.storage.run import Run


def energy(
    folder: RunArgument,
    mode: Annotated[
        str | None,
        typer.Option(
            metavar="LX[,LY[,ORDER]]",
            help="The mode to set apart. [default: the excited one, or 1]",
        ),
    ] = None,
    windows: Annotated[
        list[str] | None,
        typer.Option(
            "--window",
            metavar="FROM,TO",
            help='Average over these times, as in "1 ps,3 ps". [default: each quarter]',
        ),
    ] = None,
    output: FilesOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the averages as JSON.")] = False,
    bare: BareOption = False,
) -> None:
    """Print how the photon energy flows, and write it by mode as a CSV file and a plot."""
    from torchcav.analysis import plots  # loads matplotlib

    spans = list(map(parse_window, windows or ()))
    run = Run(folder)
    result = run.photon_energy(None if mode is None else parse_mode(mode), bare=bare)
    last = len(result.time_ps) - 1
    marks = result.time_ps[sorted({quarter * last // 4 for quarter in range(5)})].tolist()
    rows = [_averages(result, *span) for span in spans or pairwise(marks)]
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

    table, picture = files_for("photon_energy" + "_bare" * bare, folder, output)
    write_photon_energy(table, result, run.mode_index)
    write_picture(picture, plots.plot_photon_energy(result, name, f"{what}, {sampling}"))
    announce(table, picture)


def _averages(result: PhotonEnergy, start: float, stop: float) -> dict[str, Any]:
    row: dict[str, Any] = {"window_ps": [round(start, 9), round(stop, 9)]}
    for name, (mean, error) in zip(("excited", "others"), result.window(start, stop), strict=True):
        row |= {name: float(mean), f"{name}_error": None if error is None else float(error)}
    return row


def _shown(row: dict[str, Any], name: str) -> str:
    error = row[f"{name}_error"]
    return f"{row[name]:.2f}" + ("" if error is None else f" ± {error:.2f}")
