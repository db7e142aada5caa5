"""The learned polarizability: its symmetry, its kernel, and the shipped surface for water."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchcav as tc
from tests.support.helpers import WARP, shared
from tests.support.surfaces import anywhere, bohr, liquid, untrained
from torchcav.config.surface_file import read_surface
from torchcav.dynamics.backend import Backend
from torchcav.training.evaluation import compare, error_statistics
from torchcav.training.frames import read_frames
from torchcav.training.recipe import Data

pytestmark = anywhere
EVERYTHING = "dipole", "energy", "polarizability"


def test_the_tensor_turns_with_the_molecules(tmp_path):
    atoms = liquid("H2O", "CH3OH", "CO2", edge=None)
    path = untrained(tmp_path / "x.safetensors", atoms, "environment", EVERYTHING)
    surface = tc.load_surface(path, atoms, "polarizability")
    mirrored = -torch.tensor(Rotation.random(random_state=1).as_matrix())
    before, after = surface(bohr(atoms)), surface(bohr(atoms) @ mirrored.T + 3.0)
    assert torch.linalg.eigvalsh(before).diff().min() > 1e-3
    torch.testing.assert_close(before, before.T)
    torch.testing.assert_close(after, mirrored @ before @ mirrored.T)
    with pytest.raises(tc.InputError, match="no Born charges"):
        surface.born_charges(bohr(atoms))


@pytest.mark.parametrize(
    ("kernels", "names", "size", "numbers"),
    [
        ("auto", ("H2O", "CH3OH", "CO2"), "environment", {"blocks": 2, "channels": 9}),
        ("auto", ("CO2", "CO2"), "molecular", {"degree": 3}),
        pytest.param("warp", ("H2O", "CO2"), "environment", {}, marks=WARP.marks),
    ],
)
def test_the_kernel_gives_the_network_with_two_derivatives(tmp_path, kernels, names, size, numbers):
    atoms = liquid(*names)
    path = untrained(tmp_path / "x.safetensors", atoms, size, EVERYTHING, **numbers)
    weights, results = torch.arange(18.0).sin().double().view(2, 3, 3), []
    for backend in (kernels, "torch"):
        surface = tc.load_surface(path, atoms, "polarizability")
        surface.backend = Backend(backend)
        surface.network.polarizabilities.copy_(torch.arange(len(surface.network.charges)) + 2.0)
        surface.network.polarizability_scales.copy_(torch.tensor([0.7, 1.9]))
        assert (surface.backend.surface_kernel(surface)[0] is None) == (backend == "torch")
        boxes = torch.stack((bohr(atoms), 1.02 * bohr(atoms))).requires_grad_()
        values = surface(boxes)
        (first,) = torch.autograd.grad(values, boxes, weights, create_graph=True)
        results.append((values, first, *torch.autograd.grad(first, boxes, boxes.detach().cos())))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_water_has_the_errors_of_its_card_on_unseen_frames():
    path, trained = shared("data/water-bulk/frames.xyz"), read_surface("water-polarizability")
    frames = read_frames(Data(path=str(path), permittivity_key="epsilon"))
    unseen = [frame for frame in frames if not np.isin(frame.checksum(), trained.seen)]
    errors = error_statistics(compare(trained, unseen))
    assert len(unseen) == 100
    assert errors["isotropic_relative_rmse"] == pytest.approx(0.092, abs=5e-4)
    assert errors["anisotropic_relative_rmse"] == pytest.approx(0.101, abs=5e-4)
