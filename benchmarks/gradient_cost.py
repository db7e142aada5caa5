"""The time and memory of a gradient through cavity 1, beside a plain run of the same steps.

The two take turns, so that a busy host slows both, and the ratio is the median over the turns.
"""

import resource
import statistics
import sys
import time
import warnings

import torchcav as tc

STEPS_PER_PS, TURNS = 2000, 5
MOST_PLAIN_RUNS, MOST_GIB = 8, 2

sim = tc.load("cavity1", {"dynamics.device": "cpu"})
start, _ = sim.rollout(sim.initial_state(), STEPS_PER_PS, thermostat=True)


def seconds(steps, gradient):
    """Times a rollout and, with `gradient`, its gradient by the cavity and the start state."""
    sim.cavity.requires_grad_(gradient)
    state = start.map(lambda x: x.detach().requires_grad_(gradient))
    begun = time.perf_counter()
    _, seen = sim.rollout(state, steps, lambda now: now.photon_q, 4)
    if gradient:
        seen.square().mean().backward()
    return time.perf_counter() - begun


seconds(8, True)  # loads or compiles the kernels
turns = [(seconds(STEPS_PER_PS, False), seconds(STEPS_PER_PS, True)) for _ in range(TURNS)]
ratios = sorted(both / plain for plain, both in turns)
plain, both = map(statistics.median, zip(*turns, strict=True))
print(
    f"1 ps: plain {plain:.2f} s, with backward {both:.2f} s: {statistics.median(ratios):.1f} "
    f"plain runs (from {ratios[0]:.1f} to {ratios[-1]:.1f}; target {MOST_PLAIN_RUNS})"
)
warnings.simplefilter("ignore", tc.NoiseWarning)  # only its cost matters here
long = seconds(10 * STEPS_PER_PS, True)
gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (
    30 if sys.platform == "darwin" else 20
)
print(f"10 ps: {long:.0f} s, and {gib:.2f} GiB at the peak of the process (target {MOST_GIB})")
raise SystemExit(int(statistics.median(ratios) > MOST_PLAIN_RUNS or gib > MOST_GIB))
