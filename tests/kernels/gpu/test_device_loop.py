"""The fused steps of the GPU kernels. Each test runs on the CPU, and on a GPU if there is one."""

import json

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcav as tc
from tests.support.helpers import (
    DOUBLE,
    KT,
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    everything,
    load,
    merged,
    shared,
    stop_after,
    warm,
)
from tests.support.warp_kernels import launches_run
from torchcav.dynamics.rollout import _cuts
from torchcav.kernels.gpu import launch
from torchcav.kernels.gpu.noise import normal
from torchcav.noise import Purpose
from torchcav.noise import normal as plain_normal
from torchcav.parameters import fixed_parameters

pytestmark = pytest.mark.slow
WATER = {"molecules.count": 8, "molecules.density": "1 g/cm^3"}
LOSSY = {"cavity.lifetime": "30 fs"}
WAVE = {"frequency": "2340 cm^-1"}
DRIVEN = {
    "drives.light": WAVE | {"on": "modes", "modes": [1], "force": 1e-4},
    "drives.field": WAVE | {"on": "dipoles", "field": "3 V/nm"},
    "dynamics.decorrelate": "4 fs",
}
GRID = {
    "molecules.count": 1,
    "cavity.x": {"modes": 18, "spacing": "50 cm^-1", "boxes": 19},
    "cavity.y": {"modes": 13, "spacing": "80 cm^-1", "boxes": 15},
    "cavity.weights": [0.5, 2.0, 1.0] * 95,
}
LINE = {"molecules.count": 1, "cavity.x": {"modes": 1200, "spacing": "1 cm^-1", "boxes": 1200}}
CASES = {
    "ring polymers": ("cavity1", merged(SMALL, LOSSY, {"dynamics.beads": 3})),
    "undamped rings": ("water", WATER | {"dynamics.beads": 4, "dynamics.pile_lambda": 0}),
    "everything": (
        "water",
        merged(WATER, LOSSY, DRIVEN, {"dynamics.beads": 2, "dynamics.slow_every": 2}),
    ),
    "long sums": ("water", {"molecules.count": 50, "molecules.density": "1 g/cm^3"}),
    "separable grid": ("cavity1", GRID),
    "photons in torch": ("cavity1", LINE),
}


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
def warp(request):
    """The overrides that put a simulation on the GPU kernels."""
    return {"dynamics.device": request.param, "dynamics.backend": "warp"}


def on(sim, state):
    return state.map(lambda x: x.to(sim.masses.device))


