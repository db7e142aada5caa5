"""The fused step, the compiled step and multiple time stepping, against velocity Verlet."""

import shutil

import numpy as np
import pytest
import torch

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    SHORT,
    SMALL,
    all_paths,
    assert_same_run,
    assert_same_state,
    both_kernels,
    everything,
    load,
    merged,
    stop_after,
    warm,
)
from torchcav.dynamics.integrators import compiled as compiled_step

RESPA = {"dynamics.slow_every": 4}
WATER = {"molecules.count": 8, "molecules.density": "1 g/cm^3"}
LONG = {"cavity.x.boxes": 260, "cavity.x.spacing": "5 cm^-1", "molecules.count": 1}
ODD = {"cavity.x.boxes": 261}
CASES = {
    "plain": ("cavity1", SMALL),
    "no cavity": ("cavity1", merged({"molecules.count": 4, "cavity": None})),
    "lossy": ("cavity1", merged(SMALL, {"cavity.lifetime": "30 fs"})),
    "virtual sites": ("water", WATER),
    "weights": ("cavity1", merged(SMALL, {"cavity.weights": [0.5, 0.0, 2.0]})),
    "sines": ("cavity1", merged(SMALL, LONG, {"cavity.x.modes": 260})),
    "fewer sines": (
        "cavity1",
        merged(SMALL, LONG, ODD, {"cavity.x.modes": 257, "cavity.weights": [0.5, 2.0, 1.0] * 87}),
    ),
    "photons in torch": ("cavity1", merged(SMALL, LONG, {"cavity.x.modes": 261})),
    "multiple time stepping": ("cavity1", merged(SMALL, RESPA)),
}


@both_kernels
@pytest.mark.parametrize("thermostat", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_fused_step_equals_plain_torch(kernels, case, thermostat):
    preset, changes = CASES[case]
    fast, plain = (load(changes, DOUBLE, preset=preset, backend=b) for b in (kernels, "torch"))
    assert [sim.backend()["step"] for sim in (fast, plain)] == ["fused", "torch"]
    assert bool(fast.cavity and fast.cavity.as_sines()) == ("sines" in case)
    start = warm(load(changes, preset=preset), replicas=2, steps=8)
    before = start.map(torch.clone)
    seen, expected = (
        sim.rollout(start, 10, everything(sim), 3, thermostat=thermostat)[1]
        for sim in (fast, plain)
    )
    torch.testing.assert_close(seen, expected, rtol=0, atol=1e-9)
    assert_same_state(start, before)


@both_kernels
@pytest.mark.parametrize("case", CASES)
def test_a_fused_rollout_depends_on_neither_its_observers_nor_its_cuts(kernels, case):
    preset, changes = CASES[case]
    sim = load(changes, preset=preset, backend=kernels)
    start, kept = warm(load(changes, preset=preset), replicas=2), []

    def meddle(state):
        kept.append((state, state.map(torch.clone)))
        sim.rollout(state, 2)
        return sim.potential(state)

    end, _ = sim.rollout(start, 11)
    assert_same_state(sim.rollout(start, 11, meddle, 2)[0], end)
    assert_same_state(sim.rollout(sim.rollout(start, 5)[0], 6)[0], end)
    for state, copy in kept:
        assert_same_state(state, copy)


@both_kernels
def test_the_clock_does_not_slip(kernels):
    sim = load(SMALL, backend=kernels)
    first = 3 * 10**9
    end, _ = sim.rollout(sim.initial_state().replace(time=first * sim.timestep), 300)
    assert end.time == (first + 300) * sim.timestep


@all_paths
def test_multiple_time_stepping_follows_the_textbook_splitting(backend):
    """Half an impulse of the pair forces, four Verlet steps on the rest, and the other half."""
    sim, whole, fast = (load(SMALL, DOUBLE, x, backend=backend) for x in (RESPA, {}, {}))
    fast.dipole.charges = torch.nn.Parameter(fast.dipole.charges.clone(), requires_grad=False)
    fast.force_field.coulomb.charges.zero_()
    fast.force_field.lennard_jones.epsilon.zero_()

    def impulse(state):
        slow = whole.forces(state)[0] - fast.forces(state)[0]
        return state.replace(momenta=state.momenta + 2 * sim.timestep * slow)

    start = expected = warm(load(SMALL))
    for _ in range(3):
        expected = impulse(fast.rollout(impulse(expected), 4)[0])
    end, _ = sim.rollout(start, 12)
    assert_same_state(end, expected, 1e-10)
    assert (end.momenta - whole.rollout(start, 12)[0].momenta).abs().max() > 1e-5
    torch.testing.assert_close(sim.forces(end), whole.forces(end), rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"dynamics.beads": 3}, {"molecules.energy": "co2-energy"}])
