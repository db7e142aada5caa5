"""The parts of the energy: first box by box, which a rank does alone, and then their totals."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.dynamics.integrators.ring_polymer import centroid_virial, springs
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.state import State


@dataclass(frozen=True)
class EnergyTerms:
    """`temperature` is kT. All is in atomic units."""

    evaluator: ForceEvaluator
    integrator: VelocityVerlet
    temperature: float

    def by_box(self, state: State) -> Tensor:
        """[replica, bead, box, part]: potential, kinetic and, with beads, that of the springs."""
        molecules = self.evaluator.molecular_energy(state.positions, state.photon_q)
        parts = [molecules, self.integrator.kinetic(state.momenta)]
        if state.positions.shape[1] > 1:
            stretch = springs(state.positions, self.temperature)
            parts.append((self.integrator.masses @ stretch).sum(-1))
        return torch.stack(parts, -1)

    def totals(
        self, by_box: Tensor, properties: Tensor, photon_q: Tensor, photon_p: Tensor
    ) -> dict[str, Tensor]:
        """Each [replica, bead], from the values of all boxes."""
        molecules, kinetic, *ring = by_box.sum(2).unbind(-1)
        parts = {
            "potential_molecules": molecules,
            "potential_cavity": self.evaluator.coupling.energy(properties, photon_q),
            "kinetic_atoms": kinetic,
            "kinetic_photons": photon_p.square().sum((-2, -1)) / 2,
        }
        if ring:
            parts["potential_springs"] = ring[0] + springs(photon_q, self.temperature).sum((-2, -1))
        return parts

    def quantum_kinetic(self, state: State) -> tuple[Tensor, Tensor]:
        """By the centroid virial: [replica, 1, box] for the atoms, and [replica, 1] for photons."""
        place, every = (state.positions, state.photon_q), self.integrator.slow_every
        on_atoms, on_photons = self.evaluator.forces(*place, float(every))
        if every > 1:  # a step has left those forces at hand, and the others cost little
            on_atoms = self.evaluator.forces(*place, 0.0)[0].lerp(on_atoms, 1 / every)
        photons = centroid_virial(state.photon_q, on_photons, self.temperature)
        return centroid_virial(state.positions, on_atoms, self.temperature), photons.sum(-1)
