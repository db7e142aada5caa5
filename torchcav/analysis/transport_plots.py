"""Pictures of energy over position and time. No display or global state is used."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from torchcav.analysis.flight import Track
from torchcav.analysis.transport import SpaceTime
from torchcav.parameters import Doubles

FIELD_LABEL = r"field intensity ($\hbar\omega_\perp$)"
VIBRATION_LABEL = r"energy gained by a box ($\hbar\omega_\perp$)"
MOST_CELLS = 500  # along an axis of a map


def coarse(values: Doubles, axis: int = 0, most: int = MOST_CELLS) -> Doubles:
    """Averages neighbouring values along `axis`, so that at most `most` are left.

    Skipping values instead would alias fast beats into slow ones.
    """
    size = values.shape[axis]
    starts = np.arange(0, size, -(-size // most))
    counts = np.diff(starts, append=size).reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.add.reduceat(values, starts, axis, np.float64) / counts


def plot_transport(field: SpaceTime, vibration: SpaceTime, title: str) -> Figure:
    """Plots the maps of the light and of the molecules side by side, under a plain-text title."""
    figure = Figure(figsize=(11, 4.6), dpi=130, layout="constrained")
    figure.suptitle(title, parse_math=False)
    left, right = figure.subplots(1, 2)
    draw_space_time(left, field, FIELD_LABEL)
    draw_space_time(right, vibration, VIBRATION_LABEL)
    left.set_title("light")
    right.set_title("molecules")
    return figure


def draw_space_time(axes: Axes, found: SpaceTime, label: str) -> None:
    """Draws a map over position and time, with a line wherever one packet can be followed."""
    cells = coarse(found.position_um), coarse(found.time_ps), coarse(coarse(found.values), 1)
    limits = min(0.0, cells[2].min()), max(1e-300, cells[2].max())
    image = axes.pcolormesh(*cells, shading="nearest", cmap="inferno")
    image.set_clim(*(limits if cells[2].any() else (0, 1)))
    axes.figure.colorbar(image, ax=axes, label=label)
    axes.set(xlabel="position (µm)", ylabel="time (ps)")
    track = Track(found)
    if (followed := track.followed()).any():
        centre = np.where(followed, track.packet.centre_um, np.nan)
        outline = [withStroke(linewidth=2.2, foreground="black")]
        axes.plot(centre, found.time_ps, "c", lw=1.2, path_effects=outline, label="packet's centre")
        axes.legend(loc="upper left", fontsize=9)