@pytest.mark.parametrize("thermostat", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_the_steps_equal_plain_torch(case, thermostat, warp):
    preset, changes = CASES[case]
    fast, plain = (load(changes, DOUBLE, x, preset=preset, backend="torch") for x in (warp, {}))
    choice = fast.backend()
    coupling = "torch + warp" if case == "photons in torch" else "warp"
    assert (choice["forces"], choice["coupling"], choice["step"]) == ("warp", coupling, "fused")
    start = warm(load(changes, preset=preset), replicas=2, steps=8)
    seen, expected = (
        sim.rollout(on(sim, start), 6, everything(sim), 2, thermostat=thermostat)[1]
        for sim in (fast, plain)
    )
    torch.testing.assert_close(seen, expected, rtol=0, atol=1e-9, check_device=False)
    end, _ = fast.rollout(on(fast, start), 6, thermostat=thermostat)
    assert all(map(torch.equal, end.tensors(), (x[-1] for x in seen)))


@pytest.mark.parametrize("grid", [SMALL, GRID])
def test_replicas_may_differ_in_their_cavity_and_share_their_noise(grid, warp):
    start, ends = warm(load(grid), replicas=4, steps=4), []
    for changes in (warp, {}):
        sim = load(grid, DOUBLE, LOSSY, changes, backend="torch")
        factors = sim.masses.new_tensor([1.0, 1.1, 0.9, 1.2])
        for name, axes in (("frequency", ()), ("coupling", ()), ("lifetime", (1,))):
            value = getattr(sim.cavity, name) * factors.view(-1, *axes)
            setattr(sim.cavity, name, torch.nn.Parameter(value, requires_grad=False))
        ends.append(sim.rollout(on(sim, start), 5, thermostat=True, copies=2)[0])
    assert_same_state(*ends, 1e-9)


def test_absorbing_edges_take_the_step_to_torch_but_leave_the_forces(warp):
    edges = {"cavity.edges": {"width": "20 um", "lifetime": "50 fs"}}
    fast, plain = (load(SMALL, DOUBLE, edges, x, backend="torch") for x in (warp, {}))
    assert (fast.backend()["forces"], fast.backend()["step"]) == ("warp", "torch")
    start = warm(load(SMALL))
    assert_same_state(fast.rollout(on(fast, start), 5)[0], plain.rollout(start, 5)[0], 1e-10)


@pytest.mark.parametrize("shape", [(2, 3, 5, 11, 3), (1, 4, 36, 2), (1, 1, 0, 2), (1, 1, 1, 1, 3)])
def test_the_noise_is_that_of_plain_torch(shape, warp):
    device = load(SMALL, warp).masses.device
    arguments = 2**62 + 5, Purpose.PHOTON_BATH, 10**10, shape, (3, 7)
    expected = plain_normal(*arguments, device=device)
    torch.testing.assert_close(normal(device, *arguments), expected, rtol=0, atol=1e-12)


def test_a_state_that_an_observer_changes_in_place_is_taken_up(warp):
    def cooled(state):
        state.momenta.mul_(0.5)
        return state.photon_q

    start = warm(load(SMALL))
    sims = (load(SMALL, DOUBLE, x, backend="torch") for x in (warp, {}))
    assert_same_state(*(sim.rollout(on(sim, start), 6, cooled, 2)[0] for sim in sims), 1e-10)


def test_one_scope_serves_rollouts_with_other_baths_seeds_and_sizes(warp):
    sim = load(SMALL, LOSSY, warp)
    start = on(sim, warm(load(SMALL), replicas=2))
    starts = start, start, start, start.map(lambda x: x[:1])

    def ends():
        for state, thermostat, sim.seed in zip(starts, (0, 1, 1, 1), (1, 1, 2, 2), strict=True):
            yield sim.rollout(state, 3, thermostat=bool(thermostat))[0]

    with fixed_parameters():
        together = list(ends())
    for found, expected in zip(together, ends(), strict=True):
        assert_same_state(found, expected)


@pytest.mark.parametrize("every", ["2 fs", "3 fs"])
@pytest.mark.parametrize("preset", ["cavity1", "water"])
def test_a_run_resumes_bit_for_bit_and_records_what_plain_torch_does(preset, every, warp, tmp_path):
    liquid = SMALL if preset == "cavity1" else WATER | {"dynamics.beads": 2}
    config = merged(
        liquid, SHORT, LOSSY, DRIVEN, {"output.every": every, "dynamics.trajectories": 2}
    )
    whole = tc.run(preset, tmp_path / "whole", config | warp)
    with pytest.raises(KeyboardInterrupt):
        tc.run(preset, tmp_path / "cut", config | warp, progress=stop_after(2))
    assert_same_run(tc.run(preset, tmp_path / "cut", config | warp, resume=True), whole)
    start = {
        "dynamics.start": whole.folder,
        "dynamics.equilibrate": "2 fs",
        "dynamics.duration": every,
    }
    fast, numba = (
        tc.run(preset, tmp_path / str(len(x)), merged(config, start, DOUBLE, x)) for x in (warp, {})
    )
    for name in ("photon_q", "dipole", "heat", "work", "box_energy"):
        assert np.abs(getattr(numba, name)).max() > 0
        np.testing.assert_allclose(getattr(fast, name), getattr(numba, name), rtol=0, atol=1e-8)


@pytest.mark.parametrize("stride", [1, 7, 100, 130, 250])
def test_blocks_end_at_the_same_steps_wherever_a_rollout_starts(stride):
    """Heat is summed block by block, so its last bits would otherwise show where a run resumed."""
    whole = _cuts(6 * stride, 100, stride)
    inside = {step % stride for step in whole}
    assert inside == set(range(0, stride, 100))
    assert whole[-1] == 6 * stride and 0 < min(np.diff(whole)) <= max(np.diff(whole)) <= 100


@pytest.mark.parametrize("preset", ["cavity1", "water"])
@pytest.mark.parametrize(("precision", "tolerance"), [("mixed", 2e-3), ("double", 1e-8)])
def test_gradients_equal_those_on_the_cpu_kernels(preset, precision, tolerance, warp, monkeypatch):
    monkeypatch.setattr("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 7)
    changes = merged(
        SMALL if preset == "cavity1" else WATER, LOSSY, {"dynamics.precision": precision}
    )
    start, found = warm(load(changes, preset=preset), replicas=2), []
    for backend in (warp, {}):
        sim = load(changes, backend, preset=preset)
        state = on(sim, start).map(lambda x: x.clone().requires_grad_())
        wanted = *state.tensors(), *sim.cavity.requires_grad_().parameters()
        seen = sim.rollout(state, 20, lambda s: s.photon_p.square().sum(), 5)[1]
        found.append(torch.autograd.grad(seen.sum(), wanted))
    for own, expected in zip(*found, strict=True):
        assert (own.cpu() - expected).abs().max() <= tolerance * expected.abs().max()


def test_a_blow_up_is_traced_to_its_step(warp):
    start, errors = warm(load(SMALL)), []
    for backend in (warp, {}):
        sim = load(SMALL, DOUBLE, {"dynamics.timestep": "6 fs"}, backend)
        with pytest.raises(tc.BlowUpError) as caught:
            sim.rollout(on(sim, start), 150)
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1])


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.names.append(function.__name__)
        return function(*args, **(kwargs or {}))


