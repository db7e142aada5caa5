"""Figure 11: the dispersion of cavity 1 with X times the boxes and Y times the modes."""

import panels

SIZES = "4.4", "16.16", "64.64", "4.1", "4.6", "4.8"

picture, grid = panels.figure(2, 3)
for axes, letter, size in zip(grid.flat, "abcdef", SIZES, strict=True):
    panels.dispersion(axes, f"({letter}) cavity1.{size}", f"cavity1.{size}")
panels.save(picture, "figure_11")
