"""Figure 13: cavity 1 with a photon lifetime of 300 fs."""

import panels

picture, (left, right) = panels.figure(1, 2)
curves = {"no cavity": ("bare", "xyz"), "lossless": ("cavity1", 1), "300 fs": ("cavity1_lossy", 1)}
panels.spectra(left, "(a) lowest mode", curves)
panels.dispersion(right, "(b) lifetime 300 fs", "cavity1_lossy")
panels.save(picture, "figure_13")
