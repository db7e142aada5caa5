"""Switches, and pairs with constants of their own, in every kernel against plain torch."""

from unittest import mock

import pytest
import torch

from tests.support import chains
from tests.support.boxes import always, assert_close_by_box, in_torch, loaded
from tests.support.helpers import DOUBLE, assert_same_state, energy_and_forces
from torchcav.dynamics.backend import kernel_of
from torchcav.molecules.pairs import PeriodicPairs

pytestmark = pytest.mark.slow
SWITCHES = [("charmm", "12-6"), ("quintic", "9-6"), ("charmm_force", "12-6"), (None, "12-6")]
# Each has its method, whether it has a mesh, and its lattice. The cells have many images or one.
BOXES = {
    "tiny": ("all_pairs", False, (1, 2, 1)),
    "quartered": ("all_pairs", False, (2, 2, 3)),
    "wide": ("all_pairs", False, (2, 3, 3)),
    "clusters": ("clusters", False, (2, 2, 3)),
    "mesh": ("clusters", True, (2, 3, 3)),
}


def chain_box(folder, name, content, *changes, backend="auto"):
    _, mesh, counts = BOXES[name]
    overrides, positions = chains.box(folder, content, counts)
    sim = loaded(mesh, overrides, *changes, backend=backend)
    return sim, torch.tensor(positions) * torch.tensor([1, 1.01]).double()[:, None, None]


def results(potential, positions, parameters):
    """The energy, its gradient, and the derivatives of both by positions and parameters."""
    vector = positions.flip(1).sin()
    inputs = positions.clone().requires_grad_(), *parameters
    energy = potential(inputs[0])
    (slope,) = torch.autograd.grad(energy.sum(), inputs[0], create_graph=True)
    of_forces = torch.autograd.grad(slope, inputs, vector, retain_graph=True)
    return energy, slope, *of_forces, *torch.autograd.grad(energy, inputs, vector[:, 0, 0])


def assert_equals_plain_torch(field, positions, tolerance):
    parameters = [x.requires_grad_() for x in field.lennard_jones.parameters()]
    with mock.patch.object(PeriodicPairs, "forward", side_effect=AssertionError("pairs in torch")):
        found = results(field, positions, parameters)
    expected = results(lambda x: in_torch(field, x), positions, parameters)
    for one, other in zip(found, expected, strict=True):
        assert other.any()
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance * other.abs().max().item())


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("name", ["tiny", "quartered", "wide"])
def test_small_boxes_in_double_precision(tmp_path, name, switch):
    sim, positions = chain_box(tmp_path, name, chains.with_everything(*switch), DOUBLE)
    with always("all_pairs"):
        assert kernel_of(sim.force_field).method(2).lanes_per_box == (
            4 if name == "quartered" else 1
        )
        assert_equals_plain_torch(sim.force_field, positions, 1e-9)


@pytest.mark.parametrize("switch", SWITCHES)
@pytest.mark.parametrize("name", ["quartered", "clusters", "mesh"])
def test_every_method_in_mixed_precision(tmp_path, name, switch):
    error = {"molecules.ewald_error": 1e-6}
    sim, positions = chain_box(tmp_path, name, chains.with_everything(*switch), error)
    with always(BOXES[name][0]):
        assert_equals_plain_torch(sim.force_field, positions, 1e-4)


@pytest.mark.parametrize("switch", SWITCHES)
def test_the_kernels_of_the_gpu(tmp_path, switch):
    content = chains.with_everything(*switch)
    sim, positions = chain_box(tmp_path, "tiny", content, DOUBLE, backend="warp")
    assert_equals_plain_torch(sim.force_field, positions, 1e-9)


def test_centres_without_a_charge_are_switched(tmp_path):
    """They are clustered on their own, as the oxygens of four-site water are."""
    content = chains.with_everything("charmm")
    for kind in content["types"].values():
        kind["charge"] = "0 e"
    sim, positions = chain_box(tmp_path, "clusters", content)
    with always("clusters"):
        found = kernel_of(sim.force_field).forces(positions)
    expected = energy_and_forces(lambda x: in_torch(sim.force_field, x), positions)[1]
    assert_close_by_box(found, expected, 1e-5)


def test_the_fused_step_follows_plain_torch(tmp_path):
    overrides, _ = chains.box(tmp_path, chains.with_everything("charmm"), (1, 2, 2))
    fast, plain = (loaded(False, overrides, DOUBLE, backend=x) for x in ("auto", "torch"))
    assert [fast.backend()[part] for part in ("forces", "step")] == ["numba", "fused"]
    start = fast.initial_state()
    assert_same_state(fast.rollout(start, 10)[0], plain.rollout(start, 10)[0], 1e-8)
