"""The fused kernels and the other shortcuts, against plain torch."""

import os
import re
import shutil
import subprocess
import sys

import llvmlite.binding as llvm
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support.helpers import (
    DOUBLE,
    ROOT,
    SMALL,
    assert_same_state,
    both_kernels,
    energy_and_forces,
    load,
    rms,
    warm,
)
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels.cpu.small_box import SmallBoxKernel


def test_the_kernel_is_the_default_and_can_be_switched_off():
    assert isinstance(kernel_of(load(SMALL).force_field).method(3), SmallBoxKernel)
    assert kernel_of(load(SMALL, backend="torch").force_field) is None


@both_kernels
@given(
    count=st.integers(1, 6),
    edges=st.tuples(*[st.floats(8.0, 42.0)] * 3),
    boxes=st.sampled_from([1, 5, 16, 17, 35]),
    error=st.sampled_from([1e-4, 5e-6, 1e-10]),
    seed=st.integers(0, 100),
)
def test_kernel_equals_plain_torch_in_any_cell(kernels, count, edges, boxes, error, seed):
    box = {"molecules.count": count, "molecules.cell": [f"{edge} bohr" for edge in edges]}
    fast, plain = (
        load(box, DOUBLE, {"molecules.ewald_error": error}, backend=backend).force_field
        for backend in (kernels, "torch")
    )
    random = torch.Generator().manual_seed(seed)
    centres = 100 * torch.randn(boxes, count, 1, 3, generator=random, dtype=torch.float64)
    shapes = 1.2 * torch.randn(boxes, count, 3, 3, generator=random, dtype=torch.float64)
    positions = (centres + shapes).flatten(1, 2)
    (energy, forces), expected = (energy_and_forces(f, positions) for f in (fast, plain))
    torch.testing.assert_close(energy, expected[0], rtol=1e-10, atol=1e-11)
    scale = expected[1].abs().amax((1, 2), keepdim=True)
    torch.testing.assert_close(forces / scale, expected[1] / scale, rtol=0, atol=1e-10)
    direction = torch.randn(positions.shape, generator=random, dtype=torch.float64)
    _, product = torch.autograd.functional.vhp(lambda x: plain(x).sum(), positions, direction)
    scale = product.abs().amax((1, 2), keepdim=True)
    by_kernel = kernel_of(fast).hessian_vector_product(positions, direction)
    torch.testing.assert_close(by_kernel / scale, product / scale, rtol=0, atol=1e-9)
    assert torch.equal(fast(positions), energy)
    assert torch.equal(kernel_of(fast).forces(positions), forces)


@both_kernels
@pytest.mark.parametrize("size", [0, 1e-60, 1, 1e60])
@pytest.mark.parametrize("preset", ["cavity0", "water"])
def test_hessian_products_in_mixed_precision_take_directions_of_any_size(kernels, preset, size):
    fast, plain = (
        load({"molecules.count": 20}, preset=preset, backend=b) for b in (kernels, "torch")
    )
    state = warm(fast)
    energy = lambda x: plain.force_field(x).sum()  # noqa: E731
    _, product = torch.autograd.functional.vhp(energy, state.positions, state.momenta)
    by_kernel = kernel_of(fast.force_field).hessian_vector_product(
        state.positions, size * state.momenta
    )
    torch.testing.assert_close(
        by_kernel, size * product, rtol=0, atol=1e-5 * size * product.abs().max()
    )


@both_kernels
def test_mixed_precision_on_both_paths(kernels):
    positions = warm(load(), steps=200).positions[0, 0, :20]
    fast, plain = (
        energy_and_forces(load(backend=backend).force_field, positions)
        for backend in (kernels, "torch")
    )
    assert rms(fast[1] - plain[1]) < 5e-7
    torch.testing.assert_close(fast[0], plain[0], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("edge", "fitted"), [(17, False), (23, False), (25.263, True), (33, True)])
def test_far_images_take_a_polynomial_only_where_it_is_good_enough(edge, fitted):
    box = {"molecules.count": 12, "molecules.cell": f"{edge} bohr", "molecules.ewald_error": 5e-6}
    sim = load(box)
    positions, kernel = warm(sim).positions, kernel_of(sim.force_field)
    assert bool(len(kernel.arrays.pairs.far)) == fitted
    energy, forces = kernel.energy_and_forces(positions)
    expected = energy_and_forces(load(box, DOUBLE, backend="torch").force_field, positions)
    assert rms(forces - expected[1]) < 3e-7
    torch.testing.assert_close(energy, expected[0], rtol=0, atol=1e-5)


@both_kernels
@pytest.mark.parametrize("preset", ["cavity0", "cavity3"])
@pytest.mark.parametrize("cavity", [{}, {"cavity": None}])
def test_shortcut_forces_equal_autograd_of_the_plain_energy(kernels, preset, cavity):
    state = warm(load(cavity, preset=preset), replicas=2)
    inputs = [x.clone().requires_grad_() for x in (state.positions, state.photon_q)]
    plain = load(DOUBLE, cavity, preset=preset, backend="torch")
    energy = plain.potential(state.replace(positions=inputs[0], photon_q=inputs[1]))
    expected = torch.autograd.grad(-energy.sum(), inputs, materialize_grads=True)
    forces = load(DOUBLE, cavity, preset=preset, backend=kernels).forces(state)
    torch.testing.assert_close(forces, expected, rtol=0, atol=1e-12)


