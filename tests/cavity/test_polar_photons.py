"""Photon energies, kicks and the field where the dipoles displace the photons by many quanta."""

import json

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, KT, load, merged, trapped, warm
from torchcav.reporting import frames

CM, FS, PS = tc.units.WAVENUMBER, tc.units.FEMTOSECOND, tc.units.PICOSECOND
QUANTUM = 3550 * CM
WATER = {
    "molecules.count": 4,
    "molecules.density": "1 g/cm^3",
    "cavity.coupling": 3e-3,
    "dynamics.equilibrate": "100 fs",
    "dynamics.damping_time": "10 fs",
    "dynamics.decorrelate": "2 fs",
    "dynamics.duration": "20 fs",
    "dynamics.trajectories": 4,
    "dynamics.replicas": 4,
    "dynamics.device": "cpu",
}
LINE = {"cavity.x": {"modes": 3, "spacing": "400 cm^-1", "boxes": 3}, "cavity.coupling": 1.5e-3}
PLANE = LINE | {"cavity.y": {"modes": 2, "spacing": "300 cm^-1", "boxes": 2}}
KICK = {"kick.mode": 1, "kick.quanta": 1}
PUMP = {"frequency": "3550 cm^-1", "peak": "24 fs", "fwhm": "15 fs"}
VARIANTS = {
    "uniform": {},
    "line": LINE,
    "plane": PLANE,
    "weights": LINE | {"cavity.weights": [0.2, 1.0, 3.0]},
    "beads": {"dynamics.beads": 3},
}


def water(*overrides):
    return load(WATER, *overrides, preset="water")


def run_water(folder, *overrides, **options):
    return tc.run("water", folder, merged(WATER, *overrides), **options)


def cavity_term(energies):
    return energies["potential_cavity"][:] + energies["kinetic_photons"][:]


def resonator():
    """Two modes of no symmetry, which also couple to z."""
    functions = torch.randn(2, 2, 3, 3, generator=torch.Generator().manual_seed(0)).double()
    return tc.Resonator(QUANTUM, 2e-3, [QUANTUM, 1.1 * QUANTUM], functions)


class Shifted(torch.nn.Module):
    """A cavity of the user's own, with a stiffness and a minimum that no `tc.Cavity` has."""

    def __init__(self, stiffness):
        super().__init__()
        self.stiffness = stiffness

    def mode_frequencies(self):
        return torch.tensor([QUANTUM], dtype=torch.float64)

    def forward(self, dipoles, q):
        return self.stiffness / 2 * (q - 30 * dipoles[..., :2]).square().sum((-2, -1))


def gained(sim, state):
    """In quanta of the reference frequency, [replica]."""
    return (sim.potential(sim.kick(state)) - sim.potential(state)).mean(1) / QUANTUM


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_kick_adds_its_quanta_to_every_replica(variant):
    sim = water(VARIANTS[variant], DOUBLE, KICK, {"kick.quanta": 2.5})
    state = warm(sim, 4, 20)
    expected = 2.5 * float(sim.cavity.mode_frequencies()[0]) / QUANTUM
    assert gained(sim, state).tolist() == pytest.approx([expected] * 4, abs=1e-9)
    bare = sim.potential(sim.kick(state, bare=True)) - sim.potential(state)
    assert bare.mean(1).std() > QUANTUM


def test_a_kick_adds_its_quanta_in_any_cavity():
    sim = water(DOUBLE, KICK)
    state = warm(sim, 3, 10)
    factors = torch.tensor([0.1, 1.0, 1.2], dtype=torch.float64)
    sim.cavity.frequency.data = QUANTUM * factors
    assert gained(sim, state).tolist() == pytest.approx(factors.tolist(), abs=1e-9)
    sim.cavity = Shifted(2 * QUANTUM**2)
    assert gained(sim, state).tolist() == pytest.approx([1] * 3, abs=1e-9)
    sim.cavity = Shifted(-(QUANTUM**2))
    with pytest.raises(tc.InputError, match="no minimum"):
        sim.kick(state)
    assert not gained(water(DOUBLE, KICK, {"kick.quanta": 0}), state).any()


