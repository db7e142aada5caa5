"""Clusters, neighbour lists and mesh Ewald. Lowered thresholds let small boxes take those paths."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcav as tc
from tests.support import lammps_peer
from tests.support.boxes import (
    MIXTURE,
    always,
    assert_close_by_box,
    cell,
    in_torch,
    loaded,
    scattered,
)
from tests.support.brine import quietly
from tests.support.helpers import (
    DOUBLE,
    TIGHT,
    all_paths,
    both_kernels,
    energy_and_forces,
    load,
    reference,
    rms,
    warm,
)
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels.cpu.large_box.kernel import LargeBoxKernel
from torchcav.simulation import system_of

both_sums = pytest.mark.parametrize("mesh", [False, True])


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "mixture.toml"
    path.write_text(MIXTURE, "utf-8")
    return path


@pytest.fixture(autouse=True, scope="module")
def clusters_for_every_box():
    with always("clusters"):
        yield


@both_kernels
@quietly
@both_sums
@settings(max_examples=20)
@given(
    counts=st.tuples(st.integers(1, 40), st.integers(0, 18), st.integers(0, 3)),
    edges=st.tuples(*[st.floats(14.0, 70.0)] * 3),
    error=st.sampled_from([1e-4, 5e-6, 1e-9]),
    seed=st.integers(0, 100),
)
def test_kernel_equals_plain_torch_for_any_mixture(
    kernels, mixture, mesh, counts, edges, error, seed
):
    water, chain, salt = counts
    named = {"water": water, "chain": chain, "sodium": salt, "chloride": salt}
    box = {"molecules.count": {k: n for k, n in named.items() if n}, "molecules.model": mixture}
    edges = np.array(edges) * max(1, 25 * (3 * water + 5 * chain + 6) / math.prod(edges)) ** (1 / 3)
    sim = loaded(mesh, box, cell(edges), DOUBLE, {"molecules.ewald_error": error}, backend=kernels)
    field, positions = sim.force_field, scattered(sim, 3, seed)
    kernel = kernel_of(field)
    assert kernels == "warp" or type(kernel.method(3)) is LargeBoxKernel
    energy, forces = kernel.energy_and_forces(positions)
    expected = energy_and_forces(lambda x: in_torch(field, x), positions)
    torch.testing.assert_close(energy, expected[0], rtol=1e-10, atol=1e-10)
    assert_close_by_box(forces, expected[1], 1e-10)
    assert torch.equal(kernel.energy(positions), energy)
    assert torch.equal(kernel.forces(positions), forces)
    for weight in (0.0, 3.0):
        _, weighted = energy_and_forces(lambda x, w=weight: in_torch(field, x, w), positions)
        assert_close_by_box(kernel.forces(positions, weight), weighted, 1e-10)


@both_kernels
@pytest.mark.slow
@both_sums
@pytest.mark.parametrize("preset", ["water", "cavity0"])
def test_mixed_precision_with_hessian_products(kernels, preset, mesh):
    box = {"molecules.count": 70, "molecules.density": "0.9 g/cm^3"}
    state = warm(loaded(mesh, box, preset=preset), 2)
    field = loaded(mesh, box, preset=preset, backend=kernels).force_field
    positions, direction = state.positions[:, 0, 0], state.momenta[:, 0, 0]
    plain = energy_and_forces(lambda x: in_torch(field, x), positions)
    energy, forces = kernel_of(field).energy_and_forces(positions)
    assert rms(forces - plain[1]) < 5e-7
    torch.testing.assert_close(energy, plain[0], rtol=0, atol=1e-5)
    assert torch.equal(kernel_of(field).energy(positions), energy)
    assert torch.equal(kernel_of(field).forces(positions), forces)
    total = lambda x: in_torch(field, x, 2.0).sum()  # noqa: E731
    _, product = torch.autograd.functional.vhp(total, positions, direction)
    for size in (1e-60, 1e60):
        by_kernel = kernel_of(field).hessian_vector_product(positions, size * direction, 2.0)
        assert_close_by_box(by_kernel, size * product, 1e-5)


@both_kernels
@pytest.mark.parametrize("crowd", [1.0, 0.2])
def test_thousands_of_clusters_lose_no_pair_however_they_crowd(kernels, crowd):
    """More than 256 clusters take a second row of bounds for their groups."""
    sim = load(
        {"molecules.count": 1500}, cell([150, 170, 190]), DOUBLE, preset="water", backend=kernels
    )
    topology = system_of(sim).packer.topology
    places = torch.cartesian_prod(*(torch.arange(n) / n for n in (10, 10, 15))).double()
    places = places * sim.force_field.pairs.cell * torch.tensor([1, crowd, crowd])
    positions = (scattered(sim, 1, 0) / 300 + places[topology.molecule] + topology.geometry)[:1]
    _, expected = energy_and_forces(lambda x: in_torch(sim.force_field, x), positions)
    assert_close_by_box(kernel_of(sim.force_field).forces(positions), expected, 1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("error", [1e-4, 5e-6, 1e-7, 1e-9])
@pytest.mark.parametrize(
    ("preset", "count", "edges"),
    [("water", 150, (22, 30, 46)), ("cavity0", 100, (35, 35, 37)), ("water", 60, (90, 80, 70))],
)
def test_the_mesh_meets_the_error_against_the_direct_sum(preset, count, edges, error):
    box = {"molecules.count": count, **cell(edges)}
    positions = warm(load(box, preset=preset), 2).positions
    exact, rough = (
        kernel_of(
            loaded(mesh, box, DOUBLE, {"molecules.ewald_error": e}, preset=preset).force_field
        )
        for mesh, e in ((False, 1e-12), (True, error))
    )
    assert error / 50 < rms(rough.forces(positions) - exact.forces(positions)) < error


@all_paths
@pytest.mark.parametrize(
    ("accuracy", "force_error", "energy_error"), [({}, 5e-6, 3e-4), (TIGHT, 5e-8, 2e-5)]
)
def test_the_mesh_against_the_reference(backend, accuracy, force_error, energy_error):
    data = reference("water_forces")
    field = loaded(True, accuracy, backend=backend).force_field
    energy, forces = energy_and_forces(field, data["positions"])
    assert max(rms(box) for box in forces.numpy() - data["forces"]) <= force_error
    np.testing.assert_allclose(energy, data["energy"], rtol=0, atol=energy_error)


@pytest.mark.slow
def test_a_thousand_waters_against_lammps():
    pytest.importorskip("lammps")
    edges = [50.0, 58.0, 70.0]
    box = {"molecules.count": 1000, **cell(edges)}
    positions = warm(load(box, preset="water")).positions[0, 0, 0]
    expected_energy, expected = lammps_peer.converged_water(positions.numpy(), edges)
    for accuracy, bound in (({}, 5e-6), (TIGHT, 5e-8)):
        field = load(box, accuracy, preset="water").force_field
        energy, forces = energy_and_forces(field, positions)
        assert rms(forces.numpy() - expected) < bound
        assert abs(energy - expected_energy) < bound * len(positions)


@both_kernels
@both_sums
def test_a_box_depends_on_neither_batch_nor_threads_nor_earlier_calls(kernels, mesh):
    sim = loaded(mesh, backend=kernels)
    positions, threads = scattered(sim, 5, 0), torch.get_num_threads()
    alone = [kernel_of(sim.force_field).energy_and_forces(box) for box in positions]
    kernel, expected = (
        kernel_of(sim.force_field),
        [torch.stack(x) for x in zip(*alone, strict=True)],
    )
    try:
        for count in (1, 2, 3, 7):
            torch.set_num_threads(count)
            kernel.forces(positions * math.nan)
            assert all(map(torch.equal, kernel.energy_and_forces(positions), expected))
            assert all(map(torch.equal, kernel.energy_and_forces(positions[3]), alone[3]))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize(
    ("mesh", "backend"),
    [
        *((False, "auto"), (True, "auto"), (True, "torch")),
        *(pytest.param(mesh, "warp", marks=pytest.mark.slow) for mesh in (False, True)),
    ],
)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -1e300, 1e12])
def test_a_bad_coordinate_spoils_its_own_box_visibly(mesh, backend, bad):
    sim = loaded(mesh, {"molecules.count": 30}, backend=backend)
    positions = scattered(sim, 3, 0)
    positions[1, 4, 2] = bad
    energy, forces = energy_and_forces(sim.force_field, positions)
    assert energy.isfinite().tolist() == [True, False, True]
    assert forces.isfinite().all(-1).all(-1).tolist() == [True, False, True]


@pytest.mark.slow
def test_gradients_through_a_rollout_on_the_mesh_equal_those_of_the_direct_sum():
    box, found = {"molecules.count": 20, "molecules.cell": "19 bohr"}, []
    start = warm(load(box, preset="water"))
    for mesh, backend in ((False, "torch"), (True, "torch"), (True, "auto"), (True, "warp")):
        sim = loaded(mesh, box, {"molecules.ewald_error": 1e-6}, backend=backend)
        field = sim.force_field
        free = sim.cavity.coupling, field.coulomb.charges, field.lennard_jones.sigma
        for parameter in free:
            parameter.requires_grad_()
        end, _ = sim.rollout(start, 6)
        found.append(torch.autograd.grad(end.momenta.square().sum(), free))
    for other in found[1:]:
        torch.testing.assert_close(other, found[0], rtol=1e-3, atol=0)


def test_the_plain_mesh_serves_torch_func_but_refuses_vmap():
    sim = loaded(True, {"molecules.count": 10}, DOUBLE)
    positions = scattered(sim, 2, 0)
    gradient = torch.func.grad(lambda x: sim.force_field(x).sum())(positions)
    assert_close_by_box(-gradient, kernel_of(sim.force_field).forces(positions), 1e-10)
    with pytest.raises(tc.InputError, match="vmap"):
        torch.vmap(sim.force_field)(positions)


@both_kernels
@both_sums
def test_a_bond_between_molecules_is_not_dropped(kernels, mesh):
    sim = loaded(mesh, {"molecules.count": 10}, DOUBLE, backend=kernels)
    field, positions = sim.force_field, scattered(sim, 2, 0)
    field.bonds.atoms[3, 1] = 20
    expected = in_torch(field, positions)
    torch.testing.assert_close(field(positions), expected, rtol=1e-12, atol=0)
