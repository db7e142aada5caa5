"""The three estimators against the length of the trajectory, for a kicked cavity 0.

The quantity is the derivative of the upper polariton's position by the cavity's frequency.
"""

import torchcav as tc
from torchcav.units import PICOSECOND, WAVENUMBER

SAMPLES = 16

sim = tc.load("cavity0", {"kick.mode": 1, "kick.quanta": 1, "kick.bare": True})
free = [tc.Free("cavity.frequency", 2200 * WAVENUMBER, 2440 * WAVENUMBER, step=15 * WAVENUMBER)]
state, _ = sim.rollout(sim.initial_state(SAMPLES), 6000, thermostat=True)


def upper(seen):
    return seen.spectrum().peak_position(2330, 2600)


predicted = tc.Estimator(sim, free, upper, "linear-response")()
print(f"linear response: {predicted.gradient.item() * WAVENUMBER:.3f}\n")
print("| ps | adjoint | paired |\n| --- | --- | --- |")
for length in (0.5, 1, 1.5, 2, 3, 5):
    cells = []
    for method in ("adjoint", "paired"):
        sampling = {"duration": length * PICOSECOND, "samples": SAMPLES, "state": state}
        found = tc.Estimator(sim, free, upper, method, **sampling).estimate()
        mean, error = found.gradient.item() * WAVENUMBER, found.error.item() * WAVENUMBER
        cells.append(f"{mean:.2f} ± {error:.2f}{', warned of' * bool(found.noise)} |")
    print(f"| {length} |", *cells, flush=True)
