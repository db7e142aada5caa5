"""The three estimators, against each other and against oscillators."""

import pytest
import torch

import torchcav as tc
from tests.support.helpers import DOUBLE, KT, SMALL, assert_same_state, load, trapped, warm
from torchcav.molecules import force_field

CM, PS = tc.units.WAVENUMBER, tc.units.PICOSECOND
FREQUENCY = tc.Free("cavity.frequency", 2200 * CM, 2500 * CM, step=2 * CM)


def upper(seen):
    return seen.spectrum().peak_position(2325, 2700)


@pytest.mark.slow
def test_the_three_methods_agree_on_oscillators():
    kick = {"cavity.coupling": 3e-3, "kick.mode": 1, "kick.quanta": 1}
    sim, state = trapped(kick, {"dynamics.temperature": "0 K"}, preset="cavity0", replicas=2)
    free = [
        FREQUENCY,
        tc.Free("cavity.coupling", 1e-3, 5e-3, step=1e-5),
        tc.Free("force_field.frequency", 0.9, 1.1, factor=True, step=1e-3),
    ]
    options = {"samples": 2, "settle": 0, "duration": 0.6 * PS, "state": state}
    exact = tc.Estimator(sim, free, upper, "linear-response", state=state)()
    # On resonance it takes half of a detuning, less the fall of the splitting as 1/ω.
    above = exact.objective.mean - 2324.6
    assert exact.gradient[0].item() * CM == pytest.approx(0.5 - above / 2320, abs=0.01)
    for method in ("adjoint", "paired"):
        for count in (2, 3):  # by replica in one batch, and one run after another
            found = tc.Estimator(sim, free[:count], upper, method, **options)()
            assert found.objective.mean == pytest.approx(exact.objective.mean, abs=0.3)
            torch.testing.assert_close(found.gradient, exact.gradient[:count], rtol=0.01, atol=0)
    assert not any(parameter.requires_grad for parameter in sim.parameters())


def test_paired_runs_share_their_noise_and_so_equal_the_adjoint_sample_by_sample():
    sim = load(SMALL, DOUBLE, {"cavity.lifetime": "100 fs", "kick.mode": 2, "kick.quanta": 3})
    free = [
        tc.Free("cavity.lifetime", 0.05 * PS, PS, step=1e-5 * PS),
        tc.Free("cavity.positions", 0, 1, index=(slice(0, 2), 0), step=1e-6),
    ]
    options = {"samples": 3, "pool": 2, "settle": 0.02 * PS, "duration": 0.04 * PS}
    estimators = [
        tc.Estimator(sim, free, lambda s: s.photon_energy(2)[-1], m, state=warm(sim, 6), **options)
        for m in ("adjoint", "paired")
    ]
    exact, paired = (estimator.estimate() for estimator in estimators)
    torch.testing.assert_close(paired.gradient, exact.gradient, rtol=1e-4, atol=0)
    torch.testing.assert_close(paired.error, exact.error, rtol=1e-4, atol=0)
    assert_same_state(*(estimator.state for estimator in estimators), 1e-10)
    assert estimators[0].variables.names()[1:] == ["cavity.positions[0]", "cavity.positions[2]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "method"), [("auto", "adjoint"), ("torch", "adjoint"), ("auto", "linear-response")]
)
def test_molecular_gradients_away_from_the_start_use_the_trial_values(backend, method, monkeypatch):
    """Backward passes evaluate modules again, after the simulation has its own values back."""
    monkeypatch.setitem(force_field._CHUNK_ELEMENTS, "cpu", 1)
    sim = load(
        SMALL,
        DOUBLE,
        {"molecules.count": 1, "cavity.x.boxes": 2, "dynamics.temperature": "0 K"},
        backend=backend,
    )
    state = warm(load(SMALL, {"molecules.count": 1, "cavity.x.boxes": 2}), 2)
    free = [
        tc.Free("force_field.bonds.k2", 0.5, 1.5, factor=True),
        tc.Free("force_field.coulomb.charges", 0.5, 1.5, factor=True),
    ]
    options = {"samples": 2, "settle": 0.002 * PS, "duration": 0.032 * PS, "state": state}
    if method == "linear-response":
        options = {"state": state.map(lambda x: x[:1])}

    def at(values):
        area = lambda seen: seen.spectrum().band_intensity(2350, 4000)  # noqa: E731
        return tc.Estimator(
            sim, free, area if method == "adjoint" else upper, method, **options
        ), values

    trial, step = torch.tensor([1.05, 1.3]).double(), torch.tensor([1e-5, 2e-5]).double()
    found = tc.Estimator.estimate(*at(trial)).gradient @ step
    above, below = (tc.Estimator.observe(*at(trial + x))[0].mean for x in (step, -step))
    assert found.item() == pytest.approx((above - below) / 2, rel=1e-3)


