"""Force fields and boxes that put every part of a kernel to work, and their plain energy."""

import math
from unittest import mock

import torch

from tests.support.brine import IONS, WATER
from tests.support.helpers import load
from torchcav.kernels.cpu import choice
from torchcav.molecules import pairs
from torchcav.molecules.term_kernels import PAIR_TERMS
from torchcav.simulation import system_of

# A chain with 1-4 weights, dihedrals and a virtual site, among ions, with 9-6 Lennard-Jones.
CHAIN = """
[types.C]
element = "C"
mass = "12 u"
charge = "0.1 e"

[types.X]
charge = "-0.5 e"
lennard_jones = false

[species.chain]
atoms = ["C", "C", "C", "C", "C"]
bonds = [[1, 2], [2, 3], [3, 4], [4, 5]]
angles = [[1, 2, 3], [2, 3, 4], [3, 4, 5]]
dihedrals = [[1, 2, 3, 4], [2, 3, 4, 5]]
sites = [{ type = "X", atoms = [2, 3], weights = [0.4, 0.6] }]
geometry = { unit = "bohr", positions = [[0,0,0], [2,2,0], [4,0,1], [6,2,0], [8,0,0]] }

[[bonds]]
types = ["C", "C"]
style = "harmonic"
r0 = "2.9 bohr"
k2 = "0.1 hartree/bohr^2"

[[angles]]
types = ["C", "C", "C"]
style = "harmonic"
theta0 = "110 deg"
k = "0.07 hartree/rad^2"

[[dihedrals]]
types = ["C", "C", "C", "C"]
style = "harmonic"
k = "2e-3 hartree"
sign = 1
n = 3

[within_molecules]
lennard_jones = [0, 0, 0.5]
coulomb = [0, 0.2, 0.8]
""" + "".join(
    f'[[pairs]]\ntypes = ["C", "{other}"]\nstyle = "12-6"\nepsilon = "1e-4 hartree"\n'
    f'sigma = "{sigma} bohr"\n'
    for other, sigma in (("C", 6.0), ("O", 5.5), ("Na", 5.0), ("Cl", 7.0))
)
MIXTURE = (WATER + IONS + CHAIN).replace("12-6", "9-6")


def always(method):
    """Within the block, the CPU's kernel gives every box to "clusters", or to "all_pairs"."""
    least = 1 if method == "clusters" else math.inf
    return mock.patch.multiple(choice, LEAST_FOR_CLUSTERS=least, ALWAYS_CLUSTERS=least)


def loaded(mesh, *overrides, preset="water", backend="auto"):
    with mock.patch.object(pairs, "LEAST_FOR_MESH", 0 if mesh else math.inf):
        return load(*overrides, preset=preset, backend=backend)


def cell(edges):
    return {"molecules.cell": [f"{edge} bohr" for edge in edges]}


def scattered(sim, boxes, seed):
    """Distorted molecules at random places, far outside the cell."""
    topology, random = system_of(sim).packer.topology, torch.Generator().manual_seed(seed)
    shape = boxes, len(topology.molecule), 3
    centres, jitter = torch.randn(2, *shape, generator=random, dtype=torch.float64)
    return 100 * centres[:, topology.molecule] + topology.geometry + 0.2 * jitter


def in_torch(field, positions, pair_weight=1.0):
    """The energy from each term's own torch code."""
    terms = field.terms().items()
    return sum(
        pair_weight * t(positions) if n in PAIR_TERMS else t.energy(positions) for n, t in terms
    )


def assert_close_by_box(found, expected, tolerance):
    scale = expected.abs().amax((1, 2), keepdim=True)
    torch.testing.assert_close(found / scale, expected / scale, rtol=0, atol=tolerance)
