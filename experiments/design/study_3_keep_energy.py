"""Maximizes the photon energy 5 ps after a kick. This needs dynamics, not linear response."""

import studies
import torchcav as tc

config, found = studies.design("keep_energy"), []
for name, changes in (("start", {"cavity.frequency": "2320 cm^-1"}), ("designed", {})):
    run = studies.confirm(config, f"keep_energy_{name}", 16, changes)
    energy = run.photon_energy(bare=True)
    near = abs(energy.time_ps - 5) <= 0.2
    # Its unit is ħω_⊥, which the design has changed.
    unit = tc.load(run.config).cavity.frequency.item()
    totals = energy.by_trajectory[:, near].sum(2).mean(1) * unit
    found.append((totals.mean(), totals.std(ddof=1) / len(totals) ** 0.5))
raise SystemExit(int(not studies.beats("Photon energy at 5 ps, in hartree", *found) > 3))
