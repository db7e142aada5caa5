"""The light-matter energy that all built-in cavities share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchcav.cavity.projection import Dense, Projection
from torchcav.errors import InputError
from torchcav.parameters import derived, frozen


class Cavity(nn.Module, ABC):
    """Box dipoles [..., box, 3] and photon coordinates [..., mode, 2] → energy [...].

        Σ_kλ ½ ω_k² (q_kλ + ε_k d_kλ / ω_k²)²,   d_kλ = Σ_g f_kλ(g) μ_λ(g),   ε_k = ε ω_k / ω_⊥

    The square holds the dipole self-energy. Everything is in atomic units. Any parameter may have a
    first axis for the replica; the inputs are then [replica, bead, ...].

    Attributes:
        frequency: ω_⊥, the frequency at normal incidence.
        coupling: ε, at that frequency.
        lifetime: the time in which an empty mode's energy falls to 1/e: [], [mode], or
            [replica, 1 or mode]. None for no loss.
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
        """ω_k, [mode] or [replica, mode]."""

    @abstractmethod
    def mode_functions(self) -> Tensor:
        """f_kλ(g), [polarization, box, mode], or that for each replica."""

    def coupled_polarizations(self) -> Tensor:
        """[2]: whether any box couples to any mode in x, and in y."""
        return self._telling_functions().abs().transpose(0, -3).flatten(1).amax(1) > 1e-9

    def _telling_functions(self) -> Tensor:
        """Those of some modes, which vanish for a polarization only if all do."""
        return self.mode_functions()

    def own_axes(self) -> dict[str, int]:
        """The number of axes that each parameter has when all replicas share it."""
        return {"frequency": 0, "coupling": 0}

    def replicas(self) -> int | None:
        """For how many replicas there are parameters, or None if all are shared."""
        counts = {}
        for name, axes in self.own_axes().items():
            value = getattr(self, name)
            if value.dim() - axes not in (0, 1) or value.dtype != torch.float64:
                raise InputError(
                    f"cavity.{name} must be float64 with {axes} axes, or one more for the replica, "
                    f"got {value.dtype} of shape {list(value.shape)}"
                )
            if value.dim() > axes:
                counts[name] = len(value)
        if len(set(counts.values())) > 1:
            raise InputError(
                f"the cavity's parameters are for unequal numbers of replicas: {counts}"
            )
        return next(iter(counts.values()), None)

    def projection(self, scale: Tensor) -> Projection:
        """That of the mode functions times `scale`, which is [] or [replica]."""
        return Dense(scale[..., None, None, None] * self.mode_functions())

    @derived
    def _tables(self) -> tuple[int | None, Tensor, Projection]:
        replicas, frequencies = self.replicas(), self.mode_frequencies()[..., None]
        frequencies = frequencies[:, None] if frequencies.dim() == 3 else frequencies
        return replicas, frequencies, self.projection(self.coupling / self.frequency)

    def _strain(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        """ω_k q + ε_k d / ω_k, [..., mode, 2]."""
        replicas, frequencies, projection = self._tables()
        boxes, modes = projection.sizes
        fits = replicas is None or (dipoles.dim() == 4 and len(dipoles) == replicas)
        if not fits or dipoles.shape[-2:] != (boxes, 3) or photon_q.shape[-2:] != (modes, 2):
            lead = "..." if replicas is None else f"{replicas} replicas, bead"
            raise InputError(
                f"this cavity takes dipoles [{lead}, {boxes}, 3] and photon_q "
                f"[{lead}, {modes}, 2], got {list(dipoles.shape)} and {list(photon_q.shape)}"
            )
        # Its layout would pass to the state, and the rounding of later sums depends on layout.
        shift = projection.onto_modes(dipoles[..., :2]).contiguous()
        return torch.addcmul(shift, frequencies, photon_q)

    def forward(self, dipoles: Tensor, photon_q: Tensor) -> Tensor:
        return self._strain(dipoles, photon_q).square().sum((-2, -1)) / 2

    def forces(self, dipoles: Tensor, photon_q: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the energy's gradient by the dipoles and by photon_q, without autograd."""
        _, frequencies, projection = self._tables()
        pull = -self._strain(dipoles, photon_q)
        return nn.functional.pad(projection.onto_boxes(pull), (0, 1)), frequencies * pull


def lifetimes(cavity: nn.Module | None, replicas: int, modes: int) -> Tensor | None:
    """The checked `lifetime` of any cavity module, or None if it has no loss."""
    lifetime = getattr(cavity, "lifetime", None)
    if lifetime is None:
        return None
    shapes = (), (modes,), (replicas, 1), (replicas, modes)
    if not isinstance(lifetime, Tensor) or lifetime.shape not in shapes:
        raise InputError(
            f"cavity.lifetime must be a tensor of shape [], [{modes}] for the modes, or "
            f"[{replicas}, 1 or {modes}] for the replicas"
        )
    if not (lifetime.is_meta or bool((lifetime > 0).all())):
        raise InputError(f"cavity.lifetime must be positive, got {float(lifetime.detach().min())}")
    return lifetime
