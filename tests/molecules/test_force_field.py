"""The plain torch terms, against analytic results and their symmetries."""

import math

import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    SMALL,
    TIGHT,
    all_paths,
    energy_and_forces,
    load,
    rms,
    warm,
)
from torchcav.molecules.bonded import Angles
from torchcav.molecules.ewald import Ewald
from torchcav.molecules.pairs import PeriodicPairs
from torchcav.parameters import doubles, frozen

ONE = {"molecules.count": 1, "molecules.cell": "40 bohr", "cavity": None}


def bent(theta):
    return doubles([[2.0, 0, 0], [0, 0, 0], [3 * math.cos(theta), 3 * math.sin(theta), 0]])


@pytest.mark.parametrize("cutoff", [3.0, 9.0, 23.0])
def test_madelung_constant_of_rock_salt(cutoff):
    corners = torch.cartesian_prod(*[torch.arange(2)] * 3)
    pairs = PeriodicPairs(torch.arange(8), [8.0] * 3, cutoff, torch.float64, torch.zeros(0, 2))
    ewald = Ewald(pairs, corners.sum(1) % 2, frozen([1.0, -1.0]), error=1e-11)
    assert ewald(4.0 * corners.double()).item() == pytest.approx(-1.747564594633, abs=1e-8)


def test_a_net_charge_has_the_energy_of_a_wigner_lattice():
    pairs = PeriodicPairs(torch.arange(1), [10.0] * 3, 12.0, torch.float64, torch.zeros(0, 2))
    ewald = Ewald(pairs, torch.tensor([0]), frozen([1.0]), error=1e-11)
    assert ewald(doubles([[1.0, 2.0, 3.0]])).item() == pytest.approx(-2.837297479 / 20, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("error", [1e-4, 1e-5, 1e-6, 1e-7, 1e-8])
def test_the_ewald_error_is_met_and_not_wasted(error):
    positions = warm(load({"cavity": None}), replicas=4, steps=400).positions
    exact, rough = (
        energy_and_forces(load(DOUBLE, {"molecules.ewald_error": e}).force_field, positions)[1]
        for e in (1e-12, error)
    )
    assert error / 20 < rms(rough - exact) < error


@pytest.mark.parametrize("theta0", [math.pi, 1.9])
@pytest.mark.parametrize("bend", [1e-7, 1e-3, 0.0199, 0.0201, 0.5, 2.0, 3.0])
def test_angle_energy_and_torque(theta0, bend):
    angles = Angles(torch.tensor([[0, 1, 2, 0]]), [{"theta0": theta0, "k": 0.3}])
    energy, forces = energy_and_forces(angles, bent(math.pi - bend))
    excess = (math.pi - theta0) - bend
    assert energy.item() == pytest.approx(0.3 * excess**2, rel=1e-7)
    assert forces[0, 1].item() == pytest.approx(2 * 0.3 * excess / 2.0, rel=1e-7)


@all_paths
def test_an_exactly_linear_molecule_has_the_analytic_vibrations(backend):
    sim = load(ONE, TIGHT, backend=backend)
    sim.force_field.coulomb.charges.zero_()
    positions = doubles([[0, 0, 0], [2.196, 0, 0], [-2.196, 0, 0]])
    assert energy_and_forces(sim.force_field, positions)[1].abs().max() < 1e-14

    hessian = torch.autograd.functional.hessian(sim.force_field, positions).reshape(9, 9)
    weights = sim.masses.repeat_interleave(3).rsqrt()
    squares = torch.linalg.eigvalsh(weights[:, None] * hessian * weights)
    carbon, oxygen = sim.masses[:2].tolist()
    stretch, bend = 2 * 0.45106005, 2 * 0.0861 / 2.196**2
    reduced = 1 / oxygen + 2 / carbon
    expected = [0] * 5 + [2 * bend * reduced] * 2 + [stretch / oxygen, stretch * reduced]
    torch.testing.assert_close(squares, doubles(expected), rtol=1e-9, atol=1e-15)


@all_paths
def test_pair_curvature_where_atoms_share_a_coordinate(backend):
    force_field = load(ONE, {"molecules.count": 2}, TIGHT, backend=backend).force_field
    molecule = doubles([[0, 0, 0], [2.2, 0, 0], [-2.2, 0, 0]])
    positions = torch.cat((molecule, molecule + doubles([0, 6.0, 0]))).requires_grad_()
    assert torch.autograd.gradgradcheck(force_field, positions, atol=1e-8, rtol=1e-6)


@all_paths
def test_far_unwrapped_molecules_lose_no_accuracy(backend):
    sim = load({"cavity": None}, backend=backend)
    positions = warm(load({"cavity": None})).positions
    cells = torch.randint(-4000, 4000, (36, 3), generator=torch.Generator().manual_seed(0))
    moved = positions + 25.263 * cells.double().repeat_interleave(3, 0)
    near, far = (energy_and_forces(sim.force_field, x)[1] for x in (positions, moved))
    assert rms(far - near) < 1e-8
    torch.testing.assert_close(sim.dipole(moved), sim.dipole(positions), rtol=0, atol=1e-8)


@all_paths
def test_a_molecule_longer_than_half_the_cell_meets_its_own_images(backend):
    """Twice the cell with twice the molecules has twice the energy."""
    molecule = doubles([[0.1, 0.2, 0], [2.3, 0.1, 0], [-2.1, 0, 0.1]])
    energies = []
    for count in (1, 2):
        box = {"molecules.count": count, "molecules.cell": [f"{8.4 * count} bohr", *["9 bohr"] * 2]}
        positions = torch.cat([molecule + doubles([8.4 * n, 0, 0]) for n in range(count)])
        energies.append(load(box, TIGHT, backend=backend).force_field(positions).item() / count)
    assert energies[0] == pytest.approx(energies[1], abs=1e-8)


def test_chunks_give_what_single_boxes_give():
    force_field = load(DOUBLE, backend="torch").force_field
    positions = load().initial_state().positions[0, 0, :30]
    energy, forces = energy_and_forces(force_field, positions)
    for box in (0, 14, 29):
        alone = energy_and_forces(force_field, positions[box])
        torch.testing.assert_close((energy[box], forces[box]), alone, rtol=0, atol=1e-13)


@pytest.mark.parametrize("positions", [torch.zeros(12, 3), torch.zeros(11, 3).double()])
def test_wrong_positions_are_refused(positions):
    with pytest.raises(tc.InputError, match=r"float64 of shape \[\.\.\., 12, 3\]"):
        load(SMALL).force_field(positions)
