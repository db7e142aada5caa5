"""The infrared absorption of a bare liquid, measured in a short run."""

import copy
import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch

from torchcav.analysis.peaks import FWHM_PER_SIGMA, Noise, find_lines, smoothed
from torchcav.parameters import Doubles
from torchcav.simulation import Simulation, system_of
from torchcav.state import State
from torchcav.units import FEMTOSECOND, PICOSECOND, WAVENUMBER

BIN = 2 * WAVENUMBER  # the largest spacing of the frequencies
_HEATINGS = 20
_SETTLING_TIME = 5 * PICOSECOND  # for hydrogen bonds to form
_SEGMENT = 2 * PICOSECOND  # between two draws of the momenta
_MEMORY = 0.5 * PICOSECOND  # of the autoregressive model
_FRAME = 1.6  # radians of the fastest vibration, between two frames
_IMPULSE = 0.9  # and between two impulses of the pair forces. At 1.5, water's bands move.
_BROAD_CM = 100  # a band so wide needs twice the run to be placed as well as a narrow one
_LONGEST_FRAME = 2 * FEMTOSECOND


@dataclass(frozen=True, eq=False)
class Absorption:
    """The strength (dμ/dQ)² of one box along one axis, spread over frequency, in atomic units.

    Attributes:
        frequency: [bin], without the Verlet shift, and so not quite evenly spaced.
        strength: [bin], in each bin.
        signals: how many independent records, of one axis in one segment, were averaged.
    """

    frequency: Doubles
    strength: Doubles
    signals: int

    def as_spectrum(self, resolution_cm: float) -> tuple[Doubles, Doubles, Noise]:
        """The frequencies in cm⁻¹, the smoothed strength, and its noise."""
        frequency_cm = self.frequency / WAVENUMBER
        # The model's noise is that of a periodogram smoothed over the inverse of twice its memory.
        cell = math.pi / _MEMORY / WAVENUMBER
        samples = self.signals * _SEGMENT / (2 * _MEMORY)
        curve = smoothed(frequency_cm, self.strength, resolution_cm)
        return frequency_cm, curve, Noise(cell / 1.5, samples)

    def relative_error(self, bins: slice) -> float:
        """Of the summed strength of these bins. A narrow line has one random energy per record."""
        part = self.strength[bins]
        cells = part.sum() ** 2 / (part @ part) * self.frequency[1] * _SEGMENT / (2 * math.pi)
        return (self.signals * max(1.0, cells)) ** -0.5


def hasten(bare: Simulation, highest: float) -> None:
    """Lets pair forces act only every few steps, where the force field and the dynamics allow it.

    Args:
        bare: a simulation of the caller's own, whose integrator is replaced.
        highest: the frequency of the fastest vibration.
    """
    classical = bare.beads == 1 and bare.integrator.slow_every == 1
    if classical and system_of(bare).has_pair_terms():
        bare.integrator = copy.copy(bare.integrator)
        bare.integrator.slow_every = _steps(bare, highest, _IMPULSE)


@torch.no_grad()
def settled(bare: Simulation, state: State) -> State:
    """The liquid at its temperature.

    Fresh momenta heat it even if the thermostat is weak. The thermostat is mostly off, since its
    friction slows the molecules on their way to the liquid's structure.
    """
    steps = math.ceil(_SETTLING_TIME / _HEATINGS / bare.timestep)
    for n in range(_HEATINGS):
        state, _ = bare.rollout(bare.resample_momenta(state), steps, thermostat=n % 6 == 1)
    return state


@torch.no_grad()
def measure(bare: Simulation, state: State, highest: float, duration: float) -> Absorption:
    """Runs for `duration`, summed over the replicas of `state`, or twice that for broad bands."""
    stride = _steps(bare, highest, _FRAME)
    interval = stride * bare.timestep
    records: list[Doubles] = []
    steps = stride * max(16, round(_SEGMENT / interval))
    for wanted in (duration, 2 * duration):
        while len(records) * len(state.positions) * _SEGMENT < wanted * (1 - 1e-9):
            state = bare.resample_momenta(state)
            state, dipoles = bare.rollout(state, steps, lambda x: bare.dipoles(x).mean(1), stride)
            records.append(dipoles.flatten(1).T.diff().cpu().numpy() / interval)
        found = _absorption(np.concatenate(records), interval, bare)
        frequency_cm, curve, noise = found.as_spectrum(0)
        if all(line.width < _BROAD_CM for line in find_lines(frequency_cm, curve, 0.15, noise)[0]):
            break
    return found


def _absorption(velocity: Doubles, interval: float, bare: Simulation) -> Absorption:
    """From the dipole's velocities [record, frame]."""
    step, frames = bare.timestep, velocity.shape[1]
    lags = scipy.fft.next_fast_len(math.ceil(math.pi / (BIN * interval)))
    correlation = extended_correlation(velocity, round(frames * _MEMORY / _SEGMENT), lags + 1)
    seen = np.linspace(0, math.pi / interval, lags + 1)
    # A Gaussian of two bins lets the bins hold even a line of no width in its right place.
    window = np.exp(-np.square(2 * BIN / FWHM_PER_SIGMA * interval * np.arange(lags + 1)) / 2)
    window *= scipy.signal.windows.tukey(2 * lags + 1, 0.3)[lags:]
    power = np.maximum(scipy.fft.dct(correlation * window, 1), 0) / lags
    # From differences over a frame to the velocities of velocity Verlet.
    power *= np.square(np.sinc(seen * step / math.pi) / np.sinc(seen * interval / (2 * math.pi)))
    frequency = 2 / step * np.sin(seen * step / 2)
    return Absorption(frequency, power / bare.thermostat.temperature, len(velocity))


def extended_correlation(signals: Doubles, order: int, lags: int) -> Doubles:
    """The autocorrelation [lags] of signals [record, time], by Burg's maximum-entropy method.

    It is measured up to the lag `order`, and continued as a sum of damped oscillations. So a line
    keeps its own width, which the length of a short record would widen in a periodogram.
    """
    correlation = np.zeros(lags)
    correlation[0] = error = np.square(signals).mean()
    forward, backward, model = signals, signals, np.ones(1)
    while len(model) <= order and error > 1e-12 * correlation[0]:
        forward, backward, known = forward[:, 1:], backward[:, :-1], len(model)
        reflection = -2 * (forward * backward).sum() / (forward**2 + backward**2).sum()
        forward, backward = forward + reflection * backward, backward + reflection * forward
        correlation[known] = -reflection * error - model[1:] @ correlation[known - 1 : 0 : -1]
        model = np.append(model, 0) + reflection * np.append(model, 0)[::-1]
        error *= 1 - reflection**2
    if (known := len(model)) > 1:
        past = scipy.signal.lfiltic([1], model, correlation[known - 1 : 0 : -1])
        correlation[known:] = scipy.signal.lfilter([1], model, correlation[known:], zi=past)[0]
    return correlation


def _steps(bare: Simulation, highest: float, radians: float) -> int:
    """The steps in which the fastest vibration turns by this angle, in whole slow impulses."""
    every, interval = bare.integrator.slow_every, radians / max(highest, radians / _LONGEST_FRAME)
    return every * max(1, math.floor(interval / (every * bare.timestep) + 1e-9))
