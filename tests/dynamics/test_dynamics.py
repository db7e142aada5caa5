import math
import random
import weakref

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, KT, SMALL, assert_same_state, load, warm
from torchcav.analysis.energies import drift
from torchcav.dynamics.stiffness import highest_frequency


@pytest.mark.slow
def test_energy_drift_over_20_ps():
    sim = load(preset="cavity3")
    state = warm(sim, steps=3000)
    _, energy = sim.rollout(state, 40_000, lambda s: sum(sim.energies(s).values()), 20)
    assert abs(drift(energy.flatten().numpy())) / (6 * 108) < 0.002 * KT


@pytest.mark.slow
@pytest.mark.parametrize("kelvin", [150, 300])
def test_langevin_gives_the_set_temperature_from_rest(kelvin):
    sim = load(SMALL, {"dynamics.temperature": f"{kelvin} K", "cavity.x.modes": 12})
    cold = sim.initial_state(16)
    cold = cold.replace(momenta=0 * cold.momenta, photon_p=0 * cold.photon_p)
    state, _ = sim.rollout(cold, 2000, thermostat=True)

    def temperatures(s):
        by_atom = (s.momenta.square() / sim.masses[:, None]).mean((1, 2, 4))
        photons = s.photon_p.square().mean((1, 2, 3))
        springs = 2 * sim.energies(s)["potential_cavity"][:, 0] / 24
        return torch.stack((by_atom[:, ::3].mean(1), by_atom[:, 1::3].mean(1), photons, springs), 1)

    _, seen = sim.rollout(state, 6000, temperatures, 20, thermostat=True)
    ratios = seen.mean(0) / (kelvin * tc.units.KELVIN)
    ratios[:, 3] *= 1 - (sim.cavity.mode_frequencies() * sim.timestep / 2).square().mean()
    errors = ratios.std(0) / 4
    assert errors.max() < 0.02
    assert ((ratios.mean(0) - 1).abs() < 4 * errors).all()


def test_the_friction_has_the_set_time():
    sim = load(SMALL, {"dynamics.temperature": "0 K", "dynamics.damping_time": "50 fs"})
    state = warm(load(SMALL))
    noise = torch.ones_like(state.momenta), torch.ones_like(state.photon_p)
    damped = sim.thermostat(state, noise, 50 * tc.units.FEMTOSECOND)
    torch.testing.assert_close(damped.momenta, state.momenta / math.e)
    torch.testing.assert_close(damped.photon_p, state.photon_p / math.e)


def test_verlet_is_reversible_and_leaves_its_input_alone():
    sim = load(SMALL, DOUBLE)
    start = warm(sim)
    copy = start.map(torch.clone)

    def reverse(s):
        return s.replace(momenta=-s.momenta, photon_p=-s.photon_p)

    there, _ = sim.rollout(start, 150)
    assert (there.positions - start.positions).abs().max() > 0.1
    assert_same_state(reverse(sim.rollout(reverse(there), 150)[0]), start, 1e-8)
    sim.rollout(start, 3, thermostat=True)
    assert_same_state(start, copy)


def test_one_seed_gives_one_result_and_no_global_state_is_touched():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, again, other = (warm(load(SMALL, {"seed": seed})) for seed in (5, 5, 6))
    assert_same_state(first, again)
    assert not torch.allclose(first.positions, other.positions)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == random.getstate()


@pytest.mark.parametrize("thermostat", [False, True])
def test_a_rollout_can_be_split(thermostat):
    sim = load(SMALL)
    start = sim.initial_state()
    middle, _ = sim.rollout(start, 37, thermostat=thermostat)
    assert_same_state(
        sim.rollout(middle, 113, thermostat=thermostat)[0],
        sim.rollout(start, 150, thermostat=thermostat)[0],
    )


def test_replicas_differ_and_do_not_feel_each_other():
    sim = load(SMALL, DOUBLE)
    three, one = warm(sim, 3), warm(sim, 1)
    assert_same_state(three.map(lambda x: x[:1]), one, 1e-9)
    assert not torch.allclose(three.positions[0], three.positions[1])


