"""Against values from LAMMPS and cavity-md-ipi."""

import numpy as np
import pytest
import torch

from tests.support.helpers import (
    DOUBLE,
    TIGHT,
    WARP,
    all_paths,
    energy_and_forces,
    load,
    reference,
    rms,
    start_of,
)

kernels_first = pytest.mark.parametrize(
    "backend", ["auto", WARP, pytest.param("torch", marks=pytest.mark.slow)]
)
TWO_D = {
    "cavity.coupling": 1e-4,
    "cavity.x": {"modes": 4, "spacing": "50 cm^-1", "boxes": 3},
    "cavity.y": {"modes": 3, "spacing": "80 cm^-1", "boxes": 2},
}


@all_paths
@pytest.mark.parametrize(
    ("settings", "force_error", "energy_error"), [({}, 5e-6, 2e-4), (TIGHT, 5e-8, 2e-6)]
)
def test_forces_and_energies(backend, settings, force_error, energy_error):
    data = reference("co2_forces")
    energy, forces = energy_and_forces(
        load(settings, backend=backend).force_field, data["positions"]
    )
    assert max(rms(box) for box in forces.numpy() - data["forces"]) <= force_error
    np.testing.assert_allclose(energy, data["energy"], rtol=0, atol=energy_error)


@pytest.mark.parametrize(
    ("term", "key", "error"),
    [
        ("bonds", "bond", 1e-12),
        ("angles", "angle", 1e-12),
        ("lennard_jones", "lennard_jones", 1e-12),
        ("coulomb", "coulomb", 2e-6),
    ],
)
def test_each_term_is_a_potential_of_its_own(term, key, error):
    data = reference("co2_forces")
    energy = getattr(load(TIGHT).force_field, term)(torch.tensor(data["positions"]))
    np.testing.assert_allclose(energy, data[key], rtol=0, atol=error)


@kernels_first
@pytest.mark.parametrize(("name", "cavity"), [("cavity1_kicked", {}), ("cavity2d_small", TWO_D)])
def test_trajectories_replay(backend, name, cavity):
    data = reference(name)
    sim, start = load(DOUBLE, cavity, backend=backend), start_of(data)
    np.testing.assert_array_equal(sim.cavity.mode_index, data["mode_index"])
    np.testing.assert_allclose(sim.cavity.positions, data["grid"], atol=1e-12)
    boxes = len(data["grid"])
    assert sim.potential(start).item() == pytest.approx(data["potential0"], abs=5e-6 * boxes)

    end, _ = sim.rollout(start, int(data["steps"]))
    np.testing.assert_allclose(end.positions[0], data["positions1"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(end.photon_q[0], data["photon_q1"], rtol=0, atol=3e-4)
    assert end.time == pytest.approx(data["steps"] * data["dt"], rel=1e-7)


@kernels_first
def test_a_ring_polymer_replays(backend):
    data = reference("ring_polymer")
    cavity = {"cavity.coupling": 1.7e-4, "cavity.x.modes": 3, "cavity.x.boxes": 3}
    rpmd = {"dynamics.beads": 4, "dynamics.pile_lambda": 0, "dynamics.timestep": "0.25 fs"}
    sim, start = load(DOUBLE, cavity, rpmd, backend=backend), start_of(data)
    potential = load(TIGHT, cavity, backend=backend).potential(start)
    assert potential.shape == (1, 4)
    assert potential.mean().item() == pytest.approx(data["potential0"], abs=5e-6)

    end, _ = sim.rollout(start, int(data["steps"]))
    np.testing.assert_allclose(end.positions[0], data["positions1"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(end.photon_q[0], data["photon_q1"], rtol=0, atol=3e-4)


@all_paths
@pytest.mark.parametrize(
    ("settings", "force_error", "energy_error"), [({}, 5e-6, 3e-4), (TIGHT, 5e-8, 2e-5)]
)
def test_water(backend, settings, force_error, energy_error):
    data = reference("water_forces")
    force_field = load(settings, preset="water", backend=backend).force_field
    energy, forces = energy_and_forces(force_field, data["positions"])
    assert max(rms(box) for box in forces.numpy() - data["forces"]) <= force_error
    np.testing.assert_allclose(energy, data["energy"], rtol=0, atol=energy_error)