def test_multiple_time_stepping_conserves_the_energy(more):
    sim = load(RESPA, {"dynamics.pile_lambda": 0}, more, preset="cavity0")
    total = lambda s: sum(sim.energies(s).values()).mean(1)  # noqa: E731
    _, energy = sim.rollout(warm(sim, replicas=4, steps=400), 800, total, 4)
    assert (energy - energy[0]).abs().max() / 108 < 0.01 * KT * sim.beads


@pytest.mark.slow
def test_the_thermostat_holds_its_temperature_with_multiple_time_stepping():
    sim = load(RESPA, preset="cavity0")
    kinetic = lambda s: sim.energies(s)["kinetic_atoms"]  # noqa: E731
    _, seen = sim.rollout(warm(sim, 16, 1200), 2000, kinetic, 4, thermostat=True)
    assert seen.mean() / (1.5 * 108 * KT) == pytest.approx(1, abs=0.02)


def test_the_quantum_kinetic_energy_has_the_true_forces():
    slow, plain = (load(SMALL, DOUBLE, {"dynamics.beads": 3}, x) for x in (RESPA, {}))
    state = warm(slow)
    torch.testing.assert_close(slow.quantum_kinetic(state), plain.quantum_kinetic(state))


@all_paths
@pytest.mark.parametrize("name", ["cavity.frequency", "force_field.lennard_jones.sigma"])
def test_gradients_pass_through_multiple_time_stepping(backend, name, monkeypatch):
    monkeypatch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 7)
    sim = load(SMALL, DOUBLE, RESPA, {"cavity.lifetime": "50 fs"}, backend=backend)
    start, parameter = warm(load(SMALL)), sim.get_parameter(name)
    values = parameter.clone()

    def loss(scale):
        parameter.data = values * scale
        return sim.rollout(start, 18, lambda s: s.momenta.square().sum(), 6)[1].sum()

    expected = (loss(1 + 1e-6) - loss(1 - 1e-6)) / 2e-6
    parameter.requires_grad_()
    loss(1).backward()
    assert float((parameter.grad * values).sum()) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("cavity0", {"dynamics.slow_every": 14}, r"resonate .* 2\d\d\d cm\^-1.* at most [78]"),
        ("water", {"dynamics.slow_every": 8}, r"resonate .* 3\d\d\d cm\^-1.* at most 4"),
        ("cavity0", RESPA | {"cavity.frequency": "6000 cm^-1"}, "6000 cm"),
        ("water", RESPA | {"dynamics.beads": 16}, "resonate"),
        ("cavity0", {"dynamics.slow_every": 0}, "slow_every"),
    ],
)
def test_an_interval_that_would_resonate_is_refused(preset, changes, message):
    with pytest.raises(tc.InputError, match=message):
        load(changes, preset=preset)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"output.every": "1 fs"}, "output.every is 2 steps"),
        ({"dynamics.equilibrate": "3 fs"}, "dynamics.equilibrate is 6 steps"),
        ({"cavity.coupling": 9e-3}, "resonate"),  # with the upper polariton alone
    ],
)
def test_a_run_refuses_what_does_not_fit_the_outer_time_step(changes, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        tc.run("cavity1", tmp_path, merged(SMALL, SHORT, RESPA, changes))


def test_a_potential_that_cannot_be_split_is_refused():
    sim = load(SMALL, RESPA)
    state = sim.initial_state()
    sim.force_field.register_forward_hook(lambda _, __, energy: 2 * energy)
    with pytest.raises(tc.InputError, match="slow_every needs a force field"):
        sim.rollout(state, 4)


def test_a_run_resumes_and_keeps_its_frames_on_the_outer_time_steps(tmp_path):
    """It starts from a clock, and has a gap between kicks, that are no multiples of four steps."""
    odd = {"dynamics.equilibrate": "1.5 fs"}
    tc.run("cavity1", tmp_path / "start", merged(SMALL, SHORT, odd))
    kick = {"kick.mode": 1, "kick.quanta": 1, "dynamics.decorrelate": "2.5 fs"}
    config = merged(SMALL, SHORT, RESPA, kick, {"dynamics.start": tmp_path / "start"})
    whole = tc.run("cavity1", tmp_path / "whole", config)
    with pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path / "cut", config, progress=stop_after(4))
    assert_same_run(tc.run("cavity1", tmp_path / "cut", config, resume=True), whole)
    steps = whole.final_state().time / whole.timestep
    assert round(steps) % 4 == 0 and np.isclose(steps, round(steps))


