"""The sudden excitation of one photon mode."""

from dataclasses import dataclass
from typing import Any

from torch import nn

from torchcav.errors import InputError
from torchcav.state import State


@dataclass(frozen=True)
class Kick:
    """Sets one photon coordinate. A ring polymer is moved whole, with its centroid to that value.

    Attributes:
        mode, polarization: indices into `photon_q`.
        displacement: the new coordinate in atomic units, or None.
        quanta: otherwise, the energy ½ω²q² in units of the empty mode's ħω.
    """

    mode: int
    polarization: int
    displacement: float | None
    quanta: float | None

    def __call__(self, state: State, cavity: nn.Module | None) -> State:
        target: Any = self.displacement
        if self.quanta is not None:
            frequencies = getattr(cavity, "mode_frequencies", None)
            if frequencies is None:
                raise InputError("kick.quanta needs a cavity with the method mode_frequencies()")
            target = (2 * self.quanta) ** 0.5 * frequencies()[..., self.mode, None].rsqrt()
        before = state.photon_q[:, :, self.mode, self.polarization]
        photon_q = state.photon_q.clone()
        photon_q[:, :, self.mode, self.polarization] = before - before.mean(1, True) + target
        return state.replace(photon_q=photon_q)
