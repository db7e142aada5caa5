"""Which method the CPU's kernel takes for a batch, and boxes whose quarters fill the lanes."""

import math
from unittest import mock

import pytest
import torch

from tests.support.boxes import always, assert_close_by_box, cell, in_torch, loaded, scattered
from tests.support.helpers import DOUBLE, energy_and_forces, load, rms
from torchcav.dynamics.backend import kernel_of
from torchcav.kernels.cpu.large_box.kernel import LargeBoxKernel
from torchcav.kernels.cpu.small_box import SmallBoxKernel
from torchcav.molecules import mesh
from torchcav.sharding import Shard
from torchcav.simulation import system_of, with_settings


def liquid(preset, count, *overrides):
    box = {"molecules.count": count, "molecules.density": "1 g/cm^3"}
    return load(box, *overrides, preset=preset)


@pytest.mark.parametrize(
    ("preset", "count", "boxes", "kind", "has_mesh"),
    [
        ("water", 20, 1, SmallBoxKernel, False),
        ("cavity0", 36, 1, SmallBoxKernel, False),
        ("cavity0", 97, 1, LargeBoxKernel, False),
        ("cavity0", 97, 16, SmallBoxKernel, False),
        ("cavity0", 120, 32, SmallBoxKernel, False),
        ("water", 216, 16, LargeBoxKernel, False),
        ("cavity0", 800, 1, LargeBoxKernel, True),
        ("water", 700, 1, LargeBoxKernel, True),
    ],
)
def test_the_batch_picks_the_method(preset, count, boxes, kind, has_mesh):
    field = liquid(preset, count).force_field
    assert type(kernel_of(field).method(boxes)) is kind
    assert (field.coulomb.mesh is not None) == has_mesh
    assert (len(field.pairs.first) == field.pairs.internal) == (count == 700)


@pytest.mark.parametrize("shard", [Shard.of(16, 3, 16), Shard(1, range(1), 3, replicas=16)])
def test_a_rank_with_one_box_chooses_as_the_whole_run_does(shard):
    sim = liquid("cavity0", 97)
    with system_of(with_settings(sim, shard=shard)).scope():
        kernel = kernel_of(sim.force_field)
    assert type(kernel.method(1)) is SmallBoxKernel


def test_a_start_is_the_same_for_any_number_of_replicas():
    sim = liquid("cavity0", 49)
    kernel = kernel_of(sim.force_field)
    assert kernel.method(1) is not kernel.method(8)
    assert torch.equal(sim.initial_state(8).positions[:1], sim.initial_state(1).positions)


def test_a_mesh_that_replaces_the_waves_of_a_middle_box_meets_the_error():
    sim = liquid("cavity0", 800)
    with mock.patch.object(mesh, "_LEAST_SITES", math.inf):
        exact = liquid("cavity0", 800, {"molecules.ewald_error": 1e-6}).force_field
    assert sim.force_field.coulomb.mesh is not None
    assert exact.coulomb.mesh is None
    positions = sim.initial_state().positions
    found, expected = (energy_and_forces(f, positions)[1] for f in (sim.force_field, exact))
    assert rms(found - expected) < 5e-6


@pytest.mark.parametrize("edges", [(15, 17, 21), (26, 27, 30), (37, 38, 40)])
@pytest.mark.parametrize(("preset", "count"), [("cavity0", 20), ("water", 16), ("cavity0", 60)])
def test_quartered_boxes_equal_plain_torch(preset, count, edges):
    sim = loaded(False, {"molecules.count": count}, cell(edges), DOUBLE, preset=preset)
    field, positions = sim.force_field, scattered(sim, 5, 0)
    with always("all_pairs"):
        kernel = kernel_of(field)
        assert kernel.method(5).lanes_per_box == 4
        energy, forces = kernel.energy_and_forces(positions)
        assert torch.equal(kernel.forces(positions[2]), forces[2])
    expected = energy_and_forces(lambda x: in_torch(field, x), positions)
    torch.testing.assert_close(energy, expected[0], rtol=1e-10, atol=1e-10)
    assert_close_by_box(forces, expected[1], 1e-10)
    assert torch.equal(kernel.energy(positions), energy)


def test_a_box_whose_quarters_differ_is_not_quartered():
    sim = load({"molecules.count": 20}, DOUBLE, preset="cavity0")
    field, positions = sim.force_field, scattered(sim, 2, 0)
    field.bonds.atoms[-1, 1] = 2
    assert kernel_of(field).all_pairs.lanes_per_box == 1
    torch.testing.assert_close(field(positions), in_torch(field, positions), rtol=1e-12, atol=0)


def test_a_bad_coordinate_spoils_no_quarter_of_another_box():
    sim = load(preset="cavity0")
    positions = scattered(sim, 3, 0)
    positions[1, 4, 2] = math.nan
    energy, forces = energy_and_forces(sim.force_field, positions)
    assert energy.isfinite().tolist() == [True, False, True]
    assert forces.isfinite().all(-1).all(-1).tolist() == [True, False, True]
