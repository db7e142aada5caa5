"""Figure 10: three cuts through the dispersion of the 2D cavity 5, which has 1,296 boxes."""

import panels

picture, row = panels.figure(1, 3)
for axes, letter, ly in zip(row, "abc", (1, 11, 18), strict=True):
    title = rf"({letter}) $\omega_y$ = {50 * ly} cm$^{{-1}}$"
    panels.dispersion(axes, title, "cavity5", ly, span=(2150, 2750))
panels.save(picture, "figure_10")
