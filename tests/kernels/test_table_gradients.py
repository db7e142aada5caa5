"""The kernels' gradients by charges, Lennard-Jones terms and site weights, against torch."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch

from tests.support.boxes import MIXTURE, always, cell, in_torch, loaded, scattered
from tests.support.brine import quietly
from tests.support.helpers import DOUBLE, SMALL, both_kernels, load, warm
from torchcav.dynamics.backend import kernel_of
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.simulation import system_of

BRINE = {"water": 9, "chain": 3, "sodium": 2, "chloride": 2}


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "mixture.toml"
    path.write_text(MIXTURE, "utf-8")
    return path


@contextmanager
def no_pairs_in_torch():
    """Fails if plain torch computes the distances that all pair terms need."""
    with mock.patch.object(PeriodicPairs, "forward", side_effect=AssertionError("pairs in torch")):
        yield


def free(field):
    """Frees and returns the parameters of the pair terms, and one of the bonds."""
    names = "lennard_jones", "coulomb", "pairs", "bonds.k2"
    return [x.requires_grad_() for name, x in field.named_parameters() if name.startswith(names)]


def gradients(potential, positions, parameters):
    """Those of a weighted energy, and of a vector times the forces as autograd gives them."""
    random = torch.Generator().manual_seed(1)
    vector = torch.randn(positions.shape, generator=random, dtype=torch.float64)
    inputs = positions.clone().requires_grad_(), *parameters
    energy = potential(inputs[0])
    (slope,) = torch.autograd.grad(energy.sum(), inputs[0], create_graph=True)
    of_forces = torch.autograd.grad(slope, inputs, vector, retain_graph=True)
    return *of_forces, *torch.autograd.grad(energy, inputs, vector[..., 0, 0])


def assert_all_close(found, expected, tolerance):
    for one, other in zip(found, expected, strict=True):
        assert other.any()
        torch.testing.assert_close(one, other, rtol=0, atol=tolerance * other.abs().max())


def assert_gradients_equal_plain_torch(field, positions, tolerance):
    parameters = free(field)
    with no_pairs_in_torch():
        found = gradients(field, positions, parameters)
    expected = gradients(lambda x: in_torch(field, x), positions, parameters)
    assert_all_close(found, expected, tolerance)


# Sixteen waters are quartered. The cells have many images, two, and only the nearest.
@both_kernels
@quietly
@pytest.mark.parametrize("edges", [(13, 17, 21), (26, 27, 30), (35, 36, 40)])
@pytest.mark.parametrize("count", [BRINE, {"water": 16}])
def test_all_pairs_in_any_cell(kernels, mixture, count, edges):
    box = {"molecules.count": count, "molecules.model": mixture}
    sim = loaded(False, box, cell(edges), DOUBLE, backend=kernels)
    assert_gradients_equal_plain_torch(sim.force_field, scattered(sim, 5, 0), 1e-9)


@pytest.mark.slow
@both_kernels
@quietly
@pytest.mark.parametrize(("method", "mesh"), [("all_pairs", 0), ("clusters", 0), ("clusters", 1)])
def test_every_method_in_mixed_precision(kernels, mixture, method, mesh):
    box = {"molecules.count": BRINE | {"water": 30}, "molecules.model": mixture}
    # The error of the screening polynomial follows this one, and adds up over all pairs.
    box["molecules.ewald_error"] = 1e-6
    sim = loaded(mesh, box, cell((36, 23, 26)), backend=kernels)
    # The molecules lie near a lattice, since one overlap would hide all other pairs.
    field, topology = sim.force_field, system_of(sim).packer.topology
    places = torch.cartesian_prod(*(torch.arange(n) / n for n in (3, 4, 4))) * field.pairs.cell
    positions = scattered(sim, 2, 0) / 300 + places[topology.molecule] + topology.geometry
    with always(method):
        assert_gradients_equal_plain_torch(field, positions, 2e-4)


@both_kernels
def test_a_well_of_no_depth_and_no_charge_still_have_gradients(kernels):
    sim = load(SMALL, DOUBLE, backend=kernels)
    field = sim.force_field
    field.lennard_jones.epsilon.data[1:] = 0
    field.coulomb.charges.data[0] = 0
    assert_gradients_equal_plain_torch(field, scattered(sim, 2, 0), 1e-9)


@both_kernels
@pytest.mark.parametrize("slow_every", [1, 2])
def test_a_rollout_of_water_by_every_parameter(kernels, slow_every):
    box = {"molecules.count": 6, "molecules.cell": "14 bohr", "dynamics.slow_every": slow_every}
    start = warm(load(box, DOUBLE, preset="water"), steps=20)

    def through_a_rollout(backend):
        sim = load(box, DOUBLE, preset="water", backend=backend)
        parameters = free(sim.force_field)
        end, energy = sim.rollout(start, 8, sim.potential, 4)
        return torch.autograd.grad(end.momenta.square().sum() + energy.sum(), parameters)

    with no_pairs_in_torch():
        found = through_a_rollout(kernels)
    assert_all_close(found, through_a_rollout("torch"), 1e-8)


@both_kernels
def test_second_derivatives_by_parameters_come_from_plain_torch(kernels):
    sim = load(
        {"molecules.count": 4, "molecules.cell": "14 bohr"}, DOUBLE, preset="water", backend=kernels
    )
    field, positions, found = sim.force_field, scattered(sim, 2, 0).requires_grad_(), []
    inputs = positions, *free(field)
    for potential in (field, lambda x: in_torch(field, x)):
        first = torch.autograd.grad(potential(positions).sum(), inputs, create_graph=True)
        found.append(torch.autograd.grad(sum(x.square().sum() for x in first), inputs))
    assert_all_close(*found, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["all_pairs", "clusters"])
def test_the_sums_do_not_depend_on_the_threads(method):
    sim, threads, found = load(), torch.get_num_threads(), []
    state = sim.initial_state()
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            with always(method):
                kernel = kernel_of(sim.force_field)
                found.append(kernel.table_gradients(state.positions, state.momenta, 1.0, True))
    finally:
        torch.set_num_threads(threads)
    assert all(all(map(torch.equal, each, found[0])) for each in found[1:])
