"""Against a live LAMMPS, in cells that are smaller, larger and not cubic."""

import functools

import numpy as np
import pytest
import torch

from tests.support import lammps_peer
from tests.support.helpers import TIGHT, all_paths, energy_and_forces, load, rms, warm

pytest.importorskip("lammps")

CELLS = {
    "the paper's": (36, (25.263, 25.263, 25.263)),
    "shorter than the cutoff": (8, (15.3, 15.3, 15.3)),
    "two molecules": (2, (10.5, 11.0, 11.5)),
    "brick": (30, (19.0, 23.0, 31.0)),
    "slab": (24, (11.0, 30.0, 33.0)),
    "rod": (18, (12.0, 13.0, 52.0)),
    "dense": (45, (24.0, 24.0, 25.0)),
    "dilute": (36, (45.905, 45.905, 45.905)),
    "longer than two cutoffs": (120, (37.0, 38.0, 39.0)),
}


def molecules(name):
    count, cell = CELLS[name]
    return {"molecules.count": count, "molecules.cell": [f"{x} bohr" for x in cell], "cavity": None}


@functools.cache
def oracle(name):
    """A warm box and LAMMPS's answer. LAMMPS clamps its force within 0.001 rad of 180°."""
    boxes = warm(load(molecules(name)), replicas=4, steps=600).positions[:, 0, 0]
    arms = boxes.unflatten(1, (-1, 3))[:, :, 1:] - boxes[:, ::3, None]
    bends = torch.nn.functional.normalize(arms, dim=-1).sum(2).norm(dim=-1).amin(1)
    assert bends.max() > 0.002
    positions = boxes[bends.argmax()].numpy()
    return positions, *lammps_peer.converged(positions, CELLS[name][1])


@all_paths
@pytest.mark.parametrize("name", CELLS)
def test_default_accuracy(name, backend):
    positions, _, expected = oracle(name)
    _, forces = energy_and_forces(load(molecules(name), backend=backend).force_field, positions)
    assert rms(forces.numpy() - expected) <= 5e-6


@all_paths
@pytest.mark.parametrize("name", CELLS)
def test_tight_accuracy(name, backend):
    positions, expected_energy, expected = oracle(name)
    force_field = load(molecules(name), TIGHT, backend=backend).force_field
    energy, forces = energy_and_forces(force_field, positions)
    assert rms(forces.numpy() - expected) <= 5e-8
    # LAMMPS approximates erfc to 1e-7, which shows in its energy.
    np.testing.assert_allclose(energy, expected_energy, rtol=0, atol=5e-8 * len(positions))
