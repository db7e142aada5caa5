"""The sudden excitation of one photon mode."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.parameters import all_true
from torchcav.state import State


@dataclass(frozen=True)
class Kick:
    """Moves one photon coordinate away from its minimum. A ring polymer is moved whole.

    The dipoles shift the minimum of q to −εd/ω². In a polar liquid that is far more than the
    thermal amplitude, so only a kick that is measured from there has a known energy.

    Attributes:
        mode, polarization: indices into `photon_q`.
        displacement: the new distance from the minimum in atomic units, or None.
        quanta: otherwise, the energy that is added, in units of the empty mode's ħω.
        bare: the paper's kick, which sets q itself to `displacement`, or so that ½ω²q² is
            `quanta`. None, where the config does not say, acts as False.
    """

    mode: int
    polarization: int
    displacement: float | None
    quanta: float | None
    bare: bool | None = None

    def __call__(
        self, state: State, cavity: nn.Module | None, photon_forces: Callable[[State], Tensor]
    ) -> State:
        """Returns the kicked state. `photon_forces` gives the forces on its `photon_q`."""
        target: Any = self.displacement
        if self.bare:
            if self.quanta is not None:
                target = (2 * self.quanta) ** 0.5 * self._frequency(cavity).rsqrt()
            return self._moved(state, target - self._centroid(state.photon_q))
        if self.quanta == 0:
            return state
        offset, stiffness = self._parabola(state, photon_forces)
        if self.quanta is not None:  # on top of the potential energy that the mode already has
            energy = self.quanta * self._frequency(cavity)
            target = (offset.square() + 2 * energy / stiffness).sqrt()
        return self._moved(state, target - offset)

    def _frequency(self, cavity: nn.Module | None) -> Tensor:
        """Returns the mode's frequency in the empty cavity, [1] or [replica, 1]."""
        frequencies = getattr(cavity, "mode_frequencies", None)
        if frequencies is None:
            raise InputError("kick.quanta needs a cavity with the method mode_frequencies()")
        return frequencies()[..., self.mode, None]

    def _parabola(
        self, state: State, photon_forces: Callable[[State], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The centroid's distance from its minimum, and the force constant, each [replica, 1].

        Two forces define the parabola, so this also holds for a cavity module of the user's.
        """
        force = self._centroid(photon_forces(state))
        stiffness = force - self._centroid(photon_forces(self._moved(state, 1.0)))
        if not all_true(stiffness > 0):
            raise InputError(
                "the cavity's energy has no minimum along the kicked photon coordinate, or the "
                "state is not finite. With kick.bare = true, a kick needs no minimum."
            )
        return -force / stiffness, stiffness

    def _centroid(self, values: Tensor) -> Tensor:
        """Picks the kicked coordinate from [replica, bead, mode, 2], and averages over beads."""
        return values[:, :, self.mode, self.polarization].mean(1, keepdim=True)

    def _moved(self, state: State, distance: Tensor | float) -> State:
        """Moves the kicked coordinate of all beads by `distance`, which is [replica, 1]."""
        shape, device = state.photon_q.shape[2:], state.photon_q.device
        direction = torch.zeros(shape, dtype=torch.float64, device=device)
        direction[self.mode, self.polarization] = 1
        step = distance[..., None, None] if isinstance(distance, Tensor) else distance
        return state.replace(photon_q=state.photon_q + step * direction)
