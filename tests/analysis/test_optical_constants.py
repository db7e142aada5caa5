"""Absolute spectra, against a Lorentz oscillator and against the sum rule."""

import json
import math

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import KT, SHORT, SMALL, merged, trapped
from tests.support.optics import CM, lorentz_index
from tests.support.surfaces import TINY, waters, written
from torchcav.analysis.optical_constants import OpticalConstants, km_per_mol
from torchcav.config.dielectric import local_field
from torchcav.config.setup import Setup

FS = tc.units.FEMTOSECOND
BARE = merged(SHORT, {"cavity": None, "molecules.count": 4, "molecules.density": "1.101 g/cm^3"})


def test_a_lorentz_oscillator_gives_its_analytic_n_and_k():
    """The signals have random phases, and exactly the spectrum of a damped thermal oscillator."""
    centre, plasma, width, index, volume = 2000.0, 500.0, 150.0, 1.3, 1e4
    frames, interval = 4096, 2 * FS
    omega = 2 * math.pi * np.fft.rfftfreq(frames, interval)[1:]
    loss = np.square(lorentz_index(omega / CM, centre, plasma, width, index)).imag
    sizes = np.sqrt(np.r_[0, loss * volume * KT / (2 * math.pi * omega)] * frames / interval)
    phases = np.exp(2j * math.pi * np.random.default_rng(0).random((24, 12, len(sizes))))
    signals = np.fft.irfft(sizes * phases).transpose(0, 2, 1) / math.sqrt(12)
    liquid = OpticalConstants.of(tc.Spectrum.of(signals, interval), volume, 30, KT, 0.0, index)
    expected = lorentz_index(liquid.frequency_cm, centre, plasma, width, index)
    assert np.abs(liquid.index - expected).max() < 0.04 * expected.imag.max()
    assert np.abs(liquid.material().values - expected).max() < 0.04 * expected.imag.max()
    (band,) = liquid.bands()
    assert band.plasma_frequency_cm == pytest.approx(plasma, rel=0.01)
    peak = np.searchsorted(liquid.frequency_cm, centre)
    alpha = 4 * math.pi * centre * expected.imag[peak]
    assert liquid.absorption_per_cm[peak] == pytest.approx(alpha, rel=0.04)


def test_the_sum_rule_holds_even_at_a_long_time_step():
    """Harmonic atoms, whose momenta have exactly the thermal size. Verlet alone would add 9 %."""
    sim, state = trapped({"dynamics.timestep": "0.75 fs", "cavity": None}, frequency_cm=3600)
    charges, masses = torch.tensor([0.6512, -0.3256, -0.3256]).double(), sim.masses
    inverse_mass = float((charges**2 / masses).sum())
    # The dipole along x gets the kinetic energy kT, so that its mean over time is kT/2.
    momenta = torch.zeros_like(state.momenta)
    momenta[..., 0] = charges * math.sqrt(2 * KT / inverse_mass)
    dipoles = sim.rollout(state.replace(momenta=momenta), 600, observe=sim.dipoles, stride=2)[1]
    spectrum = tc.Spectrum.of([dipoles[..., 0].numpy()], 1.5 * FS)
    band = OpticalConstants.of(spectrum, 1e3, 1, KT, 0.75 * FS).band(0, 1e4)
    expected = 4 * math.pi / 1e3 * inverse_mass
    assert (band.plasma_frequency_cm * CM) ** 2 == pytest.approx(expected, rel=0.005)
    assert band.plasma_frequency_error_cm is None


def test_a_born_charge_has_its_textbook_intensity():
    """(dμ/dQ)² = 1 e²/u is 974.88 km/mol."""
    plasma = math.sqrt(4 * math.pi / 500 / 3 / tc.units.DALTON) / CM
    assert km_per_mol(plasma, 1.0, 500.0) == pytest.approx(974.88, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 2])
