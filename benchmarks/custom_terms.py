"""What a hook or a term of the user's adds to a step of cavity 1, as a ratio to the plain step.

The cases take turns, so that a busy host slows all of them, and each ratio is the median.
"""

import statistics
import time

import torch

import torchcav as tc

STEPS, TURNS, MOST = 400, 11, 3.0


class Wall(torch.nn.Module):
    def forward(self, positions):
        return 1e-6 * positions[..., 2].square().sum(-1)


def hook(module):
    module.register_forward_hook(lambda _, __, energy: 1.0 * energy)


CHANGES = {
    "plain": lambda field: None,
    "a hook on the angles": lambda field: hook(field.angles),
    "a hook on the whole force field": hook,
    "an added term": lambda field: field.add_term("wall", Wall()),
}


def seconds(sim, state):
    begun = time.perf_counter()
    sim.rollout(state, STEPS)
    return (time.perf_counter() - begun) / STEPS


sims = {name: tc.load("cavity1", {"dynamics.device": "cpu"}) for name in CHANGES}
start, _ = sims["plain"].rollout(sims["plain"].initial_state(), STEPS, thermostat=True)
for name, change in CHANGES.items():
    change(sims[name].force_field)
turns = [{name: seconds(sim, start) for name, sim in sims.items()} for _ in range(TURNS)]
worst = 0.0
for name in CHANGES:
    ratios = sorted(turn[name] / turn["plain"] for turn in turns)
    step, ratio = statistics.median(turn[name] for turn in turns), statistics.median(ratios)
    print(f"{name}: {1e3 * step:.2f} ms, {ratio:.2f} times ({ratios[0]:.2f} to {ratios[-1]:.2f})")
    worst = max(worst, ratio)
raise SystemExit(int(worst > MOST))
