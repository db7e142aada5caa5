"""Polyatomic ions, which couple to light about their own centres of mass."""

import pytest
import torch

import torchcav as tc
from tests.support.brine import WATER, quietly
from tests.support.helpers import DOUBLE, assert_same_state

CYANIDE = """
[types.K]
element = "K"
mass = "39.098 u"
charge = "1 e"
[types.C]
element = "C"
mass = "12 u"
charge = "-0.2 e"
[types.N]
element = "N"
mass = "14 u"
charge = "-0.8 e"
[species.potassium]
atoms = ["K"]
geometry = { unit = "bohr", positions = [[0, 0, 0]] }
[species.cyanide]
atoms = ["C", "N"]
bonds = [[1, 2]]
geometry = { unit = "bohr", positions = [[0, 0, 0], [2.2, 0, 0]] }
[[bonds]]
types = ["C", "N"]
style = "harmonic"
r0 = "2.2 bohr"
k2 = "0.53 hartree/bohr^2"
""" + "".join(
    f'[[pairs]]\ntypes = ["{a}", "{b}"]\nstyle = "12-6"\n'
    'epsilon = "2e-4 hartree"\nsigma = "6.2 bohr"\n'
    for a, b in ["OK", "OC", "ON", "KK", "KC", "KN", "CC", "CN", "NN"]
)
# The dipole per bond length about the centre of mass, (q_N m_C − q_C m_N) / (m_C + m_N), in e.
STRETCH_CHARGE = (-0.8 * 12 + 0.2 * 14) / 26
COUPLED = {"molecules.ions_couple": True}


@pytest.fixture
def solution(tmp_path):
    (tmp_path / "model.toml").write_text(WATER + CYANIDE, "utf-8")
    return {
        "molecules.model": tmp_path / "model.toml",
        "molecules.count": {"water": 8, "potassium": 1, "cyanide": 1},
        "molecules.cell": "15 bohr",
        "dynamics.replicas": 1,
    }


@quietly
def test_an_ion_adds_its_dipole_about_its_centre_of_mass(solution):
    left_out, coupled = tc.load("water", solution), tc.load("water", solution | COUPLED)
    positions = coupled.initial_state().positions[0, 0, 0]
    added = coupled.dipole(positions) - left_out.dipole(positions)
    torch.testing.assert_close(added, STRETCH_CHARGE * (positions[-1] - positions[-2]))
    for atoms in (slice(24, 25), slice(25, 27)):  # Neither ion's place matters.
        moved = positions.clone()
        moved[atoms] += torch.tensor([15.0, -300.0, 2.5])
        torch.testing.assert_close(coupled.dipole(moved), coupled.dipole(positions))


@quietly
def test_the_stretch_of_an_ion_is_a_band_of_the_analytic_strength(solution):
    dry = {"molecules.count": {"potassium": 1, "cyanide": 1}}  # Water would move along, and add.

    def strength(changes):
        bands = tc.check("water", solution | dry | changes, thermal=False).summary["bands"]
        return sum(x["strength_au"] for x in bands if 1950 < x["frequency_cm"] < 2250)

    reduced_mass = 12 * 14 / 26 * tc.units.DALTON
    assert strength(COUPLED) == pytest.approx(STRETCH_CHARGE**2 / (3 * reduced_mass), rel=0.02)
    assert strength({}) == 0


@quietly
def test_the_fused_step_couples_the_ions_as_torch_does(solution):
    fused, plain = (
        tc.load("water", solution | COUPLED | DOUBLE | {"dynamics.backend": name})
        for name in ("auto", "torch")
    )
    state = fused.initial_state()
    assert_same_state(fused.rollout(state, 10)[0], plain.rollout(state, 10)[0], 1e-7)


def test_the_warning_names_the_ions_that_are_left_out(solution):
    with pytest.warns(tc.AccuracyWarning, match=r"\(potassium, cyanide\).*ions_couple = true"):
        tc.load("water", solution)
    with pytest.warns(tc.AccuracyWarning, match=r"\(potassium\) are left out.*spectrum\.$"):
        tc.load("water", solution | COUPLED)