def test_between_two_observations_there_is_one_graph_and_one_torch_operation(warp, monkeypatch):
    sim, replays, marks = load(SMALL, warp), [], []
    start, replay = on(sim, warm(load(SMALL))), launch.wp.capture_launch
    monkeypatch.setattr(launch.wp, "capture_launch", lambda *x: replays.append(replay(*x)))
    with launches_run() as launches, Operations() as operations:

        def count(_):
            marks.append((len(replays), len(launches), len(operations.names)))
            return ()

        sim.rollout(start, 20, count, 4)
    assert np.diff(marks, axis=0).tolist() == [[1, 21, 1]] * 4


def test_a_short_cavity_3_has_the_published_peaks(warp):
    """A kick of the first mode rings at all three peaks, so that half a picosecond shows them.

    The tolerances are three standard deviations of this estimate, over seeds on the CPU kernels.
    """
    published = json.loads(shared("reference/published.json").read_text())["spectra"]["cavity3"]
    sim = load(warp, preset="cavity3")
    state = on(sim, warm(load(preset="cavity3"), replicas=4, steps=3000))
    state.photon_p[:, :, 0, 1] += 12 * KT**0.5
    _, seen = sim.rollout(state, 1000, lambda s: s.photon_p[:, 0, 0, 1].mean(), 4)
    window = np.cos(np.linspace(0, np.pi / 2, len(seen) + 1)) ** 2
    power = np.fft.rfft(np.pad(seen.cpu().numpy(), (1, 0)) * window, 2**14).real
    cm = 2 * np.pi * np.fft.rfftfreq(2**14, 4 * sim.timestep) / tc.units.WAVENUMBER
    for peak, tolerance in zip(published, (20, 3, 9), strict=True):
        expected = peak["frequency_cm"] - 1.67  # The paper's smoothing moves a peak up by one bin.
        near = np.abs(cm - expected) < 45
        assert cm[near][power[near].argmax()] == pytest.approx(expected, abs=tolerance)
