"""The Langevin baths: the thermostat, the damping of ring polymers, and cavity loss."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcav.dynamics.integrators.ring_polymer import mix, normal_modes
from torchcav.parameters import derived
from torchcav.state import State


class Damping(NamedTuple):
    """One step of a bath: p becomes kept · p + spread · noise, in each normal mode of the ring."""

    kept: Tensor
    spread: Tensor


class Langevin(nn.Module):
    """Applies the exact effect of friction and thermal noise on the momenta over one time step.

    When this alternates with velocity Verlet, harmonic modes get the exact kinetic temperature, and
    a spread of positions that the dynamics without a thermostat then keeps. Ring polymers get the
    path-integral Langevin equation (PILE) of Ceriotti and others, J. Chem. Phys. 133, 124104.

    Args:
        masses: `[atom]`, in electron masses.
        temperature: kT, in hartree.
        damping_time: the inverse of the thermostat's friction on the centroids, in atomic units.
        beads: the number of beads in each ring polymer.
        pile_lambda: without the thermostat, an internal mode of the ring polymer feels a friction
            of 2λ times its frequency. With the thermostat, λ is ½, so that every mode is sampled.
    """

    masses: Tensor

    def __init__(
        self,
        masses: Tensor,
        temperature: float,
        damping_time: float,
        beads: int = 1,
        pile_lambda: float = 0.5,
    ) -> None:
        super().__init__()
        self.register_buffer("masses", masses)
        self.temperature, self.damping_time = temperature, damping_time
        self.beads, self.pile_lambda = beads, pile_lambda

    def acts_on(self, thermostat: bool, lifetime: Tensor | None) -> tuple[bool, bool]:
        """Returns whether the atoms feel any bath, and whether the photons do."""
        on_all = thermostat or (self.beads > 1 and self.pile_lambda > 0)
        return on_all, on_all or lifetime is not None

    @derived
    def tables(
        self, duration: float, thermostat: bool, lifetime: Tensor | None
    ) -> tuple[Tensor, Damping, Damping]:
        """Returns the transform to the ring's normal modes, and the atoms' and photons' damping."""
        transform, frequencies = normal_modes(self.beads, self.temperature, self.masses.device)
        friction = frequencies * (1 if thermostat else 2 * self.pile_lambda)
        friction = torch.where(frequencies > 0, friction, thermostat / self.damping_time)
        friction = friction[:, None, None]

        def damping(friction: Tensor, masses: Tensor | float) -> Damping:
            lost = -torch.expm1(-2 * duration * friction)
            scale = (self.beads * self.temperature * masses) ** 0.5
            return Damping(torch.exp(-duration * friction), lost.sqrt() * scale)

        # The loss gets the axes of the photons' momenta: [replica, bead, mode, polarization].
        loss = 0 if lifetime is None else 1 / torch.atleast_2d(lifetime)[:, None, :, None]
        on_atoms = damping(friction[..., None], self.masses[:, None].repeat(1, 3))
        return transform, on_atoms, damping(friction + loss, 1.0)

    def forward(
        self,
        state: State,
        noise: tuple[Tensor | None, Tensor | None],
        duration: float,
        thermostat: bool = True,
        lifetime: Tensor | None = None,
    ) -> State:
        """Returns the state after the baths have acted for `duration`, in atomic units.

        With the thermostat, an infinite duration draws fresh Maxwell-Boltzmann momenta.

        Args:
            noise: standard normal numbers, shaped as `momenta` and as `photon_p`. Each is None
                where no bath acts.
            lifetime: [], [mode] or [replica, mode]. Its inverse adds to the photons' friction.
        """
        transform, *dampings = self.tables(duration, thermostat, lifetime)

        def damp(p: Tensor, noise: Tensor | None, damping: Damping) -> Tensor:
            if noise is None:
                return p
            if self.beads == 1:
                return torch.addcmul(damping.kept * p, damping.spread, noise)
            modes = torch.addcmul(damping.kept * mix(transform, p), damping.spread, noise)
            return mix(transform, modes)

        momenta, photon_p = map(damp, (state.momenta, state.photon_p), noise, dampings)
        return state.replace(momenta=momenta, photon_p=photon_p)
