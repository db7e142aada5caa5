"""Absorbing edges: a bath on the photons whose friction rises toward the rim of the mirrors."""

import math

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.parameters import all_true, derived, frozen
from torchcav.state import State

MOST_MODES = 4096  # along an axis, for which the friction is a dense matrix


class AbsorbingEdges(nn.Module):
    """Damps the photons near the rim of the mirrors, so that a wave packet does not come back.

    At a depth d into an edge of width w, the friction is (d/w)² / `lifetime`. Where two edges
    cross, their frictions add. The friction is projected onto the modes, and comes with the thermal
    noise that belongs to it. Its effect over a step is exact, and so the same at any time step.

    Args:
        modes: the highest l_x and l_y.
        widths: w as a fraction of the mirror's side, for x and, in 2D, for y.
        lifetime: the inverse of the friction at the rim, in atomic units.
        temperature: kT of a bead, in hartree.

    Attributes:
        bases_x, bases_y: [polarization, l, l]. The columns are the eigenvectors of the friction.
        rates: [polarization, l_y, l_x], the eigenvalues of the friction times the lifetime.
    """

    bases_x: Tensor
    bases_y: Tensor
    rates: Tensor

    def __init__(
        self, modes: tuple[int, int], widths: list[float], lifetime: float, temperature: float
    ) -> None:
        super().__init__()
        self.lifetime, self.temperature = frozen(lifetime), temperature
        along_x = _eigenmodes(modes[0], widths[0])
        along_y = _eigenmodes(modes[1], widths[1] if len(widths) > 1 else 0.0)
        # Polarization x is a cosine along x and a sine along y, and y the reverse.
        rates = along_y[0].flip(0)[:, :, None] + along_x[0][:, None]
        self.register_buffer("rates", rates.clamp(min=1e-30), persistent=False)
        self.register_buffer("bases_x", along_x[1], persistent=False)
        self.register_buffer("bases_y", along_y[1].flip(0), persistent=False)

    @derived
    def _damping(self, duration: float) -> tuple[Tensor, Tensor]:
        if self.lifetime.dim() or not all_true(self.lifetime > 0):
            raise InputError("the edges' lifetime must be one positive number")
        decay = duration / self.lifetime * self.rates
        return torch.expm1(-decay), (-torch.expm1(-2 * decay)).sqrt() * self.temperature**0.5

    def forward(self, state: State, noise: Tensor, duration: float) -> State:
        """Returns the state after `duration`. `noise` is standard normal, shaped as `photon_p`."""
        lost, spread = self._damping(duration)
        # The noise is rotated too, so that the result does not depend on the choice of the bases.
        both = torch.stack((state.photon_p, noise)).unflatten(-2, (-1, *self.rates.shape[1:]))
        both = both.movedim(-1, 0)  # [polarization, 2, replica, bead, order, l_y, l_x]
        p, kicks = self._rotated(both, self.bases_y.mT, self.bases_x).unbind(1)
        shape = 2, 1, 1, 1, *self.rates.shape[1:]
        change = torch.addcmul(lost.view(shape) * p, spread.view(shape), kicks)
        change = self._rotated(change, self.bases_y, self.bases_x.mT)
        return state.replace(
            photon_p=state.photon_p + change.flatten(-3).movedim(0, -1).contiguous()
        )

    @staticmethod
    def _rotated(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
        rows = torch.bmm(values.reshape(2, -1, values.shape[-1]), right)
        if left.shape[-1] == 1:
            return rows.view(values.shape)
        return (left[:, None] @ rows.view(2, -1, *values.shape[-2:])).view(values.shape)


def _eigenmodes(modes: int, width: float) -> tuple[Tensor, Tensor]:
    """Diagonalizes the friction along one axis, first in the cosine and then in the sine modes.

    Returns the eigenvalues [2, l] and the eigenvectors [2, l, l].
    """
    # ∫ friction · cos(π m x) dx over both edges, for m up to twice the highest mode.
    m = torch.arange(2 * modes + 1, dtype=torch.float64)
    phase = math.pi * m * width
    series = 1 / 3 - phase**2 / 60 + phase**4 / 2520
    one_edge = width * torch.where(phase < 0.03, series, 2 * (phase - phase.sin()) / phase**3)
    moments = one_edge * (2 - 2 * (m % 2))
    order = torch.arange(1, modes + 1)
    near, far = moments[(order[:, None] - order).abs()], moments[order[:, None] + order]
    values, vectors = torch.linalg.eigh(torch.stack((near + far, near - far)))
    return values, vectors.contiguous()
