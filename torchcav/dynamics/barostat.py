"""A Monte Carlo barostat, which finds the mean volume of one box of liquid at a given pressure.

Langevin dynamics at a fixed volume alternates with Metropolis trials of another volume, in which
the molecules' centres of mass are scaled with the cell (Chow and Ferguson, Comput. Phys. Commun.
91, 283, 1995). That needs only energies, so it works with any potential.

The tables of the Ewald sum and of the kernels belong to one cell. So the volumes lie on a ladder
with even steps in ln V, and each rung's tables are built once. A step is about as large as the
narrowest fluctuation that a liquid can have, so the sum over the rungs equals the integral over V.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchcav.dynamics.rollout import rollout
from torchcav.dynamics.system import System
from torchcav.molecules.volume import centres_of_mass
from torchcav.parameters import Doubles, kept_tables
from torchcav.state import State
from torchcav.units import FEMTOSECOND

# A step of the ladder is 1.5 standard deviations of ln V at this bulk modulus. Water has a fifth.
_STIFFEST = 3.4e-4  # hartree/bohr³, or 10 GPa
_BETWEEN_TRIALS = 20 * FEMTOSECOND
_RUNGS_KEPT = 24
_LONGEST_JUMP = 0.02  # in ln V, while the volume is still settling


@dataclass(frozen=True, eq=False)
class Rung:
    """One box of bare liquid in one cell.

    Attributes:
        moving: the system that the dynamics runs in.
        exact: the same with a more accurate Ewald sum. The error of that sum jumps from one cell to
            the next, and would otherwise favour some volumes.
        tail: the energy of the dispersion beyond the cutoff, in hartree.
    """

    moving: System
    exact: System
    tail: float
    _tables: dict[Any, Any] = field(default_factory=dict)

    def advanced(self, state: State) -> State:
        """Returns the state after the Langevin dynamics between two trials."""
        integrator = self.moving.integrator
        outer = integrator.slow_every
        steps = outer * max(1, round(_BETWEEN_TRIALS / (outer * integrator.timestep)))
        with kept_tables(self._tables):
            return rollout(self.moving, state, steps, thermostat=True)[0]

    def energy(self, state: State) -> float:
        """Returns the potential energy with the tail, in hartree, as a mean over the beads."""
        with kept_tables(self._tables), self.exact.scope():
            energies = self.exact.evaluator().molecular_energy(state.positions, state.photon_q)
        return float(energies.mean()) + self.tail


def sample_volumes(
    rung_at: Callable[[float], Rung], state: State, pressure: float, settling: float
) -> Iterator[tuple[float, float]]:
    """Yields the time and the volume after each trial, in atomic units, without end.

    Args:
        rung_at: builds the box at this multiple of the volume that `state` has.
        state: one replica of one box.
        pressure: in hartree/bohr³.
        settling: until this time, the volume may jump several rungs at once, to find the liquid's
            density soon. Those volumes are not samples of the ensemble.
    """
    first = rung_at(1.0)
    system, begun = first.moving, state.time
    kt, volume = system.thermostat.temperature, float(system.structure.cell.det())
    molecule = system.packer.topology.molecule.to(system.device)
    spacing = 1.5 * math.sqrt(kt / (_STIFFEST * volume))
    rungs = lru_cache(_RUNGS_KEPT)(lambda n: rung_at(math.exp(n * spacing)) if n else first)
    random, count = np.random.default_rng(system.seed), int(molecule[-1]) + 1
    most, here, reach = max(1, int(_LONGEST_JUMP / spacing)), 0, 1
    while True:
        state = rungs(here).advanced(state)
        jump = int(random.choice((-1, 1))) * (reach if state.time - begun < settling else 1)
        centres = centres_of_mass(state.positions.mean(1, True), system.integrator.masses, molecule)
        trial = _scaled(state, centres, jump * spacing)
        work = pressure * volume * math.exp(here * spacing) * math.expm1(jump * spacing)
        enthalpy = rungs(here + jump).energy(trial) - rungs(here).energy(state) + work
        # Each molecule's centre gives a factor V, and even steps in ln V give one more.
        if enthalpy / kt - (count + 1) * jump * spacing < random.exponential():
            state, here, reach = trial, here + jump, min(4 * reach, most)
        else:
            reach = max(1, reach // 2)
        yield state.time - begun, volume * math.exp(here * spacing)


def _scaled(state: State, centres: Tensor, log_ratio: float) -> State:
    """Moves each molecule rigidly with its centre, into a cell of e^log_ratio times the volume."""
    return replace(state, positions=state.positions + math.expm1(log_ratio / 3) * centres)


class Mean(NamedTuple):
    """The mean of a correlated series, its standard error, and how many samples are independent."""

    value: float
    error: float
    independent: float

    @classmethod
    def of(cls, series: Doubles) -> "Mean":
        """Uses Geyer's initial positive sequence (Stat. Sci. 7, 473, 1992).

        A slow drift can escape that estimate, so the error is at least half the difference between
        the two halves of the series.
        """
        size, mean = len(series), float(series.mean())
        if size < 4 or series.min() == series.max():
            return cls(mean, math.inf, 1.0)
        power = np.abs(np.fft.rfft(series - mean, 2 * size)) ** 2
        covariance = np.fft.irfft(power)[: size - size % 2] / size
        pairs = covariance.reshape(-1, 2).sum(1)
        positive = pairs[np.logical_and.accumulate(pairs > 0)]
        variance = max(2 * positive.sum() - covariance[0], covariance[0]) / size
        drift = abs(series[: size // 2].mean() - series[size // 2 :].mean()) / 2
        return cls(mean, max(math.sqrt(variance), float(drift)), float(covariance[0] / variance))
