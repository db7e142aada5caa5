"""Polarizable CO2, and the energy of polarizable boxes written out with its whole matrix."""

import torch

import torchcav as tc
from tests.support.surfaces import liquid, untrained
from torchcav.config.surface_file import read_surface, surface_content

PER_ATOM = 6.0  # bohr³, which gives liquid CO2 an index of about 1.2


def polarizable_co2(path, scale=3.0, has_local_field=True, size="molecular"):
    """Stores a network whose random part is `scale` times its usual size."""
    trained = read_surface(untrained(path, liquid("CO2", "CO2"), size, ["polarizability"]))
    trained.weights["polarizabilities"].fill_(PER_ATOM)
    trained.weights["polarizability_scales"].fill_(scale)
    description = trained.description.model_copy(update={"has_local_field": has_local_field})
    path.write_bytes(surface_content(description, trained.weights, trained.seen))
    return {"molecules.polarizability": str(path)}


class Explicit(tc.LightMatterCoupling):
    """½ b·A⁻¹b in the empty cavity. `chi` is a number, or maps positions to [..., 3, 3]."""

    def __init__(self, chi, dipole_factor=1.0):
        super().__init__()
        self.chi, self.dipole_factor = chi, dipole_factor

    def box_properties(self, positions):
        if callable(self.chi):
            return self.chi(positions).flatten(-2)
        return self.chi * torch.eye(3).to(positions).flatten().expand(*positions.shape[:-2], 9)

    def forward(self, cavity, dipoles, properties, photon_q):
        f = cavity.coupling / cavity.frequency * cavity.mode_functions().flatten(0, 1)
        f = f if cavity.weights is None else f * cavity.weights.sqrt()[:, None]
        b = (cavity.mode_frequencies()[:, None] * photon_q).flatten(-2)
        b = b + self.dipole_factor * torch.einsum("kga,...ga->...k", f, dipoles)
        a = torch.einsum("kga,...gab,lgb->...kl", f, properties.unflatten(-1, (3, 3)), f)
        inverse = torch.linalg.inv(torch.eye(len(f)).to(f) + a)
        return torch.einsum("...k,...kl,...l", b, inverse, b) / 2
