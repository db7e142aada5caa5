"""The energy, the forces and the dipoles of the light-matter coupling.

Every coupling takes the same path, which is the chain rule. Each box gives its dipole and perhaps
other properties. The cavity turns those of all boxes into forces on the photons and into a field
at each box. The gradient of the box's properties turns that field into forces on the atoms.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcav.cavity.light_matter import LightMatterCoupling
from torchcav.dynamics.forces.functions import BoxFunction, PullBack, checked, linearize
from torchcav.errors import InputError
from torchcav.sharding import Shard


@dataclass(frozen=True)
class Coupling:
    """Couples the boxes that this rank holds to the photons.

    The properties of a box are [replica, bead, box, n]. The first three are its dipole.

    Attributes:
        cavity: the cavity's module, or None for a bare liquid.
        light_matter: None for the standard coupling, whose only properties are the dipoles.
        closed_form: whether `cavity.forces` may replace the autograd of its energy.
    """

    dipole: BoxFunction
    cavity: Any
    light_matter: LightMatterCoupling | None
    closed_form: bool
    shard: Shard

    def properties(self, positions: Tensor) -> Tensor:
        """Returns the properties of this rank's boxes."""
        dipoles = self.dipole(positions)
        if self.light_matter is None:
            return dipoles
        with self.shard.summing(self.light_matter):
            more = self.light_matter.box_properties(positions)
        if not isinstance(more, Tensor) or more.shape[:-1] != dipoles.shape[:-1]:
            raise InputError("light_matter.box_properties must return a tensor [..., property]")
        return torch.cat((dipoles, more.double()), -1)

    def energy(self, properties: Tensor, photon_q: Tensor) -> Tensor:
        """Returns the potential energy of photons and coupling, [replica, bead], for all boxes."""
        if self.cavity is None:
            return photon_q.new_zeros(photon_q.shape[:2])
        if self.light_matter is None:
            return checked("cavity", self.cavity(properties, photon_q), photon_q.shape[:2])
        energy = self.light_matter(self.cavity, properties[..., :3], properties[..., 3:], photon_q)
        return checked("light_matter", energy, photon_q.shape[:2])

    def takes_any_replicas(self) -> bool:
        """Whether `energy` treats all replicas alike, so that many states can be joined as such."""
        return self.cavity is None or (self.closed_form and self.cavity.replicas() is None)

    def forces(
        self, positions: Tensor, photon_q: Tensor, graph: bool
    ) -> tuple[Tensor | None, Tensor, Tensor | None]:
        """Returns the forces on the atoms, those on the photons, and this rank's properties.

        The first and the last are None if there is no cavity.
        """
        if self.cavity is None:
            return None, torch.zeros_like(photon_q), None
        own, onto_atoms = self._linearize(positions, graph)
        properties = self.shard.all_gather(own)
        if self.closed_form:
            field, on_photons = self.cavity.forces(properties, photon_q)
        else:
            energy, pull_back = linearize("cavity", self.energy, properties, photon_q, graph=graph)
            field, on_photons = pull_back(-torch.ones_like(energy))
        return onto_atoms(self.shard.scatter(field))[0], on_photons, own

    def _linearize(self, positions: Tensor, graph: bool) -> tuple[Tensor, PullBack]:
        if self.light_matter is None:
            return self.dipole.linearize(positions, graph)
        return linearize("dipole", self.properties, positions, graph=graph)