def test_a_displacement_is_measured_from_the_minimum():
    sim = water(DOUBLE, {"kick.mode": 1, "kick.displacement": "-9 bohr"})
    state = warm(sim, 3, 10)
    minimum = -3e-3 * sim.dipoles(state)[:, 0, 0, 1] / QUANTUM**2
    assert minimum.abs().max() > 9
    torch.testing.assert_close(sim.kick(state).photon_q[:, 0, 0, 1], minimum - 9)
    assert sim.kick(state, bare=True).photon_q[:, 0, 0, 1].tolist() == pytest.approx([-9] * 3)


def test_the_gradient_of_a_kicks_energy_is_its_quanta():
    sim = water(DOUBLE, KICK, {"kick.quanta": 3})
    state = warm(sim, 1, 10)
    parameters = sim.cavity.frequency.requires_grad_(), sim.cavity.coupling.requires_grad_()
    found = torch.autograd.grad(QUANTUM * gained(sim, state).sum(), parameters)
    assert [x.item() for x in found] == pytest.approx([3, 0], abs=1e-8)


@pytest.mark.parametrize(
    "changes",
    [
        *VARIANTS.values(),
        LINE | {"cavity.edges": {"width": "3 um", "lifetime": "5 fs"}, "cavity.lifetime": "50 fs"},
    ],
    ids=[*VARIANTS, "edges"],
)
def test_water_at_rest_has_no_photon_energy_above_kt(tmp_path, changes):
    """By equipartition, which holds at any coupling."""
    run = run_water(tmp_path, changes, {"dynamics.trajectories": 16, "dynamics.replicas": 16})
    assert abs(run.photon_energy().time_average.mean.mean()) < 0.6 * KT / QUANTUM
    assert run.photon_energy(bare=True).time_average.mean.mean() > 10 * KT / QUANTUM


@pytest.mark.parametrize(
    "drive",
    [
        PUMP | {"on": "modes", "modes": [1], "force": 2e-3},
        PUMP | {"on": "dipoles", "field": "0.02 au", "frequency": "0 cm^-1"},
    ],
    ids=["resonant", "static"],
)
def test_the_work_of_a_drive_is_in_the_photons_and_the_molecules(tmp_path, drive):
    steps = {"dynamics.duration": "50 fs", "dynamics.timestep": "0.25 fs"}
    run = run_water(tmp_path, LINE, steps, {"drives.pump": drive, "dynamics.equilibrate": "20 fs"})
    work = run.work[:].cumsum(1).mean(0) / QUANTUM
    molecules = run.vibrational_energy().by_box.sum(1)
    photons, bare = (run.photon_energy(bare=x).modes.mean.sum(1) for x in (False, True))
    assert work[-1] > 1
    np.testing.assert_allclose(photons - photons[0] + molecules, work, atol=0.02 * work.max())
    assert np.abs(bare - bare[0] + molecules - work).max() > 0.2 * work.max()
    # On an even line of N boxes, the squares of a mode function add up to 2 (N + 1).
    total = 8 * (photons + 3 * KT / QUANTUM)
    np.testing.assert_allclose(run.field_intensity().values.sum(1), total, rtol=1e-9)


@pytest.mark.parametrize("variant", ["plane", "weights", "resonator"])
def test_a_stored_run_gives_the_cavity_term_of_the_hamiltonian(tmp_path, monkeypatch, variant):
    monkeypatch.setattr("torchcav.analysis.photon_energy._VALUES_AT_ONCE", 20)
    changes = merged(WATER, KICK, {"kick.polarization": "x", "dynamics.equilibrate": "4 fs"})
    if variant == "resonator":
        del changes["cavity.coupling"]
        run = tc.run("water", tmp_path, changes, cavity=resonator())
    else:
        run = tc.run("water", tmp_path, changes | VARIANTS[variant])
    expected = (cavity_term(run.energies) - 2 * len(run.mode_index) * KT) / QUANTUM
    np.testing.assert_allclose(run.photon_energy().by_trajectory.sum(2), expected, atol=1e-5)
    np.testing.assert_allclose(frames.photons(run).by_trajectory.sum(2), expected, atol=1e-5)


