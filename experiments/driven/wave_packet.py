"""Launches weak wave packets on the upper polariton of liquid CO2, at three wave vectors.

Their velocities are set against the group velocity of linear response.
"""

import numpy as np

import liquid
import torchcav as tc
from torchcav.units import MICROMETRE, PICOSECOND, SPEED_OF_LIGHT

PRESET, SPACING_CM, INDEX = "cavity1.4.4", 12.5, 1.2  # a mirror of 333 µm
MODES, WINDOW_PS, TOLERANCE = (48, 64, 80), (0.9, 1.9), 0.05
CAVITY = {"cavity.refractive_index": INDEX, "cavity.edges": {"width": "70 um", "lifetime": "30 fs"}}

response = tc.linear_response(tc.load(PRESET, CAVITY))
picture, panels = liquid.figure(len(MODES), 2)
errors = []
for mode, column in zip(MODES, panels.T, strict=True):
    below, frequency, above = (liquid.upper_polariton(response, mode + n) for n in (-1, 0, 1))
    group = (above - below) / (2 * SPACING_CM) * SPEED_OF_LIGHT / INDEX * PICOSECOND / MICROMETRE
    in_plane = mode * SPACING_CM
    pump = {"on": "spot", "force": 1.5e-4, "centre": "120 um", "width": "18 um"}
    pump |= {"in_plane_frequency": f"{in_plane} cm^-1", "frequency": f"{frequency:.0f} cm^-1"}
    pump |= {"peak": "400 fs", "fwhm": "200 fs"}
    changes = CAVITY | liquid.sampling(4, "4 ps", 144) | {"drives.pump": pump}
    run = tc.run(PRESET, liquid.FOLDER / f"packet_{mode}", changes, resume=True)

    field = run.field_intensity(coherent=True)
    packet = field.packet()
    velocity = packet.velocity(*WINDOW_PS)
    errors.append(velocity / group - 1)
    work = run.work[:].sum(1).mean() / (frequency * tc.units.WAVENUMBER)
    print(
        f"{in_plane:g} cm^-1 in the plane, at {frequency:.0f} cm^-1, {work:.0f} quanta: "
        f"{velocity:.1f} µm/ps against {group:.1f} ({errors[-1]:+.1%})"
    )

    maps = {"field intensity": field, "energy gained by the molecules": run.vibrational_energy()}
    for axes, (label, found) in zip(column, maps.items(), strict=True):
        image = axes.pcolormesh(
            found.position_um, found.time_ps, found.values, cmap="inferno", vmin=0
        )
        picture.colorbar(image, label=rf"{label} ($\hbar\omega_\perp$)")
        axes.set(xlabel="x (µm)", ylabel="time (ps)")
    times, start = np.array(WINDOW_PS), np.interp(WINDOW_PS[0], packet.time_ps, packet.centre_um)
    column[0].plot(start + group * (times - times[0]), times, "c--", label="group velocity")
    column[0].legend(labelcolor="white", frameon=False, loc="upper left")
    column[0].set_title(f"{in_plane:g} cm$^{{-1}}$ in the plane: {velocity:.0f} µm/ps")
liquid.save(picture, "wave_packet")
raise SystemExit(int(max(map(abs, errors)) > TOLERANCE))
