"""The time and memory of gradients through cavity 1, beside a plain run of the same steps.

They take turns, so that a busy host slows all alike, and each ratio is the median over the turns.
"""

import argparse
import resource
import statistics
import sys
import time
import warnings

import torchcav as tc

STEPS_PER_PS, MOST_GIB = 2000, 2
# The most plain runs that each gradient may cost.
TARGETS = {"the cavity and the start": 8, "the charges and all pair terms": 10}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--turns", type=int, default=5)
parser.add_argument("--no-memory", action="store_true", help="leave out the gradient of 10 ps")
arguments = parser.parse_args()
sim = tc.load("cavity1", {"dynamics.device": "cpu"})
start, _ = sim.rollout(sim.initial_state(), STEPS_PER_PS, thermostat=True)
BY_CAVITY, BY_PAIRS = TARGETS


def seconds(steps, by=None):
    """Times a rollout and, unless `by` is None, one of its gradients."""
    sim.cavity.requires_grad_(by == BY_CAVITY)
    for term in (sim.force_field.coulomb, sim.force_field.lennard_jones):
        term.requires_grad_(by == BY_PAIRS)
    state = start.map(lambda x: x.detach().requires_grad_(by == BY_CAVITY))
    begun = time.perf_counter()
    _, seen = sim.rollout(state, steps, lambda now: now.photon_q, 4)
    if by:
        seen.square().mean().backward()
    return time.perf_counter() - begun


seconds(8, BY_PAIRS)  # loads or compiles the kernels
turns = [{by: seconds(STEPS_PER_PS, by) for by in (None, *TARGETS)} for _ in range(arguments.turns)]
print(f"1 ps: a plain run takes {statistics.median(turn[None] for turn in turns):.2f} s")
met = True
for by, most in TARGETS.items():
    ratios = sorted(turn[by] / turn[None] for turn in turns)
    met &= statistics.median(ratios) <= most
    print(
        f"forward and backward by {by}: {statistics.median(ratios):.1f} plain runs "
        f"(from {ratios[0]:.1f} to {ratios[-1]:.1f}; target {most})"
    )
if not arguments.no_memory:
    warnings.simplefilter("ignore", tc.NoiseWarning)  # only its cost matters here
    long = seconds(10 * STEPS_PER_PS, BY_CAVITY)
    unit = 2 ** (30 if sys.platform == "darwin" else 20)
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
    print(f"10 ps: {long:.0f} s, and {gib:.2f} GiB at the peak of the process (target {MOST_GIB})")
    met &= gib <= MOST_GIB
raise SystemExit(0 if met else 1)
