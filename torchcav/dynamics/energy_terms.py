"""The terms of the total energy, first for each box and then summed over the boxes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcav.dynamics.forces.evaluator import ForceEvaluator
from torchcav.dynamics.integrators.ring_polymer import centroid_virial, springs
from torchcav.dynamics.integrators.verlet import VelocityVerlet
from torchcav.state import State


@dataclass(frozen=True)
class EnergyTerms:
    """Computes the terms of the energy, in hartree. `temperature` is kT.

    `by_box` needs no other rank, so a run can gather many frames at once before it calls `totals`.
    """

    evaluator: ForceEvaluator
    integrator: VelocityVerlet
    temperature: float

    def box_terms(self, state: State) -> list[Tensor]:
        """Returns the energies of this rank's boxes, each [replica, bead, box].

        The terms are the potential energy, the kinetic energy and, with beads, that of the springs.
        """
        molecules = self.evaluator.molecular_energy(state.positions, state.photon_q)
        kinetic = self.evaluator.known_kinetic(state.momenta)
        parts = [molecules, self.integrator.kinetic(state.momenta) if kinetic is None else kinetic]
        if state.positions.shape[1] > 1:
            stretch = springs(state.positions, self.temperature)
            parts.append((self.integrator.masses @ stretch).sum(-1))
        return parts

    def by_box(self, state: State) -> Tensor:
        """Returns the `box_terms` as one tensor, [replica, bead, box, term]."""
        return torch.stack(self.box_terms(state), -1)

    def totals(
        self, by_box: Tensor, properties: Tensor, photon_q: Tensor, photon_p: Tensor
    ) -> dict[str, Tensor]:
        """Returns each term, [replica, bead], from the energies and properties of all boxes."""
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
        """Returns the centroid-virial estimate of the quantum kinetic energy.

        It is [replica, 1, box] for the atoms, and [replica, 1] for the photons.
        """
        place, every = (state.positions, state.photon_q), self.integrator.slow_every
        on_atoms, on_photons = self.evaluator.forces(*place, float(every))
        if every > 1:  # The step has cached the weighted forces, and those without pairs are cheap.
            on_atoms = self.evaluator.forces(*place, 0.0)[0].lerp(on_atoms, 1 / every)
        photons = centroid_virial(state.photon_q, on_photons, self.temperature)
        return centroid_virial(state.positions, on_atoms, self.temperature), photons.sum(-1)
