"""The integration loop, which every rollout shares."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise

from torchcav.dynamics.baths.thermostats_and_drives import ThermostatsAndDrives
from torchcav.dynamics.integrators.verlet import Step
from torchcav.state import State

# Takes a state and some rising numbers of steps, the output steps. Yields the state after each.
IntegrationLoop = Callable[[State, Sequence[int]], Iterator[State]]


def integrate(
    step: Step, outside: ThermostatsAndDrives, state: State, output_steps: Sequence[int]
) -> Iterator[State]:
    """Makes steps, with the baths and drives around each, and yields the states that are wanted."""
    needs_momenta = outside.acts_on_atoms
    for done, output in pairwise((0, *output_steps)):
        for number in range(done + 1, output + 1):
            observed = number == output
            state = outside.after(step(outside.before(state), observed or needs_momenta, observed))
        yield state
