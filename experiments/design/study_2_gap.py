"""Moves the boxes of cavity 1 so that the upper polariton has a gap at 625 cm⁻¹ in the plane."""

import numpy as np
import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import studies
import torchcav as tc

MODES = 12, 13  # at 600 and 650 cm⁻¹ in the plane
HALF_GAP_CM = 15

sim = tc.load("cavity1")
even = tc.linear_response(sim)
centre = np.mean([even.spectrum(mode).peak_position(2330, 2800).item() for mode in MODES])
gap = centre - HALF_GAP_CM, centre + HALF_GAP_CM


def photons_in_gap(response):
    """The photon weight in the gap. Wide smoothing gives lines outside it a gradient too."""
    return torch.stack(
        [response.spectrum(mode, 20).band_intensity(*gap) for mode in range(6, 21)]
    ).sum()


along_x = tc.Free("cavity.positions", 0, 1, index=(slice(None), 0))
result = tc.optimize(
    tc.Estimator(sim, [along_x], photons_in_gap, "linear-response"),
    40,
    lambda variables: torch.optim.Adam(variables, 0.002),
    output=studies.FOLDER / "gap",
    mode=MODES[0],
    resume=True,
)
print(
    f"Predicted photon weight in the gap: from {result.before.mean:.3g} to {result.after.mean:.3g}"
)

picture, found = Figure(figsize=(10, 3.8), dpi=100, layout="constrained"), []
layouts = {"even": {}, "designed": {"cavity.x.positions": result.values.numpy().round(6)}}
for axes, (name, changes) in zip(picture.subplots(1, 2), layouts.items(), strict=True):
    run = studies.confirm("cavity1", f"gap_{name}", 8, changes)
    spectra = [run.photon_spectrum(mode) for mode in range(1, 37)]
    frequency, total = spectra[0].frequency_cm, sum(each.by_trajectory for each in spectra)
    # A line of weight 1 has the area π kT.
    inside = total[:, (frequency >= gap[0]) & (frequency < gap[1])].sum(1) * frequency[1]
    weights = inside * tc.units.WAVENUMBER / (np.pi * 300 * tc.units.KELVIN)
    found.append((weights.mean(), weights.std(ddof=1) / len(weights) ** 0.5))

    shown = (frequency > 2200) & (frequency < 2700)
    heights = np.array([each.intensity[shown] for each in spectra[:25]]).T
    scale = {"cmap": "inferno", "norm": LogNorm(1e-3, 1, clip=True)}
    axes.pcolormesh(50 * np.arange(1, 26), frequency[shown], heights / heights.max(), **scale)
    axes.hlines(gap, 25, 1275, "c", "dashed", linewidth=0.8)
    axes.set(
        xlabel="in-plane frequency (cm$^{-1}$)",
        ylabel="frequency (cm$^{-1}$)",
        title=f"{name} boxes",
    )
picture.savefig(studies.FOLDER / "gap.png")
what = f"Photon weight from {gap[0]:.0f} to {gap[1]:.0f} cm^-1, in all modes"
raise SystemExit(int(not studies.beats(what, *found) < -3))
