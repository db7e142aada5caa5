"""The section on where the energy goes: into which modes, baths and places."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from torchcav.analysis.photon_energy import Estimate
from torchcav.analysis.plots import ENERGY_LABEL, FREQUENCY_LABEL, draw_estimate
from torchcav.analysis.transport_plots import FIELD_LABEL, VIBRATION_LABEL, coarse, draw_space_time
from torchcav.cavity.energy import Cavity
from torchcav.parameters import Doubles
from torchcav.reporting.blocks import Block, Picture, Table, Text, new_axes, omitted
from torchcav.reporting.frames import Photons, excited, expect_frames, mode_at, photons, space_time
from torchcav.reporting.numbers import mean_with_error
from torchcav.storage.run import Run
from torchcav.units import ELECTRONVOLT, PICOSECOND, WAVENUMBER


def energy_flow(run: Run, cavity: Cavity | None) -> Iterator[Block]:
    """Yields the photon energies, the balance of work and heat, and the space-time maps."""
    expect_frames(run, 2)
    several = len(run.dipole) > 1
    errors = "Shading and ± are standard errors." if several else "One trajectory gives no errors."
    if cavity is None:
        yield omitted("photon energy", "the run has no cavity")
    else:
        yield Text(
            f"Energies are means over the trajectories, in units of ħω⊥, which is "
            f"{cavity.frequency.item() / WAVENUMBER:.6g} cm⁻¹. {errors} Where there are too many "
            "frames, modes or boxes to draw, neighbours are averaged."
        )
        found = photons(run)
        yield _totals(run, found)
        yield from _by_mode(run, found)
    if run.drives or any(heat.any() for heat in run.heat):
        yield _balance(run, cavity)
    if cavity is not None and excited(run):
        yield from _maps(run, cavity)


def _curve(axes: Axes, run: Run, samples: Doubles, label: str, style: str = "-") -> None:
    """Draws the mean of samples `[trajectory, time]`, with its standard error shaded."""
    estimate = Estimate.of(coarse(samples, 1))
    draw_estimate(axes, coarse(run.time) / PICOSECOND, estimate, label, style)


def _totals(run: Run, found: Photons) -> Picture:
    names = [f"mode {run.numbering.name(mode_at(run, found.excited_index))}"]
    names += ["all other modes"] if len(found.others) else []
    axes, last, rows = new_axes(), len(run.time) - 1, []
    for column, name in enumerate(names):
        _curve(axes, run, found.by_trajectory[..., column], name)
    axes.legend(fontsize=9)
    axes.set(xlabel="time (ps)", ylabel=ENERGY_LABEL)
    for start, stop in pairwise(sorted({quarter * last // 4 for quarter in range(5)})):
        means = found.by_trajectory[:, start : stop + 1, : len(names)].mean(1).T
        span = "{:.4g} to {:.4g}".format(*run.time[[start, stop]] / PICOSECOND)
        rows.append([span, *(mean_with_error(samples) for samples in means)])
    return Picture.of(
        axes,
        f"Curves of the photon energy of {' and of '.join(names)} against time",
        "The energy of the photons above kT. Each photon coordinate is measured from where its "
        "energy is lowest for the present dipoles, so the mean is zero in equilibrium.",
        [Table("Averages", rows, ("time (ps)", *names))],
    )


def _by_mode(run: Run, found: Photons) -> Iterator[Picture]:
    if found.cells is None:
        return
    axes, count = new_axes(), len(found.others)
    frequency = run.mode_frequency[found.others] / WAVENUMBER
    cells = coarse(run.time) / PICOSECOND, coarse(np.arange(count, dtype=float)), found.cells.T
    if count > 1:
        image = axes.pcolormesh(*cells, shading="nearest", cmap="inferno")
        axes.figure.colorbar(image, ax=axes, label=ENERGY_LABEL)
        ticks = np.unique(np.linspace(0, count - 1, 7).round().astype(int))
        axes.set_yticks(ticks, [f"{x:.0f}" for x in frequency[ticks]])
        axes.set(xlabel="time (ps)", ylabel=f"modes, by {FREQUENCY_LABEL}")
        yield Picture.of(
            axes,
            "Map of the photon energy of the other modes against time",
            "Each of the other modes, in the order of their frequencies in the empty cavity.",
        )
    axes = new_axes()
    axes.plot(frequency, found.time_average, ".", markersize=6 if count < 200 else 2)
    apart = run.mode_frequency[found.excited_index] / WAVENUMBER
    axes.axvline(apart, color="0.5", linestyle="--", linewidth=1)
    axes.set(xlabel=f"empty-cavity {FREQUENCY_LABEL}", ylabel=ENERGY_LABEL)
    yield Picture.of(
        axes,
        "Points of the mean photon energy of the other modes against their frequency",
        "The time average of each of the other modes, without its error. The dashed line marks "
        "the mode that the first picture shows separately.",
    )


def _balance(run: Run, cavity: Cavity | None) -> Picture:
    unit = ELECTRONVOLT if cavity is None else cavity.frequency.item()
    total = sum(part[:] for part in run.energies.values())
    work, heat = (x[:].cumsum(1) - x[:, :1] for x in (run.work, run.heat))
    curves = {"work of the drives": work, "heat from the baths": heat}
    curves = {name: values for name, values in curves.items() if values.any()}
    change, axes = np.subtract(total, np.asarray(total)[:, :1]), new_axes()
    for name, values in curves.items():
        _curve(axes, run, values / unit, name)
    _curve(axes, run, change / unit, "change of the total energy", "k--")
    axes.legend(fontsize=9)
    label = "eV" if cavity is None else r"$\hbar\omega_\perp$"
    axes.set(xlabel="time (ps)", ylabel=f"energy ({label})")
    curves |= {"change of the total energy": change, "unaccounted for": change - work - heat}
    rows = [(name, mean_with_error(values[:, -1] / unit)) for name, values in curves.items()]
    caption = "Work and heat since the first frame, which add up to the change of the total energy."
    caption += " Heat is negative where it leaves." * bool(heat.any())
    caption += " The kick comes before the first frame." * ("kick" in run.config)
    caption += " Energies are per bead." * (run.config["dynamics"]["beads"] > 1)
    return Picture.of(
        axes,
        "Curves of the cumulative work and heat, and of the change of the total energy",
        caption,
        [Table(f"At the end, in {'eV' if cavity is None else 'ħω⊥'}", rows)],
    )


def _maps(run: Run, cavity: Cavity) -> Iterator[Block]:
    places = cavity.box_places()
    along = [] if places is None else [x for n, x in enumerate("xy") if places[:, n].diff().any()]
    if not along:
        yield omitted("space-time maps", "the boxes have no extent in the plane")
    labels = FIELD_LABEL, VIBRATION_LABEL
    names = "the field's intensity at the boxes", "the energy that a box's molecules have gained"
    for axis in along:
        for found, label, name in zip(space_time(run, axis), labels, names, strict=True):
            draw_space_time(axes := new_axes(), found, label)
            yield Picture.of(
                axes,
                f"Map of {name}, against {axis} and time",
                f"Along {axis}: {name}. A line marks the centre wherever a single packet can be "
                "followed.",
            )
