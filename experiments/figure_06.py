"""Figure 6: after a kick of mode 12, energy scatters into its neighbours."""

from matplotlib import colormaps

import panels
import systems

picture, (totals, below, above) = panels.figure(1, 3)
panels.scattering(totals, "cavity1_kicked", ("tab:red", "tab:blue"))
totals.set(ylabel=panels.ENERGY, title="(a) totals")

energy = systems.run("cavity1_kicked").photon_energy(bare=True)
kicked, modes = energy.excited_index, len(energy.mode_frequency_cm)
for axes, title, far_to_near in (
    (below, "(b) each lower mode", range(kicked)),
    (above, "(c) each higher mode", range(modes - 1, kicked, -1)),
):
    for mode in far_to_near:
        colour = colormaps["inferno"](0.9 * 0.8 ** (abs(mode - kicked) - 1))
        axes.plot(energy.time_ps, energy.modes.mean[:, mode], color=colour, linewidth=0.6)
    axes.set(xlabel="time (ps)", xlim=(0, energy.time_ps[-1]), title=f"{title}; yellow is nearest")
above.sharey(below)
below.autoscale(axis="y")
panels.save(picture, "figure_06")
