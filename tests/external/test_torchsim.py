"""Models of TorchSim, such as the published SevenNet, against their ASE calculators."""

import sys

import numpy as np
import pytest
import torch
from ase.calculators.lj import LennardJones
from ase.neighborlist import neighbor_list

import torchcav as tc
from tests.support.helpers import DOUBLE, SMALL, merged, warm
from tests.support.torch_models import Network, with_torchsim
from torchcav.units import ANGSTROM, ELECTRONVOLT, KELVIN


def by_ase(calculator, sim, state, periodic=True):
    """The energy `[box]` and the forces `[box, atom, 3]`, in atomic units."""
    energies, forces = [], []
    for atoms in sim.to_atoms(state):
        atoms.calc, atoms.pbc = calculator, periodic
        energies.append(atoms.get_potential_energy() * ELECTRONVOLT)
        forces.append(atoms.get_forces() * ELECTRONVOLT / ANGSTROM)
    return np.array(energies), np.array(forces)


def by_torchcav(sim, state):
    positions = state.positions.flatten(0, 2).clone().requires_grad_()
    energy = sim.force_field(positions)
    return energy.detach().numpy(), -torch.autograd.grad(energy.sum(), positions)[0].numpy()


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_sim.models.interface", None)
    with pytest.raises(tc.InputError, match="pip install torch-sim-atomistic"):
        tc.TorchSimModel(Network())


@with_torchsim
@pytest.mark.parametrize("periodic", [True, False])
def test_lennard_jones_in_a_cell_with_three_different_edges(periodic):
    from torch_sim.models.lennard_jones import LennardJonesModel

    class Halved(LennardJonesModel):  # TorchSim 0.3.0 counts each pair twice in the forces.
        def forward(self, state):
            results = super().forward(state)
            return results | {"forces": results["forces"] / 2}

    edges = {"molecules.cell": ["6 angstrom", "7 angstrom", "8 angstrom"]}
    changes = merged({k: v for k, v in SMALL.items() if "density" not in k}, edges, DOUBLE)
    options = {"sigma": 1.1, "epsilon": 0.5, "cutoff": 7.5, "dtype": torch.float64}
    with pytest.raises(tc.InputError, match="the forces do not fit the energy"):
        tc.load("cavity1", changes, potential=tc.TorchSimModel(LennardJonesModel(**options)))
    model = tc.TorchSimModel(Halved(**options), periodic=periodic)
    sim = tc.load("cavity1", changes, potential=model)
    state = warm(tc.load("cavity1", changes), replicas=2, steps=20)
    state = state.replace(positions=state.positions + 3.4 * sim.cell)
    energy, forces = by_ase(LennardJones(sigma=1.1, epsilon=0.5, rc=7.5), sim, state, periodic)
    for box, atoms in enumerate(sim.to_atoms(state)):  # ASE shifts each pair to 0 at the cutoff.
        atoms.pbc, ratio = periodic, (1.1 / 7.5) ** 6
        energy[box] += len(neighbor_list("i", atoms, 7.5)) * (ratio**2 - ratio) * ELECTRONVOLT
    found = by_torchcav(sim, state)
    np.testing.assert_allclose(found[0], energy, rtol=0, atol=1e-8)
    np.testing.assert_allclose(found[1], forces, rtol=0, atol=1e-8)
    single = tc.TorchSimModel(Halved(**options | {"dtype": torch.float32}), periodic=periodic)
    far = state.replace(positions=state.positions + 1000 * sim.cell)
    found = by_torchcav(tc.load("cavity1", changes, potential=single), far)
    np.testing.assert_allclose(found[1], forces, rtol=0, atol=1e-4 * abs(forces).max())
    with pytest.raises(tc.InputError, match="compute_forces=True"):
        tc.TorchSimModel(LennardJonesModel(compute_forces=False))
    with pytest.raises(tc.InputError, match="Network is no ModelInterface"):
        tc.TorchSimModel(Network())


@with_torchsim
def test_sevennet_matches_its_own_calculator_and_conserves_energy_in_a_cavity():
    from sevenn.calculator import SevenNetCalculator
    from torch_sim.models.sevennet import SevenNetModel

    changes = {"molecules.count": 4, "molecules.density": "0.5 g/cm^3", "dynamics.device": "cpu"}
    plain = tc.load("water", changes := changes | {"dynamics.timestep": "0.25 fs"})
    state = warm(plain, replicas=2, steps=400)
    state = state.replace(positions=state.positions + 100.3 * plain.cell)
    calculator = SevenNetCalculator("7net-0", device="cpu")
    energy, forces = by_ase(calculator, plain, state)

    model = tc.TorchSimModel(SevenNetModel(calculator.model, device="cpu"))
    sim = tc.load("water", changes, potential=model)
    found = by_torchcav(sim, state)
    np.testing.assert_allclose(found[0], energy, rtol=0, atol=2e-6)
    np.testing.assert_allclose(found[1], forces, rtol=0, atol=2e-6)

    _, parts = sim.rollout(state.map(lambda x: x[:1]), 40, sim.energies)
    total = sum(parts.values())
    assert total.std() < 0.02 * parts["kinetic_atoms"].std()
    assert total.max() - total.min() < 0.02 * len(sim.masses) * 300 * KELVIN
