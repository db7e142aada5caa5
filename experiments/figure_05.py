"""Figure 5: cavity 1, classical and with TRPMD. The published TRPMD runs are in a dilute cell."""

import panels

picture, rows = panels.figure(3, 2)
classical = {"one mode": ("cavity1_single", 1)}
for (left, right), letters, title, prefix, more in (
    (rows[0], "ab", "classical", "", classical),
    (rows[1], "cd", "TRPMD, dilute", "trpmd_dilute_", {}),
    (rows[2], "ef", "TRPMD, 1.101 g/cm³", "trpmd_", {}),
):
    curves = {"no cavity": (f"{prefix}bare", "xyz"), **more, "cavity1": (f"{prefix}cavity1", 1)}
    panels.spectra(left, f"({letters[0]}) {title}", curves)
    panels.dispersion(right, f"({letters[1]}) {title}", f"{prefix}cavity1")
panels.save(picture, "figure_05")