@pytest.mark.parametrize("hooked", [False, True])
def test_trajectories_give_the_cavity_term_of_each_replica(hooked):
    sim = water(DOUBLE, KICK)
    state = warm(sim, 2, 10)
    sim.cavity.frequency.data = QUANTUM * torch.tensor([0.9, 1.1], dtype=torch.float64)
    sim.cavity.coupling.data = torch.tensor([2e-3, 4e-3], dtype=torch.float64)
    start = sim.kick(state)
    _, expected = sim.rollout(start, 64, lambda now: cavity_term(sim.energies(now))[:, 0], 4)
    if hooked:
        sim.cavity.register_forward_hook(lambda *_: None)
    seen = tc.Trajectories.record(sim, start, 32 * FS)
    for replica, own in enumerate(seen.split(1)):
        torch.testing.assert_close(own.photon_energy(1), expected[:, replica] - 2 * KT)
        q, p = own.photon_q * sim.cavity.frequency[replica], own.photon_p
        bare = (q**2 + p**2).sum((1, 2, 3)) / 2 - 2 * KT
        torch.testing.assert_close(own.photon_energy(1, bare=True), bare)


def test_the_field_of_a_state_is_that_which_pulls_on_the_dipoles():
    sim = water(LINE, DOUBLE)
    state = warm(sim, 2, 10)
    state = state.replace(photon_p=0 * state.photon_p)
    dipoles = sim.dipoles(state).requires_grad_()
    (field,) = torch.autograd.grad(sim.cavity(dipoles, state.photon_q).sum(), dipoles)
    expected = (field * QUANTUM / 1.5e-3).square().sum(-1) / 2
    torch.testing.assert_close(sim.field_intensity(state), expected)
    assert sim.field_intensity(state, bare=True).mean() > 10 * expected.mean()


@pytest.mark.parametrize("branch", [0, 1], ids=["lower", "upper"])
def test_a_pumped_polariton_of_a_strongly_coupled_band(branch):
    """One band and one mode: q̈ = −ω b and ẍ = −Ω² x − g b, with b = ω q + g x.

    A polariton of frequency ν has b = ν² q / ω. Of its energy, the photons then hold the share
    X (1 + ν²/ω²) / 2 on average, where X is its photon weight.
    """
    cold = {"cavity.coupling": 0.02, "dynamics.temperature": "0 K", "dynamics.timestep": "0.25 fs"}
    sim, state = trapped(cold, preset="cavity0")
    charges, omega = sim.dipole.charges[sim.dipole.types], 2320 * CM
    g = 0.02 / omega * float((charges**2 / sim.masses).sum()) ** 0.5
    squares, vectors = np.linalg.eigh([[omega**2, omega * g], [omega * g, omega**2 + g**2]])
    nu, weight = squares[branch] ** 0.5, vectors[0, branch] ** 2
    assert abs(nu / omega - 1) > 0.2
    pulse = tc.Pulse(1e-4, nu, peak=60 * FS, fwhm=30 * FS, stop=120 * FS)
    sim.drives = {"pump": tc.Drive(pulse, tc.OnModes([1]))}
    pumped, _ = sim.rollout(state.map(torch.zeros_like), 480)
    energy = float(sum(sim.energies(pumped).values()))
    # An even window would leave a part of a period of the energy's oscillation.
    seen, window = tc.Trajectories.record(sim, pumped, 120 * FS), torch.hann_window(60).double()
    for bare, ratio in ((False, nu / omega), (True, omega / nu)):
        share = float(window @ seen.photon_energy(1, bare=bare) / window.sum()) / energy
        assert share == pytest.approx(weight * (1 + ratio**2) / 2, rel=0.01)


@pytest.mark.slow
def test_the_commands_give_either_definition_under_its_own_name(command, tmp_path):
    run = run_water(tmp_path / "out", LINE, KICK, {"dynamics.equilibrate": "4 fs"})
    for flag, bare, suffix in (("", False, ""), ("--bare", True, "_bare")):
        found = json.loads(command(f"energy out --json --window '0 fs,20 fs' {flag}")[1])
        expected = run.photon_energy(bare=bare).window(0, 0.02)[0].mean
        assert (found["bare"], found["windows"][0]["excited"]) == (bare, pytest.approx(expected))
        assert json.loads(command(f"transport out --json {flag}")[1])["bare"] == bare
        table = np.loadtxt(f"out/transport_x{suffix}.csv", delimiter=",", skiprows=1)
        np.testing.assert_allclose(table[:, 5:8], run.field_intensity(bare=bare).values, 1e-5)
    assert len(list(tmp_path.glob("out/*_bare.*"))) == 4
    run_water(tmp_path / "out", {"dynamics.equilibrate": "0 fs"}, overwrite=True)
    assert not list(tmp_path.glob("out/*_bare.*"))