def test_a_run_in_a_cavity_meets_the_sum_rule(tmp_path, beads):
    """Many boxes and a short trajectory sample the momenta best.

    Their thermal noise is 0.5 %. The limit is a fixed one, since the error that a run reports is
    itself a random number. The trajectory must not be shorter: the taper of its ends adds to the
    bend as 1/duration², which raises ω_p by 1.2 % at 0.2 ps.
    """
    dynamics = {"equilibrate": "0.15 ps", "damping_time": "20 fs", "duration": "0.6 ps"}
    dynamics |= {"trajectories": 1, "beads": beads, "device": "cpu", "timestep": "0.4 fs"}
    box = {"molecules.count": 1, "molecules.cell": "40 bohr", "molecules.ewald_error": 1e-4}
    grid = {"cavity.x.modes": 1, "cavity.x.boxes": 4096}
    changes = {f"dynamics.{key}": value for key, value in dynamics.items()}
    run = tc.run("cavity1", tmp_path, merged(changes, box, grid))
    band = tc.optical_constants(run).band(0, 1e4)
    squares = np.square([0.6512, -0.3256, -0.3256])
    expected = math.sqrt(4 * math.pi / 40**3 * (squares / run.masses).sum()) / CM
    assert 0.003 < band.plasma_frequency_error_cm / expected < 0.007
    assert band.plasma_frequency_cm == pytest.approx(expected, rel=0.02)


@pytest.mark.filterwarnings("ignore:the run had")
def test_the_command_writes_its_table_and_its_plot(command, small_run, tmp_path):
    (tmp_path / "nk.csv").write_text("cm-1,n,k\n100,1.3,0.1\n5000,1.3,0.1\n")
    line = f"optics {small_run.folder} -o out --band 1500,3500 --measured nk.csv --json"
    plain, screened = (
        json.loads(command(f"{line} --refractive-index 1.3 {flag}")[1])
        for flag in ("", "--local-field")
    )
    assert "Only the dipole along x and z" in plain["notes"][-1]
    ratio = screened["bands"][0]["plasma_frequency_cm"] / plain["bands"][0]["plasma_frequency_cm"]
    assert ratio == pytest.approx((1.3**2 + 2) / 3)
    measured = math.sqrt(0.26 * (3500**2 - 1500**2) / math.pi)
    assert plain["bands"][0]["measured_plasma_frequency_cm"] == pytest.approx(measured, rel=1e-3)
    table = np.genfromtxt(tmp_path / "out" / "optics.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["epsilon_imag"], 2 * table["n"] * table["k"], rtol=1e-5)
    again = tc.load_material(tmp_path / "out" / "optics.csv").values
    np.testing.assert_allclose(again, table["n"] + 1j * table["k"])
    assert (tmp_path / "out" / "optics.png").exists()
    assert "two rising frequencies" in command(f"optics {small_run.folder} --band 3,2")[2]


def test_runs_out_of_equilibrium_are_refused_and_a_thermostat_is_named(tmp_path):
    kicked = tc.run(
        "cavity1", tmp_path / "a", merged(SMALL, SHORT, {"kick.quanta": 3, "kick.mode": 1})
    )
    with pytest.raises(tc.InputError, match="kick or a drive"):
        tc.optical_constants(kicked)
    cold = tc.run("cavity0", tmp_path / "b", merged(BARE, {"dynamics.temperature": "0 K"}))
    with pytest.raises(tc.InputError, match="at 0 K"):
        tc.optical_constants(cold)
    fast = {"dynamics.thermostat": True, "dynamics.damping_time": "10 fs"}
    with pytest.warns(tc.AccuracyWarning, match="widened every band by 531"):
        tc.optical_constants(tc.run("cavity0", tmp_path / "c", merged(BARE, fast)))


def test_only_a_dipole_of_isolated_molecules_gets_the_local_field():
    charges = Setup.read("cavity0")
    isolated = Setup.read("cavity0", {"molecules.dipole": "co2-dipole"})
    liquid = Setup.read("water", {"molecules.dipole": "water-dipole"})
    assert [local_field(x, 1.3) for x in (charges, isolated, liquid)] == [1, (1.3**2 + 2) / 3, 1]
    declined = {"molecules.dipole": "co2-dipole", "molecules.local_field": False}
    assert local_field(Setup.read("cavity0", declined), 1.3) == 1
    with pytest.raises(tc.InputError, match="twice"):
        local_field(liquid, 1.3, wanted=True)


@pytest.mark.parametrize(("count", "factor"), [(1, (1.3**2 + 2) / 3), (8, 1)])
def test_a_molecular_network_that_learned_the_liquid_gets_no_local_field(tmp_path, count, factor):
    path = written(tmp_path / "a.xyz", waters(4, count, edge=6.3 if count > 1 else None))
    recipe = {"data": [{"path": path, "dipole_key": "mu", "dipole_unit": "e*bohr"}]}
    tc.train(recipe, tmp_path / "fit", TINY | {"model.size": "molecular", "training.epochs": 1})
    setup = Setup.read("water", {"molecules.dipole": str(tmp_path / "fit")})
    assert local_field(setup, 1.3) == factor
