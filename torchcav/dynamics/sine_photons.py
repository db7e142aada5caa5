"""A velocity Verlet step of the photons over an even line of boxes, by sine transforms.

torch plans each FFT anew, which at a few hundred boxes costs more than the transform.
"""

import numpy as np
from scipy.fft import dst

from torchcav.kernels.tables import Doubles


class SineMover:
    """A `PhotonMover` for what `Cavity.as_sines` gives."""

    def __init__(self, frequencies: Doubles, factors: Doubles) -> None:
        self._frequencies, self._halves = frequencies, factors / 2  # the transform doubles

    def move(self, photons: Doubles, dipoles: Doubles, timestep: float) -> Doubles:
        (q, p, force), field = photons, np.zeros(dipoles.shape)
        with np.errstate(all="ignore"):  # the rollout reports a state that has blown up
            p += timestep / 2 * force
            q += timestep * p
            strain = self._frequencies * q
            strain[:, 1::2] += dst(self._halves * dipoles[:, 1::3], 1)[:, : q.shape[1] // 2]
            field[:, 1::3] = -self._halves * dst(strain[:, 1::2], 1, len(self._halves))
            force[:] = -self._frequencies * strain
            p += timestep / 2 * force
        return field