def test_observations_come_after_every_stride():
    sim = load(SMALL)
    start = sim.initial_state(2)
    end, seen = sim.rollout(start, 10, lambda s: {"t": s.time, "both": (s.photon_q, s.momenta)}, 4)
    assert seen["t"].tolist() == pytest.approx([4 * sim.timestep, 8 * sim.timestep])
    assert torch.equal(seen["both"][0][1], sim.rollout(start, 8)[0].photon_q)
    assert seen["both"][1].shape == (2, 2, 1, 3, 12, 3)
    assert end.time == pytest.approx(10 * sim.timestep)
    assert sim.rollout(start, 0) == (start, None)


def test_no_observed_tensor_is_kept_alive():
    sim, alive = load(SMALL), weakref.WeakValueDictionary()

    def observe(s):
        alive[s.time] = s.photon_q
        return s.photon_q, len(alive)

    _, (_, counts) = sim.rollout(sim.initial_state(), 50, observe)
    assert counts.max() <= 2


def test_observers_get_the_energies_and_forces_of_their_own_state():
    sim = load(SMALL)

    def observe(s):
        shifted = s.replace(photon_q=s.photon_q + 1)
        return sim.potential(s), sim.dipoles(s), sim.forces(shifted)[1], sim.forces(s)[0]

    end, seen = sim.rollout(warm(sim), 6, observe, 2)
    for during, after in zip(seen, observe(end), strict=True):
        assert torch.equal(during[-1], after)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-1,), "steps must be"),
        ((2.5,), "steps must be"),
        ((4, None, 0), "stride must be"),
        ((2, lambda s: s.photon_q, 3), "nothing would be observed"),
        ((2, lambda s: "q"), "observe must return"),
        ((2, lambda s: s.positions[..., : round(s.time / 20)]), "always return the same"),
    ],
)
def test_bad_rollout_arguments(arguments, message):
    sim = load(SMALL)
    with pytest.raises(tc.InputError, match=message):
        sim.rollout(sim.initial_state(), *arguments)


class Cliff(torch.nn.Module):
    """Free atoms, whose energy is a NaN once the first has passed x = 1."""

    def forward(self, positions):
        return 1e-12 * (1 - positions[..., 0, 0]).sqrt()


def test_a_nan_is_traced_to_its_step_and_box():
    sim = load(SMALL, {"cavity.coupling": 0})
    start = sim.initial_state(2).map(torch.zeros_like)
    sim.force_field = Cliff()
    start.momenta[1, 0, 2, 0, 0] = sim.masses[0] / (136.5 * sim.timestep)
    with pytest.raises(tc.BlowUpError, match=r"step 137 .*box 3 of replica 2") as caught:
        sim.rollout(start, 500, lambda s: s.positions, 10)
    assert caught.value.state.time == pytest.approx(136 * sim.timestep)
    assert len(caught.value.seen) == 13
    assert caught.value.seen.isfinite().all()


def test_an_unstable_photon_is_named():
    sim = load(SMALL, {"cavity.coupling": 0, "cavity.x.spacing": "8000 cm^-1"})
    with pytest.raises(tc.BlowUpError, match="photon mode 3"):
        sim.rollout(sim.initial_state(), 100)


@pytest.mark.parametrize("field", ["positions", "momenta", "photon_q", "photon_p"])
def test_a_start_with_a_nan_is_refused(field):
    sim = load(SMALL)
    state = sim.initial_state()
    getattr(state, field)[0, 0, 1, 1] = math.nan
    with pytest.raises(tc.InputError, match=r"(box|mode) 2"):
        sim.rollout(state, 1)


@pytest.mark.parametrize(("cavity", "expected_cm"), [({"cavity": None}, 2330), ({}, 2958)])
def test_highest_frequency(cavity, expected_cm):
    sim = load(cavity)
    found = highest_frequency(sim.forces, sim.initial_state(), sim.masses, sim.shard)
    found /= tc.units.WAVENUMBER
    assert found == pytest.approx(expected_cm, rel=0.03)
