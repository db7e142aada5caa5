"""The kernels of learned surfaces, against e3nn, on the CPU's kernels and on those of the GPU."""

import numpy as np
import pytest
import torch
from ase import Atoms

import torchcav as tc
from tests.support.helpers import CO2, DOUBLE, SMALL, both_kernels, everything, load, merged, warm
from tests.support.surfaces import anywhere, bohr, liquid, untrained
from torchcav.dynamics.backend import Backend
from torchcav.kernels import surface_interface
from torchcav.kernels.cpu.simd import blocks

pytestmark = [anywhere, both_kernels]

MIXTURE = "CH3CN", "H2O", "CO2", "CH3OH"
WATER = {"molecules.count": 8, "molecules.density": "1 g/cm^3", "molecules.dipole": "water-dipole"}
DRIVE = {"drives.field": {"on": "dipoles", "field": "3 V/nm", "frequency": "2340 cm^-1"}}


def leaning(atoms, periodic=True):
    atoms.cell, atoms.pbc = atoms.cell.array + np.tril(np.full((3, 3), 1.3), -1), periodic
    return atoms


STRUCTURES = {
    "triclinic": lambda: leaning(liquid(*MIXTURE, edge=9.0)),
    "slab": lambda: leaning(liquid(*MIXTURE, edge=9.0), [True, False, True]),
    "cluster": lambda: liquid(*MIXTURE, edge=None),
    "thinner than the cutoff": lambda: liquid("H2O", edge=3.3),
    "many parts and bins": lambda: liquid(*["H2O"] * 8, edge=6.3).repeat((3, 2, 1)),
    "longer than the cutoff": lambda: liquid("biphenyl", edge=11.5),
    "lone atoms": lambda: liquid("H2O", edge=8.0) + Atoms("Ar2", [(4, 4, 4), (0, 3, 4)]),
}
SHAPES = [
    {"radial": 1, "degree": 1, "channels": 1, "hidden": 1, "blocks": 3},
    {"radial": 17, "degree": 3, "channels": 9, "hidden": 20, "blocks": 2},
    {"radial": 8, "degree": 2, "channels": 16, "hidden": 8, "blocks": 1},
]


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def derivatives(module, positions, scale=1.0):
    """Returns the values, a vector-Jacobian product, and the derivatives of that by both inputs."""
    positions = positions.clone().requires_grad_()
    values = module(positions)
    weights = (scale * noise(*values.shape)).requires_grad_()
    (gradient,) = torch.autograd.grad(values, positions, weights, create_graph=True)
    second = torch.autograd.grad(gradient, (positions, weights), scale * noise(*positions.shape))
    return values, gradient, *second


def assert_near(found, expected, tolerance):
    for own, right in zip(found, expected, strict=True):
        assert right.abs().max() > 0 and (own - right).abs().max() <= tolerance * right.abs().max()


def on_kernel(source, atoms, kernels, output="dipole", precision=torch.float64):
    module = tc.load_surface(source, atoms, output)
    module.backend, module.precision = Backend(kernels), precision
    assert module.backend.surface_kernel(module)[0]
    return module


def water(kernels):
    atoms = liquid(*["H2O"] * 8, edge=6.3).repeat((3, 2, 1))
    module = on_kernel("water-dipole", atoms, kernels, precision=torch.float32)
    return module.backend.surface_kernel(module)[0], bohr(atoms)[None]


