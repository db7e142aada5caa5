"""Velocity Verlet for atoms and photons alike."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.parameters import derived
from torchcav.state import State

Forces = Callable[[Tensor, Tensor, float], tuple[Tensor, Tensor]]
# Takes a state and two flags, and returns the state one step later. The first flag asks for a
# complete state; without it, the atoms' momenta are unfinished and the tensors are only lent. The
# second says that an observer will see the state.
Step = Callable[[State, bool, bool], State]


class VelocityVerlet(nn.Module):
    """Advances atoms and photons by one time step of velocity Verlet.

    The finite step raises a frequency ω to (2/Δt) asin(ωΔt/2).

    Args:
        masses: `[atom]`, in electron masses.
        timestep: Δt, in atomic units.
        slow_every: n, for multiple time stepping (r-RESPA). The Lennard-Jones and Coulomb forces
            then act n-fold when the clock stands at a multiple of n steps, and otherwise not.
    """

    masses: Tensor

    def __init__(self, masses: Tensor, timestep: float, slow_every: int = 1) -> None:
        super().__init__()
        self.register_buffer("masses", masses)
        self.timestep, self.slow_every = timestep, slow_every

    def after(self, time: float) -> float:
        """Returns the time one step later. A plain sum would be off by a step after some 10⁸."""
        steps = round(float(time) / self.timestep)
        return (steps + 1) * self.timestep + (time - steps * self.timestep)

    def pair_weight(self, time: float) -> float:
        """Returns the factor on the Lennard-Jones and Coulomb forces at this time."""
        step = round(float(time) / self.timestep)
        return 0.0 if step % self.slow_every else float(self.slow_every)

    @derived
    def inverse_masses(self) -> Tensor:
        """Returns 1/m as [atom, 3], since torch broadcasts slowly along a short last axis."""
        return (1 / self.masses)[:, None].repeat(1, 3)

    @derived
    def _photon_inverse_mass(self) -> Tensor:
        return self.masses.new_ones(())

    @derived
    def _half_inverse_masses(self) -> Tensor:
        return self.inverse_masses().flatten() / 2

    def kinetic(self, momenta: Tensor) -> Tensor:
        """Returns the kinetic energy [...] of momenta [..., atom, 3]."""
        weights = self._half_inverse_masses()  # A matmul would add an operation to every frame.
        return momenta.square().reshape(-1, len(weights)).mv(weights).view(momenta.shape[:-2])

    def propagators(self) -> tuple[Tensor, ...]:
        """Returns cos ωt, sin(ωt)/ω and −ω sin ωt of the free motion, as matrices [bead, bead]."""
        return tuple(self.masses.new_full((1, 1), value) for value in (1, self.timestep, 0))

    def drift(self, q: Tensor, p: Tensor, inverse_masses: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the coordinates and the momenta after one step with no force."""
        return torch.addcmul(q, p, inverse_masses, value=self.timestep), p

    def forward(self, state: State, forces: Forces) -> State:
        """Returns the state one step later.

        `forces` maps the positions, the photon coordinates and the pair weight to the forces on
        atoms and photons. It is called at both ends of the step, so it should cache its result.
        """
        half, time = self.timestep / 2, self.after(state.time)
        on_atoms, on_photons = forces(state.positions, state.photon_q, self.pair_weight(state.time))
        momenta = state.momenta.add(on_atoms, alpha=half)
        photon_p = state.photon_p.add(on_photons, alpha=half)
        positions, momenta = self.drift(state.positions, momenta, self.inverse_masses())
        photon_q, photon_p = self.drift(state.photon_q, photon_p, self._photon_inverse_mass())
        on_atoms, on_photons = forces(positions, photon_q, self.pair_weight(time))
        momenta, photon_p = momenta.add(on_atoms, alpha=half), photon_p.add(on_photons, alpha=half)
        return State(positions, momenta, photon_q, photon_p, time)


def torch_step(evaluator: ForceEvaluator, integrator: VelocityVerlet) -> Step:
    """Returns the step in plain torch. It is differentiable, and defines the other steps."""
    return lambda state, complete, observed: integrator(state, evaluator.forces)


def continues(last: State | None, state: State) -> bool:
    """Whether `state` has the coordinates and the time of `last`, and so the same forces."""
    if last is None or last.time != state.time:
        return False
    return last.positions is state.positions and last.photon_q is state.photon_q
