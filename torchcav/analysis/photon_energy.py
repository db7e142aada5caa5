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
    """One trajectory's photon coordinates less their minimum −εd/ω², [time, mode, 2].

    Args:
        photon_q, dipole: [trajectory, time, mode, 2] and [trajectory, time, box, 3]. The dipoles
            are read a few frames at a time.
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
    """A mean over trajectories, and its standard error, which one trajectory cannot give."""

    mean: Doubles
    error: Doubles | None

    @classmethod
    def of(cls, samples: Doubles) -> "Estimate":
        """From [trajectory, ...]."""
        count = len(samples)
        return cls(samples.mean(0), samples.std(0, ddof=1) / count**0.5 if count > 1 else None)


@dataclass(frozen=True, eq=False)
class PhotonEnergy:
    """½p² + ½ω²(q − q₀)² − kT of the photons, in units of ħω_⊥.

    q₀ is the minimum that the dipoles give q, or 0 for the bare photons.

    Attributes:
        time_ps: [time].
        mode_frequency_cm: [mode], in the empty cavity.
        excited_index: the index on the mode axis of the mode that is set apart.
        modes: mean and error, each [time, mode].
        time_average: mean and error, each [mode].
        by_trajectory: [trajectory, time, 2], the excited mode and the sum of the others.
    """

    time_ps: Doubles
    mode_frequency_cm: Doubles
    excited_index: int
    modes: Estimate
    time_average: Estimate
    by_trajectory: Doubles

    @property
    def excited(self) -> Estimate:
        """[time]."""
        return Estimate.of(self.by_trajectory[..., 0])

    @property
    def others(self) -> Estimate:
        """[time], the sum of all other modes."""
        return Estimate.of(self.by_trajectory[..., 1])

    def window(self, start_ps: float, stop_ps: float) -> tuple[Estimate, Estimate]:
        """The excited mode and the others, averaged between two times."""
        inside = frames_between(self.time_ps, start_ps, stop_ps)
        excited, others = map(Estimate.of, self.by_trajectory[:, inside].mean(1).T)
        return excited, others

    @classmethod
    def of(
        cls,
        trajectories: Iterable[Doubles],
        time_ps: Doubles,
        mode_frequency_cm: Doubles,
        excited: int,
    ) -> "PhotonEnergy":
        """From energies [time, mode], of which one at a time is held in memory."""
        mean, squares = np.zeros((2, len(time_ps), len(mode_frequency_cm)))
        averages, totals = [], []
        for count, energy in enumerate(trajectories, 1):
            averages.append(energy.mean(0))
            totals.append(np.stack((energy[:, excited], energy.sum(1) - energy[:, excited]), 1))
            deviation = energy - mean  # Welford's update
            mean += deviation / count
            squares += np.square(deviation, out=deviation) * (1 - 1 / count)
        error = np.sqrt(squares / (count * (count - 1))) if count > 1 else None
        by_mode = Estimate(mean, error), Estimate.of(np.array(averages))
        return cls(time_ps, mode_frequency_cm, excited, *by_mode, np.array(totals))
