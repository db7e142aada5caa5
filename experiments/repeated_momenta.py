"""Cavity 4 as it was run for the paper: every trajectory starts from the same momenta.

The published inputs seed i-PI with 31415 for each trajectory. The same push, every 20 ps, pumps or
drains the long-lived modes according to their phase. This is no way to sample; it shows where the
published heights come from.
"""

import numpy as np
import torch

import systems
import torchcav as tc

TRAJECTORIES = 40  # the pumping builds up over dozens
EQUILIBRATE_PS = 20 if systems.FULL else 5
STEPS_PER_PS, STRIDE = 2000, 4


def spectrum() -> tc.Spectrum:
    """The photon spectrum of mode 1. Trajectories that are missing are run first."""
    simulation, path = tc.load("cavity4"), systems.FOLDER / "repeated_momenta.pt"
    if path.exists():
        tensors, signals = torch.load(path, simulation.masses.device, weights_only=True)
        state = tc.State(*tensors)
    else:
        start, steps = simulation.initial_state(), EQUILIBRATE_PS * STEPS_PER_PS
        state, signals = simulation.rollout(start, steps, thermostat=True)[0], []

    # i-PI draws three numbers for each atom, and then three for each photon mode.
    atoms, modes = state.positions.numel(), state.photon_q.shape[2]
    draws = np.random.RandomState(31415).standard_normal(atoms + 3 * modes)
    draws = state.positions.new_tensor(draws) * (300 * tc.units.KELVIN) ** 0.5
    momenta = draws[:atoms].view_as(state.momenta) * simulation.masses.sqrt()[:, None]
    photon_p = draws[atoms:].view(1, 1, modes, 3)[..., :2]
    path.parent.mkdir(parents=True, exist_ok=True)
    while len(signals) < TRAJECTORIES:
        state = state.replace(momenta=momenta, photon_p=photon_p)
        state, signal = simulation.rollout(
            state, 20 * STEPS_PER_PS, lambda now: now.photon_q[0, 0, 0, 1], STRIDE
        )
        signals.append(signal)
        torch.save((state.tensors(), signals), path.with_suffix(".draft"))
        path.with_suffix(".draft").replace(path)
    return tc.Spectrum.of([signal.cpu() for signal in signals], STRIDE * simulation.timestep)


if __name__ == "__main__":
    print(*spectrum().peaks(), sep="\n")