@pytest.fixture
def traced_only(monkeypatch):
    """The whole path but for the generation of C++. It gives the graphs that Dynamo made."""
    graphs, compile_ = [], torch.compile

    def backend(graph, _):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", lambda *a, **k: compile_(*a, **k, backend=backend))
    monkeypatch.setattr(compiled_step, "_compiled", {})
    return graphs


@pytest.mark.slow
def test_a_compiled_step_is_one_graph_that_is_never_stale(traced_only):
    ring = {"dynamics.beads": 2, "cavity.lifetime": "40 fs", "dynamics.slow_every": 2}
    sim, plain = (load(SMALL, DOUBLE, ring, backend=b) for b in ("compile", "torch"))
    start = warm(load(SMALL, ring))
    for scale in (1.0, 0.9):
        for each in (sim, plain):
            each.cavity.coupling.mul_(scale)
            each.force_field.coulomb.charges.mul_(scale)
        (end, seen), (_, expected) = (x.rollout(start, 6, everything(x), 2) for x in (sim, plain))
        torch.testing.assert_close(seen, expected, rtol=0, atol=1e-10)
    assert len(traced_only) == 2  # with the pair forces, and without
    assert_same_state(sim.rollout(sim.rollout(start, 3)[0], 3)[0], end)
    sim.cavity.frequency.requires_grad_()
    assert sim.rollout(start, 2)[0].photon_q.requires_grad


def test_a_hidden_tensor_s_gradient_keeps_a_step_from_being_compiled():
    sim, hidden = load(SMALL, backend="compile"), torch.ones((), requires_grad=True)
    sim.dipole.register_forward_hook(lambda _, __, dipole: hidden * dipole)
    sim.rollout(load(SMALL).initial_state(), 2)[0].photon_p.square().sum().backward()
    assert hidden.grad.abs() > 0


def test_a_step_that_would_wait_for_the_device_is_not_compiled(traced_only):
    sim = load(SMALL, backend="compile")
    start = load(SMALL).initial_state()
    sim.dipole.register_forward_hook(
        lambda _, __, dipole: dipole * float(dipole.detach().max() > 0)
    )
    with pytest.raises(tc.InputError, match="never reads a tensor's values"):
        sim.rollout(start, 1)


def test_a_run_that_cannot_be_compiled_replaces_nothing(small_run, tmp_path, monkeypatch):
    def refuse(*_):
        raise tc.InputError("it cannot be traced")

    monkeypatch.setattr(compiled_step, "_compile", refuse)
    folder = shutil.copytree(small_run.folder, tmp_path / "run")
    changes = merged(SMALL, SHORT, {"dynamics.backend": "compile"})
    with pytest.raises(tc.InputError, match="cannot be traced"):
        tc.run("cavity1", folder, changes, overwrite=True)
    assert_same_run(tc.open(folder), small_run)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler on a CPU")
@pytest.mark.filterwarnings("ignore:`torch.jit.script_method`")  # within torch
def test_the_compiled_step_equals_the_kernels():
    fast, compiled = (load(SMALL, DOUBLE, backend=backend) for backend in ("auto", "compile"))
    start = warm(fast)
    assert_same_state(compiled.rollout(start, 20)[0], fast.rollout(start, 20)[0], 1e-9)
