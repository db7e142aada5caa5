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

BIN = 2 * WAVENUMBER  # the largest spacing of the spectrum's frequencies
_HEATINGS = 20  # how often the momenta are drawn anew while the liquid equilibrates
_SETTLING_TIME = 5 * PICOSECOND  # long enough for hydrogen bonds to form
_SEGMENT = 2 * PICOSECOND  # the length of one record, which starts from fresh momenta
_MEMORY = 0.5 * PICOSECOND  # the longest lag that the autoregressive model fits
_FRAME = 1.6  # the fastest vibration advances by this many radians between two frames
_IMPULSE = 0.9  # the same between two impulses of the pair forces; at 1.5, water's bands move
_BROAD_CM = 100  # a band this wide needs twice the run to be placed as well as a narrow one
_LONGEST_FRAME = 2 * FEMTOSECOND


@dataclass(frozen=True, eq=False)
class Absorption:
    """The infrared strength (dμ/dQ)² of one box along one axis, resolved by frequency.

    Attributes:
        frequency: `[bin]`, in atomic units. The shift by the time step has been removed, so the
            bins are not quite evenly spaced.
        strength: `[bin]`, the strength that falls into each bin, in atomic units.
        signals: the number of independent records that were averaged. A record is the dipole of one
            box along one axis during one segment of the run.
    """

    frequency: Doubles
    strength: Doubles
    signals: int

    def as_spectrum(self, resolution_cm: float) -> tuple[Doubles, Doubles, Noise]:
        """Returns the frequencies in cm⁻¹, the smoothed strength, and its noise.

        The autoregressive model is as noisy as a periodogram that is smoothed over the inverse of
        twice the model's memory.
        """
        frequency_cm = self.frequency / WAVENUMBER
        cell = math.pi / _MEMORY / WAVENUMBER
        samples = self.signals * _SEGMENT / (2 * _MEMORY)
        curve = smoothed(frequency_cm, self.strength, resolution_cm)
        return frequency_cm, curve, Noise(cell / 1.5, samples)

    def relative_error(self, bins: slice) -> float:
        """Returns the relative standard error of the strength summed over `bins`.

        A narrow line has one random energy in each record, and a broad band has several.
        """
        part = self.strength[bins]
        cells = part.sum() ** 2 / (part @ part) * self.frequency[1] * _SEGMENT / (2 * math.pi)
        return (self.signals * max(1.0, cells)) ** -0.5


def use_multiple_time_stepping(bare: Simulation, highest: float) -> None:
    """Evaluates the pair forces only every few steps, where the simulation allows that.

    Args:
        bare: a private copy of a simulation, since its integrator is replaced.
        highest: the frequency of the fastest vibration, in atomic units.
    """
    classical = bare.beads == 1 and bare.integrator.slow_every == 1
    if classical and system_of(bare).has_pair_terms():
        bare.integrator = copy.copy(bare.integrator)
        bare.integrator.slow_every = _steps(bare, highest, _IMPULSE)


@torch.no_grad()
def equilibrated(bare: Simulation, state: State) -> State:
    """Returns the state of the liquid after it has equilibrated at its temperature.

    The momenta are redrawn often, which heats the liquid even if the thermostat is weak. The
    thermostat is mostly off, since its friction slows the molecules on their way to the liquid's
    structure.
    """
    steps = math.ceil(_SETTLING_TIME / _HEATINGS / bare.timestep)
    for n in range(_HEATINGS):
        state, _ = bare.rollout(bare.resample_momenta(state), steps, thermostat=n % 6 == 1)
    return state


@torch.no_grad()
def measure(bare: Simulation, state: State, highest: float, duration: float) -> Absorption:
    """Runs the liquid at constant energy, and returns the absorption of its dipole.

    Args:
        bare: the simulation of one box with no cavity.
        state: equilibrated replicas of that box.
        highest: the frequency of the fastest vibration, in atomic units.
        duration: the time to run, summed over the replicas. It is doubled if a band is broad.
    """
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
    """Computes the absorption from the dipole's finite differences `[record, frame]`.

    The spectrum is smoothed by a Gaussian of two bins, so that even a line of no width keeps its
    position between the bins. The differences over a frame are corrected to the velocities of
    velocity Verlet, and the frequencies are corrected for its time step.
    """
    step, frames = bare.timestep, velocity.shape[1]
    lags = scipy.fft.next_fast_len(math.ceil(math.pi / (BIN * interval)))
    correlation = extended_correlation(velocity, round(frames * _MEMORY / _SEGMENT), lags + 1)
    apparent = np.linspace(0, math.pi / interval, lags + 1)
    window = np.exp(-np.square(2 * BIN / FWHM_PER_SIGMA * interval * np.arange(lags + 1)) / 2)
    window *= scipy.signal.windows.tukey(2 * lags + 1, 0.3)[lags:]
    power = np.maximum(scipy.fft.dct(correlation * window, 1), 0) / lags
    power *= np.square(
        np.sinc(apparent * step / math.pi) / np.sinc(apparent * interval / (2 * math.pi))
    )
    frequency = 2 / step * np.sin(apparent * step / 2)
    return Absorption(frequency, power / bare.thermostat.temperature, len(velocity))


def extended_correlation(signals: Doubles, order: int, lags: int) -> Doubles:
    """Returns the autocorrelation `[lags]` of signals `[record, time]`, by Burg's method.

    This maximum-entropy method measures the correlation up to the lag `order`, and continues it as
    a sum of damped oscillations. A line therefore keeps its own width, whereas the periodogram of a
    short record would widen it.
    """
    correlation = np.zeros(lags)
    correlation[0] = error = np.square(signals).mean()
    forward, backward, model = signals, signals, np.ones(1)
    while len(model) <= order and error > 1e-12 * correlation[0]:
        forward, backward, lag = forward[:, 1:], backward[:, :-1], len(model)
        reflection = -2 * (forward * backward).sum() / (forward**2 + backward**2).sum()
        forward, backward = forward + reflection * backward, backward + reflection * forward
        correlation[lag] = -reflection * error - model[1:] @ correlation[lag - 1 : 0 : -1]
        model = np.append(model, 0) + reflection * np.append(model, 0)[::-1]
        error *= 1 - reflection**2
    if (fitted := len(model)) > 1:
        past = scipy.signal.lfiltic([1], model, correlation[fitted - 1 : 0 : -1])
        correlation[fitted:] = scipy.signal.lfilter([1], model, correlation[fitted:], zi=past)[0]
    return correlation


def _steps(bare: Simulation, highest: float, radians: float) -> int:
    """Returns the number of steps in which the fastest vibration advances by `radians`.

    The number is rounded down to whole outer steps of multiple time stepping.
    """
    every, interval = bare.integrator.slow_every, radians / max(highest, radians / _LONGEST_FRAME)
    return every * max(1, math.floor(interval / (every * bare.timestep) + 1e-9))