@both_kernels
def test_a_box_does_not_depend_on_lane_or_thread(kernels):
    positions = load().initial_state().positions[0, 0]
    kernel, threads = kernel_of(load(backend=kernels).force_field), torch.get_num_threads()
    together = kernel.forces(positions)
    assert torch.equal(kernel.forces(positions.flip(0)).flip(0), together)
    assert torch.equal(kernel.forces(positions[21]), together[21])
    try:
        energy = kernel.energy(positions)
        for count in (1, 2, 3, 5, 16):
            torch.set_num_threads(count)
            assert torch.equal(kernel.forces(positions), together)
            assert all(map(torch.equal, kernel.energy_and_forces(positions), (energy, together)))
            assert torch.equal(kernel.forces(positions[21]), together[21])
    finally:
        torch.set_num_threads(threads)


@both_kernels
@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
def test_a_bad_coordinate_spoils_its_own_box_visibly(kernels, bad):
    sim = load(SMALL, backend=kernels)
    positions = sim.initial_state().positions[0, 0]
    positions[1, 4, 2] = bad
    energy, forces = energy_and_forces(sim.force_field, positions)
    assert energy.isfinite().tolist() == [True, False, True]
    assert forces.isfinite().all(-1).all(-1).tolist() == [True, False, True]


@both_kernels
def test_changed_parameters_reach_the_kernel(kernels):
    fast, plain = load(SMALL, DOUBLE, backend=kernels), load(SMALL, DOUBLE, backend="torch")
    state = warm(fast)
    before = fast.forces(state)
    for sim in (fast, plain):
        for parameter in sim.parameters():
            parameter.data *= 0.97
    assert not torch.allclose(fast.forces(state)[0], before[0])
    assert_same_state(fast.rollout(state, 5)[0], plain.rollout(state, 5)[0], 1e-10)


@both_kernels
@pytest.mark.parametrize("name", ["force_field", "force_field.bonds", "dipole", "cavity"])
def test_no_shortcut_bypasses_a_hook(kernels, name):
    state = warm(load(SMALL))
    forces = []
    for backend, hooked in ((kernels, True), ("torch", True), (kernels, False)):
        sim = load(SMALL, DOUBLE, backend=backend)
        if hooked:
            sim.get_submodule(name).register_forward_hook(lambda _, __, result: 2 * result)
        forces.append(sim.forces(state)[0])
    torch.testing.assert_close(forces[0], forces[1], rtol=0, atol=1e-12)
    assert not torch.allclose(forces[0], forces[2])


def arm_assembly(code):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(re.sub(r"(?m)^target .*", "", code))
    module.triple = "aarch64-linux-gnu"
    machine = llvm.Target.from_triple(module.triple).create_target_machine()
    module.data_layout = str(machine.target_data)
    return machine.emit_assembly(module)


PROBE = """
import sys, torch, torchcav as tc
torch.set_num_threads(1)
from torchcav.dynamics.backend import kernel_of
state = torch.load(sys.argv[1])
sim = tc.load("cavity3", {"dynamics.device": "cpu"})
torch.save(kernel_of(sim.force_field).forces(state), sys.argv[2])
from torchcav.kernels.cpu.small_box import _entry, _worker
open("kernel.ll", "w").writelines(_worker.inspect_llvm().values())
print(sum(_entry.stats.cache_hits.values()), torch.get_num_threads())
"""


@pytest.mark.slow
def test_kernels_are_portable_and_cached_until_any_of_their_sources_changes(tmp_path):
    """A copy of the package, run on this architecture's baseline and cross-compiled to NEON."""
    skip = shutil.ignore_patterns("__pycache__")
    for name in ("torchcav", "models"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=skip)
    sim = load(preset="cavity3")
    positions = warm(sim).positions
    torch.save(positions, tmp_path / "in.pt")
    environment = {
        **os.environ,
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(tmp_path / "c"),
    }

    def probe():
        command = [sys.executable, "-c", PROBE, "in.pt", "out.pt"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert probe() == ["0", "1"]
    assert (
        rms(torch.load(tmp_path / "out.pt") - kernel_of(sim.force_field).forces(positions)) < 5e-8
    )
    code = (tmp_path / "kernel.ll").read_text()
    assert "llvm.x86" not in code
    assert re.search(r"fmla\s+v\d+\.4s", arm_assembly(code))
    assert probe() == ["1", "1"]
    with (tmp_path / "torchcav" / "kernels" / "cpu" / "terms" / "bonded.py").open("a") as file:
        file.write("# changed\n")
    assert probe() == ["0", "1"]
