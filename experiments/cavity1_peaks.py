"""Runs the full protocol for cavity 1 and for the bare liquid, and compares with the paper.

The published peaks are from the data release of T. E. Li, J. Chem. Theory Comput. 20, 7016
(2024). The runs go to out/, and resume after an interruption.
"""

import numpy as np

import torchcav as tc

PUBLISHED_CM = {1: [2251.0, 2414.8], 12: [2277.4, 2463.7], 24: [2651.4], 36: [2967.7]}
PUBLISHED_BARE_CM = [2325.5]
TOLERANCE_CM = 4.0

cavity = tc.run("cavity1", "out/cavity1", resume=True)
bare = tc.run("cavity1", "out/bare", {"cavity": None}, resume=True)

cases = [(f"mode {mode}", cavity.photon_spectrum(mode), cm) for mode, cm in PUBLISHED_CM.items()]
cases.append(("bare CO2", bare.dipole_spectrum(), PUBLISHED_BARE_CM))
print("| spectrum | published | torchcav | difference |\n| --- | --- | --- | --- |")
misses = []
for name, spectrum, published in cases:
    found = np.array([peak.frequency_cm for peak in spectrum.peaks()])
    for theirs in published:
        ours = found[np.abs(found - theirs).argmin()]
        misses.append(abs(ours - theirs))
        print(f"| {name} | {theirs:.1f} | {ours:.1f} | {ours - theirs:+.1f} |")

for name, run in (("cavity 1", cavity), ("bare CO2", bare)):
    drift = np.abs(run.energy_drift()).max() / (300 * tc.units.KELVIN)
    print(f"{name}: {run.temperature().mean():.1f} K, largest drift {drift:.1e} kT per atom")
raise SystemExit(int(max(misses) > TOLERANCE_CM))
