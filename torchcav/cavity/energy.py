"""The light-matter energy that all built-in cavities share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.errors import InputError
from torchcav.parameters import derived, frozen


class Cavity(nn.Module, ABC):
    """Box dipoles [..., box, 3] and photon coordinates [..., mode, 2] → energy [...].

        Σ_kλ ½ ω_k² (q_kλ + ε_k d_kλ / ω_k²)²,   d_kλ = Σ_g f_kλ(g) μ_λ(g),   ε_k = ε ω_k / ω_⊥

    The square holds the dipole self-energy. Everything is in atomic units.

    Attributes:
        frequency: ω_⊥, the frequency at normal incidence.
        coupling: ε, at that frequency.
        lifetime: [] or [mode], the time in which an empty mode's energy falls to 1/e; or None.
    """

    lifetime: nn.Parameter | None

    def __init__(
        self, frequency: float, coupling: float, lifetime: float | Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.frequency, self.coupling = frozen(frequency), frozen(coupling)
        self.register_parameter("lifetime", None if lifetime is None else frozen(lifetime))

    @abstractmethod
    def mode_frequencies(self) -> Tensor:
        """ω_k, [mode]."""

    @abstractmethod
    def mode_functions(self) -> Tensor:
        """f_kλ(g), [polarization, box, mode]."""

    def coupled_polarizations(self) -> Tensor:
        """[2]: whether any box couples to any mode in x, and in y."""
        return self.mode_functions().abs().amax((1, 2)) > 1e-9

    @derived
    def _tables(self) -> tuple[Tensor, Tensor]:
        weights = self.coupling / self.frequency * self.mode_functions()
        return self.mode_frequencies()[:, None], weights

    def _strain(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        """ω_k q + ε_k d / ω_k, [..., mode, 2]."""
        frequencies, weights = self._tables()
        _, boxes, modes = weights.shape
        if dipoles.shape[-2:] != (boxes, 3) or photon_q.shape[-2:] != (modes, 2):
            raise InputError(
                f"this cavity takes dipoles [..., {boxes}, 3] and photon_q [..., {modes}, 2], "
                f"got {list(dipoles.shape)} and {list(photon_q.shape)}"
            )
        in_plane = dipoles.reshape(-1, *dipoles.shape[-2:]).permute(2, 0, 1)[:2]
        shift = torch.bmm(in_plane, weights).permute(1, 2, 0).reshape(*dipoles.shape[:-2], -1, 2)
        # Its layout would pass to the state, and the rounding of later sums depends on layout.
        return torch.addcmul(shift.contiguous(), frequencies, photon_q)

    def forward(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        return self._strain(dipoles, photon_q).square().sum((-2, -1)) / 2

    def forces(self, dipoles: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the energy's gradient by the dipoles and by photon_q, without autograd."""
        frequencies, weights = self._tables()
        pull = -self._strain(dipoles, photon_q)
        in_plane = torch.bmm(pull.reshape(-1, *pull.shape[-2:]).permute(2, 0, 1), weights.mT)
        field = nn.functional.pad(in_plane.permute(1, 2, 0), (0, 1))
        return field.reshape(dipoles.shape), frequencies * pull


def lifetimes(cavity: nn.Module | None, modes: int) -> Tensor | None:
    """The checked `lifetime` of any cavity module, [] or [mode], or None if it has no loss."""
    lifetime = getattr(cavity, "lifetime", None)
    if lifetime is None:
        return None
    if not isinstance(lifetime, Tensor) or lifetime.shape not in ((), (modes,)):
        raise InputError(f"cavity.lifetime must be a tensor of shape [] or [{modes}]")
    if not (lifetime.is_meta or bool((lifetime > 0).all())):
        raise InputError(f"cavity.lifetime must be positive, got {float(lifetime.detach().min())}")
    return lifetime
