"""Path integrals, against the harmonic oscillator and the free ring."""

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    SHORT,
    SMALL,
    assert_same_state,
    load,
    merged,
    trapped,
    warm,
)

ONE_BOX = {"cavity.x.boxes": 1, "cavity.x.modes": 1, "cavity.coupling": 0}
FS, CM = tc.units.FEMTOSECOND, tc.units.WAVENUMBER


def ring_frequencies(beads):
    return 2 * beads * KT * np.sin(np.pi * np.arange(beads) / beads)


def exact_half_energy(frequency, beads):
    """The kinetic, and the potential, energy of one oscillator with this many beads."""
    return KT / 2 * np.sum(frequency**2 / (frequency**2 + ring_frequencies(beads) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize("beads", [1, 2, 5, 16])
def test_pimd_gives_the_energy_of_an_oscillator_with_that_many_beads(beads):
    dynamics = {"dynamics.beads": beads, "dynamics.timestep": "0.2 fs", "dynamics.pile_lambda": 0}
    options = {"frequency_cm": 1000, "replicas": 128}
    sim, state = trapped(ONE_BOX, dynamics, {"dynamics.damping_time": "10 fs"}, **options)
    state, _ = sim.rollout(state, 600, thermostat=True)
    _, seen = sim.rollout(
        state, 3000, lambda s: sim.quantum_kinetic(s) | sim.energies(s), 10, thermostat=True
    )
    atoms = 9 * exact_half_energy(1000 * CM, beads)
    photons = 2 * exact_half_energy(sim.cavity.mode_frequencies().item(), beads)
    assert seen["atoms"].mean().item() == pytest.approx(atoms, rel=0.01)
    assert seen["photons"].mean().item() == pytest.approx(photons, rel=0.02)
    assert seen["potential_molecules"].mean().item() == pytest.approx(atoms, rel=0.02)
    assert seen["potential_cavity"].mean().item() == pytest.approx(photons, rel=0.03)
    assert seen["kinetic_atoms"].mean().item() == pytest.approx(4.5 * beads * KT, rel=0.02)


@pytest.mark.parametrize("beads", [2, 3, 8])
def test_the_free_ring_moves_as_its_springs_demand(beads):
    sim, state = trapped({"cavity": None, "dynamics.beads": beads, "dynamics.pile_lambda": 0})
    sim.force_field.frequency.zero_()
    state, _ = sim.rollout(state, 7)
    unit, zero = torch.eye(beads).double(), torch.zeros(beads, beads).double()
    springs = (beads * KT) ** 2 * (2 * unit - unit.roll(1, 0) - unit.roll(-1, 0))
    motion = torch.cat((torch.cat((zero, unit), 1), torch.cat((-springs, zero), 1)))
    start = torch.cat((state.positions[0], state.momenta[0] / sim.masses[:, None])).flatten(1)
    expected = torch.linalg.matrix_exp(motion * 50 * sim.timestep) @ start
    end, _ = sim.rollout(state, 50)
    torch.testing.assert_close(end.positions[0].flatten(1), expected[:beads], rtol=0, atol=1e-11)


def test_trpmd_damps_each_internal_mode_and_spares_the_centroid():
    sim = load(SMALL, {"dynamics.beads": 4, "dynamics.pile_lambda": 0.3})
    state = sim.initial_state()
    silence = 0 * state.momenta, 0 * state.photon_p
    damped = sim.thermostat(state, silence, 2 * FS, False)
    kept = np.exp(-0.6 * ring_frequencies(4) * 2 * FS)
    for name in ("momenta", "photon_p"):
        before, after = (np.fft.fft(getattr(s, name)[0].numpy().T) for s in (state, damped))
        np.testing.assert_allclose(after, before * kept, atol=1e-12)

    free, start = trapped({"cavity": None, "dynamics.beads": 4}, frequency_cm=0)
    end, _ = free.rollout(start, 100)
    torch.testing.assert_close(end.momenta.mean(1), start.momenta.mean(1), rtol=0, atol=1e-10)
    assert not torch.allclose(end.momenta.square().sum(), start.momenta.square().sum())


def test_rpmd_keeps_its_energy_with_the_springs():
    rpmd = {"dynamics.beads": 5, "dynamics.pile_lambda": 0, "dynamics.timestep": "0.1 fs"}
    sim = load(SMALL, DOUBLE, rpmd)
    _, seen = sim.rollout(warm(sim, steps=500), 1000, sim.energies, 10)
    total = sum(seen.values()).sum(-1)
    assert total.std() < 0.01 * seen["potential_springs"].sum(-1).std()


def test_both_paths_agree_in_trpmd():
    fast, plain = (load(SMALL, DOUBLE, {"dynamics.beads": 3}, backend=b) for b in ("auto", "torch"))
    state = warm(fast, 2)
    assert_same_state(fast.rollout(state, 20)[0], plain.rollout(state, 20)[0], 1e-9)


@pytest.mark.slow
def test_a_run_stores_centroids_and_accounts_for_the_heat(tmp_path):
    trpmd = {"dynamics.beads": 4, "dynamics.timestep": "0.25 fs", "output.checkpoint_every": "1 ps"}
    times = {"dynamics.equilibrate": "500 fs", "dynamics.duration": "300 fs"}
    settings = merged(SMALL, SHORT, DOUBLE, trpmd, times, {"dynamics.trajectories": 2})
    run, sim = tc.run("cavity1", tmp_path, settings), load(settings)
    state, _ = sim.rollout(sim.initial_state(), 2000, thermostat=True)
    state, _ = sim.rollout(sim.resample_momenta(state), 8)
    np.testing.assert_allclose(run.photon_q[:, 1], state.photon_q.mean(1), atol=1e-9)
    kinetic = sim.quantum_kinetic(state)["atoms"]
    np.testing.assert_allclose(run.quantum_kinetic["atoms"][:, 1], kinetic, rtol=1e-9)
    assert run.temperature() == pytest.approx([300, 300], rel=0.1)
    total = sum(np.asarray(part) for part in run.energies.values())
    assert (total - np.cumsum(run.heat, 1)).std(1).max() < 0.02 * total.std(1).min()


def test_many_beads_warn_of_resonance():
    load({"dynamics.beads": 32})
    with pytest.warns(tc.AccuracyWarning, match=f"below {1 / (128 * KT) / FS:.3g} fs"):
        load({"dynamics.beads": 128})
