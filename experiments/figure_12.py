"""Figure 12: scattering survives in a larger system only if the modes grow with the boxes."""

import panels

MOLECULES = 36 * 36

picture, row = panels.figure(1, 2)
for axes, title, name in zip(
    row, ("(a) more boxes and modes", "(b) more boxes alone"), ("1.4.4", "1.4.1"), strict=True
):
    panels.scattering(axes, "cavity1_kicked", ("tab:red", "tab:blue"), 1 / MOLECULES)
    panels.scattering(axes, f"cavity{name}_kicked", ("tab:orange", "tab:cyan"), 1 / (4 * MOLECULES))
    axes.set(ylabel=f"{panels.ENERGY} per molecule", ylim=(0, 0.1), title=title)
panels.save(picture, "figure_12")
