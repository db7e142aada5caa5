"""The command `torchcav check`, which predicts a run before it is started."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from torchcav.cli import options
from torchcav.cli.output import say, warn
from torchcav.cli.spectrum import peak_table
from torchcav.dynamics.backend import Choice
from torchcav.errors import InputError
from torchcav.formats.files import write_picture
from torchcav.runs import check as checking


def check(
    config: options.ConfigArgument,
    changes: options.SetOption = None,
    factors: options.EnlargeOption = None,
    mode: options.ModeOption = None,
    harmonic: Annotated[
        bool, typer.Option("--harmonic", help="Use harmonic bands: faster, but less accurate.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Plot the predicted polaritons.")
    ] = None,
    as_json: options.JsonOption = False,
) -> None:
    """Predict a run's polaritons and cost before you start it.

    This also checks the symmetry of the grid of boxes. The bands of the liquid are measured in a
    short run, unless --harmonic is given. The peaks are those of photon mode 1, unless --mode names
    another. --plot draws the spectrum and the dispersion.
    """
    if plot and plot.suffix.casefold() not in (".png", ".pdf", ".svg"):
        raise InputError(f"--plot takes a file that ends in .png, .pdf or .svg, got '{plot}'")
    index = None if mode is None else options.parse_mode(mode)
    source, overrides = options.parse_config(config, changes, factors)
    result = checking.check(source, overrides, mode=index, thermal=not harmonic)
    print(json.dumps(result.summary) if as_json else _report(result.summary, mode or "1"))
    for problem in result.summary["warnings"]:
        warn(problem)
    if plot:
        from torchcav.analysis import plots  # loads matplotlib

        if result.response is None:
            why = "they cannot be predicted with a socket" if result.summary["cavity"] else None
            raise InputError(f"--plot draws polaritons, but {why or 'this config has no cavity'}")
        plot.parent.mkdir(parents=True, exist_ok=True)
        write_picture(plot, plots.plot_response(result.response, index or 1, config))
        say(f"Wrote {plot}")


def _report(summary: dict[str, Any], mode: str) -> str:
    size, cost = summary["size"], summary["cost"]
    lines = ["Size: " + ", ".join(f"{name} {count:,}" for name, count in size.items())]
    if (liquid := summary["liquid"])["density_error_g_per_cm3"] is not None:
        density = "{density_g_per_cm3:.4f} ± {density_error_g_per_cm3:.4f}".format(**liquid)
        lines.append(f"Density at molecules.pressure: {density} g/cm^3")
    for axis in "xy":
        if error := summary["symmetry_error"].get(axis):
            lines.append(
                f"Symmetry error along {axis}: mean |Err(k)| {error['mean_abs']:.2f}, "
                f"not zero for {error['nonzero_fraction']:.0%} of the modes"
            )
    is_predicted = cost["seconds"] is not None  # It is not with the clients of a socket.
    lines += _band_table(summary["bands"]) if is_predicted else []
    time = f"{_duration(cost['seconds'])} on {cost['device']}, " if is_predicted else ""
    if cavity := summary["cavity"]:
        lifetime = f", lifetime {cavity['lifetime_fs']:.4g} fs" if cavity["lifetime_fs"] else ""
        lines += [
            "",
            f"Cavity: frequency {cavity['frequency_cm']:.1f} cm^-1{lifetime}, coupling "
            f"{cavity['coupling_au']:.4g} au.",
            f"The coupling is {cavity['times_physical']:.3g} times the physical one, for a liquid "
            f"of refractive index {cavity['refractive_index']:g} that fills the cavity.",
        ]
    if summary["peaks"]:
        lines += ["", f"Predicted for photon mode {mode}", peak_table(summary["peaks"])]
    lines += [
        "",
        f"Backend: {Choice(**summary['backend'])}.",
        f"Expect about {time}"
        f"{_bytes(cost['memory_bytes'])} of memory and {_bytes(cost['disk_bytes'])} of disk.",
    ]
    if on_device := cost["device_memory_bytes"]:
        lines.append(
            f"On a GPU, its tensors take about {_bytes(on_device)} of the device's memory."
        )
    return "\n".join(lines)


def _band_table(bands: list[dict[str, Any]]) -> list[str]:
    if not bands or bands[0]["height"] is None:
        places = ", ".join(f"{band['frequency_cm']:.0f}" for band in bands)
        strengths = ", ".join(f"{band['intensity_km_per_mol']:.3g}" for band in bands)
        lines = [f"Harmonic bands of the bare liquid, in cm^-1: {places or 'none'}"]
        return lines + [f"Their strengths, in km/mol: {strengths}"] * bool(bands)
    row = "{frequency_cm:9.0f}{fwhm_cm:8.0f}{height:8.2f}{thermal_shift_cm:+15.0f}"
    row += "{resonant_cavity_cm:27.0f}{intensity_km_per_mol:9.1f}"
    return [
        "",
        "Bands of the bare liquid in cm^-1, as a run with this time step shows them",
        "frequency    FWHM  height  thermal shift  resonant cavity.frequency   km/mol",
        *(row.format(**band) for band in bands),
    ]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def _bytes(count: int) -> str:
    return f"{count / 2**30:.1f} GiB" if count >= 2**29 else f"{max(count / 2**20, 1):.0f} MiB"
