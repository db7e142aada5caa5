"""Makes start states: packed or stored boxes, with momenta and photons at the temperature."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch

from torchcav.dynamics.start_adaptation import adapted
from torchcav.dynamics.system import System
from torchcav.dynamics.thermal import completed
from torchcav.kernels.batch import whole_batch
from torchcav.state import State
from torchcav.structures.start import Start


@contextmanager
def _untracked(system: System) -> Iterator[None]:
    """A start state is a constant, but one that may enter a graph later.

    Its kernels are those for one replica, so that it does not depend on how many there are.
    """
    one_replica = whole_batch(lambda _: system.shard.boxes)
    with torch.inference_mode(False), torch.no_grad(), system.scope(), one_replica:
        yield


def initial_state(system: System, replicas: int) -> State:
    """Returns the stored start or else packed boxes, with thermal values for all that they lack."""
    with _untracked(system):
        if system.start:
            state, notices = adapted(system.start, system, replicas)
            for notice in notices:
                system.notify(notice)
            return state
        where = system.shard, system.seed, system.device
        positions = system.packer(system.force_field, replicas, *where)
        beads = positions.repeat_interleave(system.thermostat.beads, 1)
        return completed(system, Start((), None, beads))


def relaxed(system: System, state: State) -> State:
    """Removes overlaps as a packing does, puts the beads in one place, and draws all else anew."""
    with _untracked(system):
        positions = system.packer.relax(system.force_field, state.positions.mean(1, keepdim=True))
        beads = positions.repeat_interleave(system.thermostat.beads, 1)
        return completed(system, Start((), None, beads, time=state.time))


def opening_state(system: System, replicas: int) -> State:
    """Returns the state with which runs and analyses begin: the initial one, relaxed if asked."""
    # Relaxing keeps only the centroids, so what else became of the start is of no interest.
    state = initial_state(
        replace(system, notify=lambda _: None) if system.relax else system, replicas
    )
    # A clock between two steps could select the same noise twice. And with multiple time stepping,
    # the frames must fall on the steps that have the pair forces.
    every, timestep = system.integrator.slow_every, system.integrator.timestep
    state = state.replace(time=every * round(state.time / (every * timestep)) * timestep)
    return relaxed(system, state) if system.relax else state


def fitted(system: System, start: Start) -> Start:
    """Makes the molecules of a start whole and gives it the system's beads, or refuses it."""
    return start.fitted(system.structure, system.packer.topology.geometry, system.thermostat.beads)
