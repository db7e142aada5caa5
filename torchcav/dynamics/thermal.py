"""Draws momenta and photon coordinates from the Boltzmann distribution."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchcav.cavity.light_matter import LightMatterCoupling, is_standard
from torchcav.cavity.polarizable import is_harmonic
from torchcav.dynamics.forces.functions import linearize
from torchcav.dynamics.system import System
from torchcav.noise import Purpose, normal
from torchcav.state import State
from torchcav.structures.start import Start


def with_thermal_momenta(system: System, state: State) -> State:
    """Returns the state with Maxwell-Boltzmann momenta, which its time and the seed select."""
    noise = system.noise()
    atoms = noise.for_atoms(Purpose.ATOM_MOMENTA, state)
    photons = noise.for_photons(Purpose.PHOTON_MOMENTA, state)
    return system.thermostat(state, (atoms, photons), math.inf)


def completed(system: System, start: Start) -> State:
    """Turns a start into a state, with thermal values for whatever it lacks."""
    device = system.device
    positions = start.positions.to(device)
    q = _thermal_photons(system, positions) if start.photon_q is None else start.photon_q.to(device)
    drawn = with_thermal_momenta(system, State(positions, 0 * positions, q, 0 * q, start.time))
    return drawn.replace(
        momenta=drawn.momenta if start.momenta is None else start.momenta.to(device),
        photon_p=drawn.photon_p if start.photon_p is None else start.photon_p.to(device),
    )


def _thermal_photons(system: System, positions: Tensor) -> Tensor:
    """Draws each photon coordinate around its minimum, with all beads in one place."""
    frequency, rest = parabolas(system, positions)
    shape, origin = tuple(rest.shape), (system.shard.first_replica, 0)
    noise = normal(system.seed, Purpose.PHOTON_COORDINATES, 0, shape, origin, device=rest.device)
    drawn = rest + noise * math.sqrt(system.thermostat.temperature) / frequency
    return drawn.repeat_interleave(system.thermostat.beads, 1)


def parabolas(system: System, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Applies `parabolas_of` to a system whose atoms stand at these positions."""
    zero = positions.new_zeros(*positions.shape[:2], system.modes, 2)
    if not system.modes:
        return zero[:, :1], zero[:, :1]
    if is_harmonic(system.light_matter) and not is_standard(system.light_matter):
        # A polarizability mixes the modes, which two gradients cannot tell, but keeps the minimum.
        system = replace(system, light_matter=LightMatterCoupling())
    with torch.no_grad(), system.scope():
        evaluator = system.evaluator()
        properties = evaluator.all_properties(positions, zero)
        return parabolas_of(partial(evaluator.coupling.energy, properties), zero)


def parabolas_of(energy: Callable[[Tensor], Tensor], zero: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each photon's frequency, and the coordinate at which it feels no force.

    Two gradients of the energy define them. Both are [replica, 1, mode, 2], as means over beads.

    Args:
        energy: maps the photon coordinates to the energy, [replica, bead].
        zero: zeros in the shape of the photon coordinates.
    """

    def gradient(photon_q: Tensor) -> Tensor:
        value, pull_back = linearize("cavity", energy, photon_q, graph=False)
        return pull_back(torch.ones_like(value))[0].mean(1, keepdim=True)

    at_zero = gradient(zero)
    stiffness = gradient(zero + 1) - at_zero
    return stiffness.sqrt(), -at_zero / stiffness