@pytest.mark.parametrize("size", ["molecular", "environment"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_shape_and_structure_matches_e3nn(name, size, kernels, tmp_path):
    assert blocks.BLOCK == surface_interface.BLOCK
    atoms, number = STRUCTURES[name](), list(STRUCTURES).index(name) + (size == "molecular")
    # The network knows more elements than the structure holds.
    known = liquid(*MIXTURE, "HCl", edge=None) + Atoms("Ar", [(20, 20, 20)])
    path = untrained(tmp_path / "m.safetensors", known, size, **SHAPES[number % len(SHAPES)])
    positions = bohr(atoms) + 0.03 * noise(2, len(atoms), 3)
    for output in ("dipole", "energy"):
        module = on_kernel(path, atoms, kernels, output)
        double = derivatives(module, positions)
        module.precision = torch.float32
        single = derivatives(module, positions)
        module.backend, module.precision = Backend("torch"), torch.float64
        expected = derivatives(module, positions)
        assert_near(double, expected, 1e-11)
        assert_near(single, expected, 2e-5)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_weights_and_directions_may_be_beyond_the_range_of_float32(scale, kernels):
    atoms = liquid(*["H2O"] * 8, edge=6.3)
    module = on_kernel("water-dipole", atoms, kernels, precision=torch.float32)
    found = derivatives(module, bohr(atoms), scale)
    module.backend, module.precision = Backend("torch"), torch.float64
    assert_near(found, derivatives(module, bohr(atoms), scale), 2e-5)


def test_no_bit_depends_on_the_age_of_the_lists(kernels):
    """The atoms creep through the skin and the faces of the cell, jump, and finally crowd."""
    (kept, start), weights = water(kernels), noise(1, 3)
    velocities = 0.04 * noise(*start.shape) + 0.03
    path = [start + n * velocities for n in range(9)] + [start + 40.0, start, 0.55 * start, start]
    for positions in path:
        fresh = type(kept)(kept.tables)
        assert all(map(torch.equal, kept(positions, weights), fresh(positions, weights)))
    if kernels == "auto":
        assert 4 < kept._batches[1].lists.builds.item() < len(path) - 2


def test_a_crowd_that_no_list_has_room_for_matches_e3nn(kernels):
    atoms = liquid(*["H2O"] * 8, edge=6.3).repeat((3, 3, 2))
    module, crowd = on_kernel("water-dipole", atoms, kernels), 0.55 * bohr(atoms)
    module(bohr(atoms))
    found = module(crowd), module.born_charges(crowd)
    module.backend = Backend("torch")
    assert_near(found, (module(crowd), module.born_charges(crowd)), 1e-11)


def test_no_bit_depends_on_the_batch_the_threads_or_a_lost_box(kernels):
    (kernel, start), weights, before = water(kernels), noise(4, 3), torch.get_num_threads()
    batch = start + 0.1 * noise(4, *start.shape[1:])
    alone = [kernel(batch[n : n + 1], weights[n : n + 1]) for n in range(4)]
    expected = [torch.cat(column) for column in zip(*alone, strict=True)]
    spoiled = batch.clone()
    spoiled[1, 7, 0], spoiled[2, 0, 1] = torch.nan, 1e9
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            for found, right in zip(kernel(spoiled, weights), expected, strict=True):
                assert found[1:3].isnan().all() and torch.equal(found[::3], right[::3])
            assert all(map(torch.equal, kernel(batch, weights), expected))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(kernel(batch)[0], expected[0])
    assert [x.shape for x in kernel(batch[:0], weights[:0])] == [(0, 3), batch[:0].shape]


@pytest.fixture
def systems(tmp_path):
    atoms = liquid(*["CO2"] * 4, edge=8.0)
    path = untrained(tmp_path / "m.safetensors", atoms, "environment", force_field=CO2)
    both = merged(SMALL, {"molecules.dipole": path, "molecules.energy": path})
    return {
        "driven water": ("water", merged(WATER, DRIVE, {"dynamics.slow_every": 2})),
        "bare water": ("water", merged(WATER, DRIVE, {"cavity": None})),
        "both surfaces": ("cavity1", merged(both, {"cavity.lifetime": "30 fs"})),
        "ring polymers": ("cavity1", merged(both, DRIVE, {"dynamics.beads": 2})),
    }


@pytest.mark.parametrize("name", ["driven water", "bare water", "both surfaces", "ring polymers"])
def test_the_fused_step_equals_plain_torch(name, systems, kernels):
    preset, changes = systems[name]
    fast, plain = (load(changes, DOUBLE, preset=preset, backend=x) for x in (kernels, "torch"))
    if kernels == "warp" or name != "ring polymers":
        assert fast.backend()["step"] == "fused" and "torch" not in str(fast.backend())
    start, options = warm(fast, replicas=2, steps=4), {"thermostat": name == "both surfaces"}

    def observe(sim):
        return lambda state: (*everything(sim)(state), sim.dipole(state.positions))

    seen, expected = (sim.rollout(start, 4, observe(sim), 2, **options)[1] for sim in (fast, plain))
    torch.testing.assert_close(seen, expected, rtol=0, atol=1e-9)
    end, _ = fast.rollout(fast.rollout(start, 1, **options)[0], 3, **options)
    assert all(map(torch.equal, end.tensors(), (x[-1] for x in seen)))


def test_gradients_through_a_trajectory_equal_those_of_plain_torch(systems, kernels):
    (preset, changes), found = systems["both surfaces"], []
    start = warm(load(changes, DOUBLE, preset=preset), steps=4)
    for backend in (kernels, "torch"):
        sim = load(changes, DOUBLE, preset=preset, backend=backend)
        wanted = start.positions.clone().requires_grad_(), sim.cavity.coupling.requires_grad_()
        end, _ = sim.rollout(start.replace(positions=wanted[0]), 3)
        found.append(torch.autograd.grad(end.photon_p.square().sum(), wanted))
    assert_near(*found, 1e-9)


def test_the_backend_says_that_gradients_by_weights_come_from_torch(kernels):
    dipole = load(WATER, DOUBLE, preset="water", backend=kernels).dipole.requires_grad_()
    kernel, reason = dipole.backend.surface_kernel(dipole)
    assert kernel is None and "runs in torch, because a weight needs a gradient" in reason.text