@pytest.mark.parametrize(("settle", "left"), [(0, 1), (0.3, 0.05)])
def test_settling_removes_the_bias_of_states_equilibrated_elsewhere(settle, left):
    """In equilibrium, an empty mode has the energy kT at any frequency."""
    sim, state = trapped({"cavity.coupling": 0}, preset="cavity0", replicas=256)
    options = {"samples": 256, "settle": settle * PS, "duration": 0.04 * PS, "state": state}
    energy = lambda seen: seen.photon_energy(1).mean()  # noqa: E731
    found = tc.Estimator(sim, [FREQUENCY], energy, "adjoint", **options).estimate()
    stale = 2 * KT / (2320 * CM)
    assert abs(found.gradient.item() - left * stale) < 3 * found.error.item()
    assert found.error.item() < (0.1 if settle == 0 else 4) * stale


@pytest.fixture(scope="module")
def hot():
    """So hot that chaos takes over within a picosecond."""
    settings = {"cavity.x": None, "molecules.count": 8, "dynamics.temperature": "3000 K"}
    sim = load(SMALL, settings, {"molecules.density": "1.8 g/cm^3"})
    return sim, warm(sim, 4, 500)


@pytest.mark.slow
def test_chaos_is_named_and_a_design_will_not_follow_it(hot):
    sim, state = hot
    options = {"samples": 4, "settle": 0, "duration": 1.2 * PS, "state": state}
    estimator = tc.Estimator(
        sim, [FREQUENCY], lambda s: s.photon_energy(1)[-1], "adjoint", **options
    )
    with pytest.warns(tc.NoiseWarning, match='chaos has amplified.*"paired"'):
        estimator()
    with pytest.raises(tc.InputError, match="the design stops"):
        tc.optimize(estimator, 1)


@pytest.mark.slow
def test_a_plain_backward_pass_warns_of_chaos_too(hot):
    sim, state = hot
    start = state.replace(momenta=state.momenta.clone().requires_grad_())
    sim.rollout(start, 520)[0].photon_q.square().sum().backward()  # still sound, so no warning
    with pytest.warns(tc.NoiseWarning, match=r"over the 1\.2 ps"):
        sim.rollout(start, 2400)[0].photon_q.square().sum().backward()


def test_paired_runs_can_move_the_mirror_under_a_spot():
    pump = {"on": "spot", "force": 1e-3, "frequency": "2330 cm^-1"}
    sim = load(SMALL, DOUBLE, {"drives.pump": pump | {"centre": "40 um", "width": "15 um"}})
    free = [tc.Free("cavity.spacing", 40 * CM, 60 * CM, index=0, step=1e-3 * CM)]
    energy = lambda seen: seen.photon_energy(2).mean()  # noqa: E731
    lengths = {"duration": 0.04 * PS, "settle": 0, "samples": 2, "state": warm(sim, 2)}
    paired, exact = (
        tc.Estimator(sim, free, energy, method, **lengths).estimate().gradient
        for method in ("paired", "adjoint")
    )
    torch.testing.assert_close(paired, exact, rtol=1e-4, atol=0)


def test_a_gradient_within_its_error_says_so():
    sim, state = trapped({"cavity.coupling": 0}, preset="cavity0", replicas=4)
    state = state.replace(
        photon_q=state.photon_q[:1] * torch.tensor([1, -1, 1, -1]).view(4, 1, 1, 1)
    )
    state = state.replace(photon_p=0 * state.photon_p)
    options = {"samples": 4, "settle": 0, "duration": 0.04 * PS, "state": state}
    with pytest.warns(tc.NoiseWarning, match="cannot be told from zero"):
        tc.Estimator(sim, [FREQUENCY], lambda s: s.photon_q[-1].sum(), "paired", **options)()


@pytest.mark.parametrize(
    ("free", "message"),
    [
        ([], "one torchcav.Free or more"),
        ([tc.Free("cavity.frequncy", 0, 1)], "Did you mean 'cavity.frequency'"),
        ([tc.Free("cavity.frequency", 2200, 2400)], "outside its bounds.*atomic units"),
        ([tc.Free("cavity.frequency", 1, 0)], "bounds that rise"),
        ([FREQUENCY, FREQUENCY], "free twice"),
        ([tc.Free("cavity.spacing", 0, 1, index=2)], r"has shape \[2\]"),
        ([tc.Free("force_field.coulomb.charges", -1, 1)], "keeps the molecules neutral"),
    ],
)
def test_free_parameters_that_make_no_sense(free, message):
    with pytest.raises(tc.InputError, match=message):
        tc.Estimator(load(SMALL), free, upper, "adjoint")


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda seen: seen.spectrum().peaks()[0].frequency_cm, "as a tensor"),
        (lambda seen: seen.photon_energy(1), "one finite number"),
        (lambda seen: seen.photon_q.sum().detach(), "has no gradient"),
    ],
)
def test_objectives_that_give_no_gradient(objective, message):
    options = {"samples": 2, "settle": 0, "equilibrate": 0, "duration": 0.04 * PS}
    with pytest.raises(tc.InputError, match=message):
        tc.Estimator(load(SMALL), [FREQUENCY], objective, "adjoint", **options)()
