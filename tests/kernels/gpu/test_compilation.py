"""Compiles the GPU kernels for three generations of GPUs, which needs no GPU."""

import ast
import math
import re
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.support import chains
from tests.support.bonded_styles import STYLES, content, displaced, loaded
from tests.support.boxes import loaded as loaded_box
from tests.support.helpers import SMALL, load
from tests.support.warp_kernels import launches_run, resources, to_ptx
from torchcav import loading
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels import gpu
from torchcav.kernels.gpu.terms.bonded_forms import FORMS
from torchcav.learned.surface import LearnedSurface
from torchcav.molecules import pairs
from torchcav.runs.recorder import Recorder

pytestmark = pytest.mark.slow
ARCHITECTURES = 80, 89, 90
PAIR_TASKS = "within_molecules", "between_molecules", "neighbours"
WATER = {"molecules.count": 50, "molecules.density": "1 g/cm^3"}
LEARNED = WATER | {
    "molecules.dipole": "water-dipole",
    "drives.field": {"on": "dipoles", "field": "3 V/nm", "frequency": "2340 cm^-1"},
}
# Each has a preset, its changes, and whether its boxes count as large.
SYSTEMS = [
    ("cavity1", SMALL | {"dynamics.slow_every": 2}, False),
    ("water", WATER, False),
    ("water", WATER, True),
]


def kernels_in(precision):
    """Gives the names of the tasks in each kernel that these systems launch. Nothing is run."""
    with launches_run(execute=False) as seen, mock.patch.object(loading, "verify_kernels"):
        for preset, changes, large in SYSTEMS:
            state = load(changes, preset=preset).initial_state()
            with mock.patch.object(pairs, "LEAST_FOR_MESH", 0 if large else math.inf):
                sim = load(
                    changes, {"dynamics.precision": precision}, preset=preset, backend="warp"
                )
            with torch.no_grad():
                Recorder(sim).rollout(state, 2, 2, thermostat=True)
                sim.resample_momenta(state)
            kernel = kernel_of(sim.force_field)
            kernel.hessian_vector_product(state.positions, state.momenta)
            if precision == "mixed" and preset == "water":
                kernel.table_gradients(state.positions, state.momenta, 1.0, of_forces=True)
        sim = load(LEARNED, {"dynamics.precision": precision}, preset="water", backend="warp")
        with mock.patch.object(LearnedSurface, "warn_outside"):
            state = sim.rollout(sim.initial_state(), 2)[0]
        kernel, boxes = sim.dipole.backend.surface_kernel(sim.dipole)[0], state.positions[0, 0]
        kernel(boxes, boxes[:, 0], boxes)
    return {x.kernel: {work.task.function.func for work in x.pieces} for x in seen}


@pytest.fixture(scope="module")
def mixed():
    return kernels_in("mixed")


def test_these_systems_launch_every_task(mixed):
    launched = {
        (Path(f.__code__.co_filename), f.__name__) for tasks in mixed.values() for f in tasks
    }
    defined = {
        (path, node.name)
        for path in Path(gpu.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if any(getattr(x, "id", "") == "task" for x in getattr(node, "decorator_list", ()))
    }
    assert {name for _, name in defined - launched} == {"either"}  # which joins the others


def compiled(kernel, folder):
    """Returns the resources of a kernel on each architecture, which all start from one PTX."""
    ptx = to_ptx(kernel, folder, min(ARCHITECTURES))
    assert not re.search(r"\b(atom|red)\.\S*f(16|32|64)", ptx.read_text())
    return [resources(ptx, arch) for arch in ARCHITECTURES]


def assert_no_spills(kernel, folder):
    found = compiled(kernel, folder)
    print([x.registers for x in found])
    assert not any(x.spilled_bytes for x in found), found


def test_no_kernel_spills_registers_in_mixed_precision_or_adds_floats_atomically(mixed, tmp_path):
    for kernel, tasks in mixed.items():
        found = compiled(kernel, tmp_path)
        print(sorted(f.__name__ for f in tasks), [x.registers for x in found])  # for `pytest -rP`
        assert not any(x.spilled_bytes for x in found), (tasks, found)


def test_the_stage_with_every_bonded_form_spills_no_registers(tmp_path):
    with launches_run(execute=False) as seen, mock.patch.object(loading, "verify_kernels"):
        mixed_precision = {"dynamics.precision": "mixed"}
        sim = loaded(content(*STYLES.values()), tmp_path, 2, mixed_precision, backend="warp")
        kernel, positions = kernel_of(sim.force_field), displaced(2)
        kernel.forces(positions)
        kernel.hessian_vector_product(positions, positions)
    stages = {x.kernel for x in seen if len(x.pieces) > len(FORMS)}
    assert len(stages) == 2
    for stage in stages:
        assert_no_spills(stage, tmp_path)


@pytest.mark.parametrize(("switch", "large"), [("quintic", False), ("charmm_force", True)])
def test_a_switch_spills_no_registers(switch, large, tmp_path):
    """The gradients by the tables need the most registers."""
    overrides, positions = chains.box(tmp_path, chains.with_everything(switch))
    with launches_run(execute=False) as seen, mock.patch.object(loading, "verify_kernels"):
        kernel = kernel_of(loaded_box(large, overrides, backend="warp").force_field)
        kernel.forces(positions := torch.tensor(positions))
        kernel.table_gradients(positions, positions, 1.0, of_forces=True)
    switched = {
        x.kernel
        for x in seen
        if any(work.task.function.func.__name__ in PAIR_TASKS for work in x.pieces)
    }
    assert switched
    for each in switched:
        assert_no_spills(each, tmp_path)


def test_every_kernel_compiles_in_double_precision(mixed, tmp_path):
    kernels = kernels_in("double").keys() - mixed.keys()
    assert kernels
    for kernel in kernels:
        assert all(x.registers for x in compiled(kernel, tmp_path))


def test_a_spill_would_be_seen(mixed, tmp_path):
    kernel = next(k for k, tasks in mixed.items() if "bonded" in {f.__name__ for f in tasks})
    assert resources(to_ptx(kernel, tmp_path), 80, "--maxrregcount", "16").spilled_bytes > 0
