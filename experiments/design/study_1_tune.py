"""Puts the polaritons of cavity 1 at 2230 and 2440 cm⁻¹, by gradients through the dynamics."""

import time

import studies

TARGETS_CM, TOLERANCE_CM = (2230, 2440), 3

begun = time.monotonic()
config = studies.design("tune")
print(f"The design took {time.monotonic() - begun:.0f} s")
found = studies.polaritons(studies.confirm(config, "tune_run", 16, {"kick": None}))
for target, (frequency, error) in zip(TARGETS_CM, found, strict=True):
    print(f"target {target} cm^-1: {frequency:.1f} ± {error:.1f}")
misses = [abs(frequency - target) for target, (frequency, _) in zip(TARGETS_CM, found, strict=True)]
raise SystemExit(int(max(misses) > TOLERANCE_CM))
