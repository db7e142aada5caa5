"""Divides the forces between a fused step and torch."""

from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.forces.evaluator import CachedValues, ForceEvaluator
from torchcav.dynamics.forces.terms import KernelTerm
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.kernels.interface import ByProducts, StepInputs
from torchcav.kernels.surface_interface import SurfaceKernel
from torchcav.state import State


class FusedTerms:
    """Describes a system to the kernels of a fused step, and computes the terms that they lack.

    Args:
        on_kernel: the force-field term that the kernels compute themselves.
        learned: likewise the term of a learned energy. Torch adds all other terms.
        charges: those of the atoms, [atom], or None if the dipole is learned or is not needed.
        learned_dipole: the kernel of the dipole, if it is learned.

    Attributes:
        inputs: what the kernels get.
    """

    def __init__(
        self,
        evaluator: ForceEvaluator,
        integrator: VelocityVerlet,
        on_kernel: KernelTerm | None,
        learned: Any,
        charges: Tensor | None,
        learned_dipole: SurfaceKernel | None,
    ) -> None:
        self._evaluator, self._on_kernel, self._learned = evaluator, on_kernel, learned
        self._others = [term for term in evaluator.terms if term not in (on_kernel, learned)]
        self._energies: dict[Any, Tensor | None] = {}
        self.inputs = StepInputs(
            integrator.masses,
            torch.zeros_like(integrator.masses) if charges is None else charges,
            integrator.timestep,
            on_kernel.kernel if on_kernel else None,
            self._other_forces if self._others else None,
            evaluator.coupling.cavity,
            evaluator.coupling.shard,
            learned_dipole,
            learned.energy.kernel if learned else None,
        )

    @property
    def energy_was_needed(self) -> bool:
        """Whether an observer has asked for the molecules' energy."""
        return self._evaluator.energy_was_needed

    def remember(self, state: State, found: ByProducts) -> None:
        """Keeps the kernels' energies and dipoles, and the other energies, for the observers."""
        self._energies |= {self._on_kernel: found.energy, self._learned: found.learned_energy}
        # The kernels know of no other property of a box than its dipole.
        known = found.dipoles if self._evaluator.coupling.light_matter is None else None
        momenta, kinetic = state.momenta, None
        if found.kinetic is not None and not momenta.is_inference():  # Those count no changes.
            kinetic = momenta, momenta._version, found.kinetic
        values = CachedValues(known, [self._energies[x] for x in self._evaluator.terms], kinetic)
        self._evaluator.remember(state.positions, state.photon_q, values)

    def _other_forces(self, positions: Tensor, pair_weight: float) -> Tensor | None:
        forces = None
        for term in self._others:
            forces, self._energies[term] = term.add_forces(positions, pair_weight, False, forces)
        return forces
