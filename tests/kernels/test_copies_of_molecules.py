"""The CPU kernel with one molecule in each lane, against e3nn."""

import numpy as np
import pytest
import torch
from ase import Atoms

import torchcav as tc
from tests.support.helpers import DOUBLE, ROOT, everything, load, warm
from tests.support.surfaces import anywhere, bohr, liquid, untrained
from torchcav.dynamics.backend import Backend
from torchcav.kernels.cpu.surface import copies

pytestmark = anywhere

OUTPUTS = "dipole", "energy", "polarizability"
SHAPES = [
    {"radial": 1, "degree": 1, "channels": 1, "hidden": 1, "blocks": 3},
    {"radial": 17, "degree": 3, "channels": 9, "hidden": 20, "blocks": 2},
    {"radial": 8, "degree": 2, "channels": 8, "hidden": 16, "blocks": 1},
]


def mixture(periodic=True):
    """Twelve copies of five species. The faces of a triclinic cell cut through the molecules."""
    atoms = liquid("CH3CN", "H2O", "CH3OH", "C6H6", edge=11.0) + Atoms("Ar", [(5.5, 5.5, 5.5)])
    atoms.cell = atoms.cell.array + np.tril(np.full((3, 3), 1.3), -1)
    atoms = atoms.repeat((3, 2, 2))
    atoms.pbc = periodic
    atoms.wrap()
    return atoms


def shaken(atoms, boxes):
    moves = np.random.default_rng(0).normal(0, 0.05, (boxes, len(atoms), 3))
    return bohr(atoms) + torch.tensor(moves)


def kernel_of(path, atoms, output="dipole", precision=torch.float32):
    module = tc.load_surface(path, atoms, output)
    module.precision = precision
    return module.backend.surface_kernel(module)[0]


def value_and_gradient(module, positions):
    positions = positions.clone().requires_grad_()
    values = module(positions)
    weights = torch.tensor(np.random.default_rng(2).normal(size=values.shape))
    return values, torch.autograd.grad(values, positions, weights)[0]


@pytest.mark.parametrize("number", range(len(SHAPES)))
def test_every_shape_and_output_matches_e3nn(number, tmp_path):
    atoms = mixture([True, False, True] if number == 1 else True)
    outputs = OUTPUTS[: SHAPES[number]["degree"] + 1]
    path = untrained(tmp_path / "m.safetensors", atoms, "molecular", outputs, **SHAPES[number])
    positions = shaken(atoms, 3)  # 36 copies fill a group, and start another
    for output in outputs:
        module, found = tc.load_surface(path, atoms, output), {}
        for module.precision, tolerance in ((torch.float32, 2e-5), (torch.float64, 1e-11)):
            assert module.backend.surface_kernel(module)[0].copies
            found[tolerance] = value_and_gradient(module, positions)
        module.backend = Backend("torch")
        expected = value_and_gradient(module, positions)
        for tolerance, results in found.items():
            for own, right in zip(results, expected, strict=True):
                assert (own - right).abs().max() < tolerance * right.abs().max()


def test_no_bit_depends_on_the_batch_the_threads_or_a_lost_box(tmp_path, monkeypatch):
    atoms, before = mixture(), torch.get_num_threads()
    path = untrained(tmp_path / "m.safetensors", atoms, "molecular", **SHAPES[2])
    kernel, batch = kernel_of(path, atoms), shaken(atoms, 7)
    weights = batch[:, 0].clone()
    alone = [kernel(batch[n : n + 1], weights[n : n + 1]) for n in range(7)]
    expected = [torch.cat(column) for column in zip(*alone, strict=True)]
    spoiled, sound = batch.clone(), [0, 3, 4, 5]
    spoiled[1, 7, 0], spoiled[2, 0, 1], spoiled[6, -1, 2] = torch.nan, 1e9, -torch.inf
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            for found, right in zip(kernel(spoiled, weights), expected, strict=True):
                assert found[[1, 2, 6]].isnan().all() and torch.equal(found[sound], right[sound])
            assert all(map(torch.equal, kernel(batch, weights), expected))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(kernel(batch)[0], expected[0]) and kernel(spoiled)[0][1].isnan().all()
    assert [x.shape for x in kernel(batch[:0], weights[:0])] == [(0, 3), batch[:0].shape]
    # Another processor has other lanes. Its compiler may round differently.
    lanes = copies.lanes_for(np.float32)
    monkeypatch.setattr(copies, "lanes_for", lambda _: 48 - lanes)
    for found, right in zip(kernel_of(path, atoms)(batch, weights), expected, strict=True):
        assert (found - right).abs().max() < 1e-6 * right.abs().max()


def test_single_molecules_large_networks_and_environments_take_the_general_kernel(tmp_path):
    single = liquid("CH3CN", "H2O", "CH3OH")
    for atoms, size, channels in (
        (single, "molecular", 8),
        (mixture(), "molecular", 17),
        (mixture(), "environment", 8),
    ):
        path = untrained(tmp_path / f"{size}{channels}.safetensors", atoms, size, channels=channels)
        assert kernel_of(path, atoms).copies is None


def test_the_fused_step_equals_plain_torch(tmp_path):
    field = ROOT / "benchmarks" / "acetonitrile.toml"
    path = untrained(tmp_path / "m.safetensors", liquid("CH3CN"), "molecular", **SHAPES[2])
    changes = {"molecules.model": field, "molecules.count": 9, "molecules.density": "0.7 g/cm^3"}
    changes |= {"molecules.dipole": path, "molecules.energy": path, "dynamics.timestep": "0.05 fs"}
    fast, plain = (load(changes, DOUBLE, preset="cavity0", backend=x) for x in ("auto", "torch"))
    assert fast.backend()["step"] == "fused"
    assert fast.dipole.backend.surface_kernel(fast.dipole)[0].copies
    start = warm(fast, replicas=2, steps=4)
    seen, expected = (sim.rollout(start, 4, everything(sim), 2)[1] for sim in (fast, plain))
    torch.testing.assert_close(seen, expected, rtol=0, atol=1e-9)
