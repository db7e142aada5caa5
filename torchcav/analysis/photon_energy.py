"""The energy in each photon mode over time, with errors from the spread over trajectories."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcav.analysis.windows import frames_between
from torchcav.cavity.energy import Cavity
from torchcav.parameters import Doubles, fixed_parameters

_VALUES_AT_ONCE = 2**20


@torch.no_grad()
def from_minimum(cavity: Cavity, photon_q: Any, dipole: Any, trajectory: int) -> Doubles:
    """Returns one trajectory's photon coordinates `[time, mode, 2]`, less their minimum −εd/ω².

    Args:
        cavity: the cavity of the run.
        photon_q: `[trajectory, time, mode, 2]`, an array or a stored dataset.
        dipole: `[trajectory, time, box, 3]`, which is read a few frames at a time.
        trajectory: the index of the trajectory.
    """
    offsets = np.array(photon_q[trajectory], np.float64)
    with fixed_parameters():
        frames = max(1, _VALUES_AT_ONCE // max(cavity.sizes()))
        for first in range(0, len(offsets), frames):
            part = slice(first, first + frames)
            dipoles = torch.from_numpy(np.asarray(dipole[trajectory, part], np.float64))
            offsets[part] -= cavity.photon_minimum(dipoles).numpy()
    return offsets


class Estimate(NamedTuple):
    """A mean over trajectories, with its standard error.

    Attributes:
        mean: the mean.
        error: the standard error of the mean, or None if there is only one trajectory.
    """

    mean: Doubles
    error: Doubles | None

    @classmethod
    def of(cls, samples: Doubles) -> "Estimate":
        """Averages over trajectories.

        Args:
            samples: `[trajectory, ...]`.
        """
        count = len(samples)
        return cls(samples.mean(0), samples.std(0, ddof=1) / count**0.5 if count > 1 else None)


@dataclass(frozen=True, eq=False)
class PhotonEnergy:
    """The energy of each photon mode above its thermal value, in units of ħω_⊥.

    The energy is ½p² + ½ω²(q − q₀)² − kT. Here q₀ is the value of q at which the energy is lowest
    for the present dipoles, or 0 for the bare photons.

    Attributes:
        time_ps: `[time]`, in ps.
        mode_frequency_cm: `[mode]`, the frequencies in the empty cavity, in cm⁻¹.
        excited_index: the place on the mode axis of the excited mode, which is reported separately
            from all the others.
        modes: the `mean` and `error` of each mode's energy, each `[time, mode]`.
        time_average: the `mean` and `error` of each mode's average over time, each `[mode]`.
        by_trajectory: `[trajectory, time, 2]`, the excited mode and the sum of the others.
    """

    time_ps: Doubles
    mode_frequency_cm: Doubles
    excited_index: int
    modes: Estimate
    time_average: Estimate
    by_trajectory: Doubles

    @property
    def excited(self) -> Estimate:
        """The `mean` and `error` of the excited mode's energy, each `[time]`."""
        return Estimate.of(self.by_trajectory[..., 0])

    @property
    def others(self) -> Estimate:
        """The `mean` and `error` of the summed energy of all other modes, each `[time]`."""
        return Estimate.of(self.by_trajectory[..., 1])

    def window(self, start_ps: float, stop_ps: float) -> tuple[Estimate, Estimate]:
        """Averages the energies between two times.

        Args:
            start_ps: the start of the window, in ps.
            stop_ps: its end, in ps. Both ends are included.

        Returns:
            The `mean` and `error` of the excited mode, and those of the sum of the others.
        """
        inside = frames_between(self.time_ps, start_ps, stop_ps)
        excited, others = map(Estimate.of, self.by_trajectory[:, inside].mean(1).T)
        return excited, others

    @classmethod
    def of(
        cls, energies: Iterable[Doubles], time_ps: Doubles, mode_frequency_cm: Doubles, excited: int
    ) -> "PhotonEnergy":
        """Accumulates the statistics over trajectories, with one in memory at a time.

        Args:
            energies: one array `[time, mode]` for each trajectory.
            time_ps: `[time]`, in ps.
            mode_frequency_cm: `[mode]`, in cm⁻¹.
            excited: the place of the excited mode on the mode axis.
        """
        mean, squares = np.zeros((2, len(time_ps), len(mode_frequency_cm)))
        averages, totals = [], []
        for count, energy in enumerate(energies, 1):
            averages.append(energy.mean(0))
            totals.append(np.stack((energy[:, excited], energy.sum(1) - energy[:, excited]), 1))
            deviation = energy - mean  # Welford's update
            mean += deviation / count
            squares += np.square(deviation, out=deviation) * (1 - 1 / count)
        error = np.sqrt(squares / (count * (count - 1))) if count > 1 else None
        by_mode = Estimate(mean, error), Estimate.of(np.array(averages))
        return cls(time_ps, mode_frequency_cm, excited, *by_mode, np.array(totals))
