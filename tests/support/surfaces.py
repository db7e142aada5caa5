"""Structures, untrained surfaces and synthetic labels, for the tests of learned surfaces."""

import ase.io
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import molecule
from scipy.spatial.transform import Rotation

from tests.support.helpers import ROOT
from torchcav.config.surface_file import surface_content
from torchcav.learned.bonding import structure_of
from torchcav.learned.description import Architecture, Description
from torchcav.learned.domain import measure, merged
from torchcav.learned.network import Network
from torchcav.units import ANGSTROM

CO2_DATA = ROOT / "train" / "co2"
DIPOLE = {"dipole_key": "mu", "dipole_unit": "e*bohr"}
BORN = {"born_key": "z", "born_unit": "e", "born_order": "dipole-first"}
ENERGY = {"energy_key": "e", "energy_unit": "hartree"}
FORCES = {"forces_key": "f", "forces_unit": "hartree/bohr"}
TINY = {"model.channels": 4, "model.hidden": 8, "model.radial": 6, "training.accelerator": "cpu"}

anywhere = pytest.mark.filterwarnings("ignore:.* is outside its training range")


def liquid(*names, edge=7.0, seed=0, shake=0.03):
    """Up to eight turned and distorted molecules in a periodic cube; with no edge, a cluster."""
    random, atoms = np.random.default_rng(seed), Atoms(cell=[edge or 0] * 3, pbc=bool(edge))
    for name, corner in zip(names, np.ndindex(2, 2, 2), strict=False):
        part = molecule(name)
        shape = Rotation.random(random_state=random).apply(part.positions - part.positions.mean(0))
        part.positions = shape + np.array(corner) * (edge or 7.0) / 2
        atoms += part
    atoms.positions += random.normal(0, shake, (len(atoms), 3))
    return atoms


def bohr(atoms):
    return torch.tensor(atoms.positions * ANGSTROM)


def untrained(path, atoms, size, outputs=("dipole", "energy"), force_field=None, **numbers):
    """Stores a network with random weights, whose range is that of `atoms` and of wider ones."""
    elements = sorted(set(atoms.symbols))
    numbers = {"radial": 5, "degree": 2, "channels": 4, "hidden": 6, "blocks": 1} | numbers
    shape = Architecture(size=size, elements=elements, outputs=list(outputs), cutoff=7.0, **numbers)
    network = Network(shape)
    network.randomize(1)
    network.charges.copy_(torch.linspace(0.4, -0.4, len(elements)))
    structure, positions = structure_of(atoms)
    domain = merged(measure(structure, s * positions[None], shape) for s in (0.95, 1, 1.05))
    description = Description(
        architecture=shape,
        domain=domain,
        atom_energies=[-1.0] * len(elements),
        force_field=force_field,
    )
    path.write_bytes(surface_content(description, network.state_dict(), torch.zeros(1).long()))
    return path


def toy_labels(atoms):
    """Analytic labels for whole waters in O H H order: charge flux, and springs."""

    def arms(positions):
        waters = positions.view(-1, 3, 3)
        return waters[:, 1:] - waters[:, :1]

    def dipole(positions):
        bonds = arms(positions)
        lengths = bonds.norm(dim=-1, keepdim=True)
        return ((0.4 + 0.5 * (lengths.flip(1) - 1.83)) * bonds).sum((0, 1))

    def energy(positions):
        bonds = arms(positions)
        across = (bonds[:, 0] - bonds[:, 1]).norm(dim=-1)
        stretch = 0.25 * (bonds.norm(dim=-1) - 1.8).square().sum()
        return stretch + 0.05 * (across - 2.9).square().sum() - 76.0 * len(bonds)

    positions, jacobian = bohr(atoms), torch.func.jacrev
    atoms.info.update(mu=dipole(positions).numpy(), e=energy(positions).item())
    atoms.arrays["z"] = jacobian(dipole)(positions).transpose(0, 1).flatten(1).numpy()
    atoms.arrays["f"] = -jacobian(energy)(positions).numpy()
    return atoms


def waters(frames, count=1, edge=None, seed=0):
    seeds = range(1000 * seed, 1000 * seed + frames)
    return [toy_labels(liquid(*["H2O"] * count, edge=edge, seed=s, shake=0.04)) for s in seeds]


def written(path, frames):
    ase.io.write(path, frames)
    return str(path)
