"""Liquid water, outside and inside a uniform cavity at 3550 cm⁻¹."""

import panels

picture, axes = panels.figure(1, 1)
picture.set_figwidth(7)
curves = {"no cavity": ("water_bare", "xy"), "cavity": ("water", "xy")}
panels.spectra(axes, "water: the dipole in the mirror's plane", curves, (0, 4400))
panels.save(picture, "water")
