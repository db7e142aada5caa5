"""ASE calculators as potential and dipole."""

import os
from functools import partial

import numpy as np
import pytest
import torch
from ase.calculators.calculator import Calculator, all_changes
from ase.calculators.emt import EMT
from ase.units import Bohr, Hartree
from tblite.ase import TBLite

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    SHORT,
    SMALL,
    assert_same_state,
    load,
    merged,
    stop_after,
    warm,
)
from torchcav.dynamics.backend import kernel_of

XTB = partial(TBLite, method="GFN2-xTB", accuracy=1e-3, verbosity=0)
MONOMERS = {
    "molecules.count": 1,
    "molecules.cell": "20 bohr",
    "cavity.x.modes": 2,
    "cavity.x.boxes": 2,
}
FLUX = np.arange(9.0).reshape(3, 3) / 20  # not symmetric, so that a transposed tensor would show


class Builtin(Calculator):
    """The built-in force field in ASE's units, and point charges that act through `FLUX`."""

    implemented_properties = ("energy", "forces", "dipole")

    def __init__(self, **parameters):
        super().__init__(**parameters)
        self.sim = load(SMALL, DOUBLE)
        self.charges = np.tile([0.6512, -0.3256, -0.3256], 4)

    def calculate(self, atoms, properties, changes=all_changes):
        super().calculate(atoms, properties, changes)
        assert atoms.pbc.all() and np.allclose(atoms.cell.lengths() / Bohr, self.sim.cell.numpy())
        if self.parameters.get("fails"):
            os._exit(1) if self.parameters["fails"] == "dies" else 1 / 0
        kernel = kernel_of(self.sim.force_field)
        energy, forces = kernel.energy_and_forces(torch.tensor(atoms.positions) * tc.units.ANGSTROM)
        self.results = {
            "energy": energy.item() * Hartree,
            "forces": forces.numpy() * Hartree / Bohr * self.parameters.get("scale", 1),
            "dipole": FLUX @ (self.charges @ atoms.positions),
            "born_effective_charges": self.charges[:, None, None] * self.parameters.get("z", FLUX),
        }


class WithBornCharges(Builtin):
    implemented_properties = (*Builtin.implemented_properties, "born_effective_charges")


class Flux(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, positions):
        return self.inner(positions) @ torch.tensor(FLUX).T


def small(make, **options):
    return tc.load(
        "cavity1", SMALL | DOUBLE, calculator=tc.Calculator(make, periodic=True, **options)
    )


@pytest.mark.parametrize("make", [Builtin, WithBornCharges])
def test_a_calculator_follows_the_trajectory_of_the_same_modules(make):
    expected, sim = load(SMALL, DOUBLE), small(make)
    expected.dipole = Flux(expected.dipole)
    state = warm(expected, steps=20)
    torch.testing.assert_close(sim.potential(state), expected.potential(state))
    assert_same_state(sim.rollout(state, 2)[0], expected.rollout(state, 2)[0], 1e-6)


def test_it_may_give_the_energy_or_the_dipole_alone():
    plain = load(SMALL, DOUBLE)
    state = plain.initial_state()
    torch.testing.assert_close(small(Builtin, dipole=False).forces(state), plain.forces(state))
    only = small(WithBornCharges, energy=False)
    assert kernel_of(only.force_field)
    torch.testing.assert_close(only.dipoles(state), Flux(plain.dipole)(state.positions))


def test_born_charges_in_another_convention_are_refused():
    make, state = partial(WithBornCharges, z=FLUX.T), load(SMALL).initial_state()
    with pytest.raises(tc.InputError, match="not the derivatives of its dipole"):
        small(make).forces(state)
    torch.testing.assert_close(
        small(make, born_charges=False).forces(state), small(WithBornCharges).forces(state)
    )


@pytest.mark.slow
def test_xtb_on_two_processes_conserves_energy_in_a_cavity(tmp_path):
    changes = merged(MONOMERS, SHORT, {"cavity.coupling": 1e-3, "cavity.frequency": "2590 cm^-1"})
    changes |= {"dynamics.equilibrate": "0 fs", "dynamics.duration": "20 fs"}
    changes |= {
        "dynamics.trajectories": 1,
        "dynamics.replicas": None,
        "dynamics.timestep": "0.25 fs",
    }
    with tc.Calculator(XTB, periodic=False, processes=2) as spread:
        with pytest.raises(KeyboardInterrupt):
            tc.run("cavity1", tmp_path, changes, calculator=spread, progress=stop_after(1))
        other = tc.Calculator(partial(XTB, method="GFN1-xTB"), periodic=False)
        with pytest.raises(tc.InputError, match=r"calculator\.parameters\.method was GFN2-xTB"):
            tc.run("cavity1", tmp_path, changes, calculator=other, resume=True)
        with pytest.raises(tc.InputError, match=r"calculator\.class was TBLite and is now not set"):
            tc.run("cavity1", tmp_path, changes, resume=True)
        run = tc.run("cavity1", tmp_path, changes, calculator=spread, resume=True)
        state = run.final_state()
        found = tc.load("cavity1", changes, calculator=spread).forces(state)
    total, exchanged = sum(x[0] for x in run.energies.values()), run.energies["kinetic_photons"][0]
    assert total.std() < 0.01 * exchanged.std()
    sim = tc.load("cavity1", changes, calculator=tc.Calculator(XTB, periodic=False))
    torch.testing.assert_close(found, sim.forces(state), rtol=0, atol=1e-6)
    atoms = sim.to_atoms(state)[1]
    atoms.pbc, atoms.calc = False, XTB()
    np.testing.assert_allclose(run.dipole[0, -1, 1], atoms.get_dipole_moment() / Bohr, atol=1e-5)


def test_a_gradient_through_a_run_is_a_clear_error():
    sim, state = small(WithBornCharges), load(SMALL).initial_state()
    sim.cavity.coupling.requires_grad_()
    for call in (lambda: sim.rollout(state, 1), lambda: sim.rollout(state, 9)):
        with pytest.raises(tc.InputError, match="no gradient through a run"):
            call()
    with torch.no_grad():
        sim.rollout(state, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "processes", "message"),
    [
        ({"fails": "raises"}, 1, "box 0 .* ZeroDivisionError"),
        ({"scale": np.nan}, 1, "its forces is not finite"),
        ({"fails": "dies"}, 2, "BrokenProcessPool"),
    ],
)
def test_a_calculator_that_fails_stops_the_dynamics(options, processes, message):
    with pytest.raises(tc.BlowUpError, match=message):
        small(partial(Builtin, **options), processes=processes).forces(load(SMALL).initial_state())


def test_mistakes_are_named():
    for call, message in (
        (lambda: small(EMT), "EMT gives no dipole"),
        (lambda: small(lambda: EMT(), processes=2), "cannot be sent to other processes"),
        (lambda: small(EMT()), "a function that returns a calculator"),
        (lambda: tc.load("cavity1", calculator=EMT()), "must be a torchcav.Calculator"),
    ):
        with pytest.raises(tc.InputError, match=message):
            call()
