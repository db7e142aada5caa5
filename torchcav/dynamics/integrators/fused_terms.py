"""Divides the forces between a fused step and torch."""

from typing import Any

import torch
from torch import Tensor

from torchcav.dynamics.forces.evaluator import CachedValues, ForceEvaluator
from torchcav.dynamics.forces.terms import KernelTerm
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.kernels.interface import StepInputs
from torchcav.state import State


class FusedTerms:
    """Describes a system to the kernels of a fused step, and computes the terms that they lack.

    Args:
        on_kernel: the term that the kernels compute themselves. Torch adds the other terms.
        charges: those of the atoms, [atom], or None if no dipole is needed.

    Attributes:
        inputs: what the kernels get.
    """

    def __init__(
        self,
        evaluator: ForceEvaluator,
        integrator: VelocityVerlet,
        on_kernel: KernelTerm | None,
        charges: Tensor | None,
    ) -> None:
        self._evaluator, self._on_kernel = evaluator, on_kernel
        self._others = [term for term in evaluator.terms if term is not on_kernel]
        self._energies: dict[Any, Tensor | None] = {}
        self.inputs = StepInputs(
            integrator.masses,
            torch.zeros_like(integrator.masses) if charges is None else charges,
            integrator.timestep,
            on_kernel.kernel if on_kernel else None,
            self._other_forces if self._others else None,
            evaluator.coupling.cavity,
            evaluator.coupling.shard,
        )

    def remember(self, state: State, energy: Tensor | None, dipoles: Tensor | None) -> None:
        """Keeps the kernel's energy and dipoles, and the other energies, for the observers."""
        self._energies[self._on_kernel] = energy
        energies = [self._energies[term] for term in self._evaluator.terms]
        self._evaluator.remember(state.positions, state.photon_q, CachedValues(dipoles, energies))

    def _other_forces(self, positions: Tensor, pair_weight: float) -> Tensor | None:
        forces = None
        for term in self._others:
            forces, self._energies[term] = term.add_forces(positions, pair_weight, False, forces)
        return forces
