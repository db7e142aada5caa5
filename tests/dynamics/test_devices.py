"""Which device "auto" takes, the check of a device on its first use, and its memory."""

import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, load, merged
from torchcav import loading
from torchcav.config import devices
from torchcav.dynamics import device_check
from torchcav.dynamics.backend import Backend
from torchcav.kernels import registry
from torchcav.runs import cost
from torchcav.runs.peak_memory import PeakMemory

AUTO = {"dynamics.device": "auto"}


@pytest.fixture
def cuda_in_sight(monkeypatch):
    """Torch claims to have a GPU, and what is known of Warp is forgotten."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    registry.warp_kernels.cache_clear()
    yield
    registry.warp_kernels.cache_clear()


@pytest.fixture
def usable_gpu(cuda_in_sight, monkeypatch):
    """Warp accepts the GPU. It gives the devices that were asked for, which are all the CPU."""
    asked = []
    monkeypatch.setattr(devices, "warp_kernels", lambda device: None)
    monkeypatch.setattr(loading, "chosen_device", lambda name: asked.append(name) or "cpu")
    return asked


def test_without_a_gpu_nothing_is_said_of_one(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    assert load(SMALL, AUTO).backend() == load(SMALL).backend()


def test_a_gpu_without_warp_is_left_idle_with_advice(cuda_in_sight, monkeypatch):
    monkeypatch.setitem(sys.modules, "warp", None)
    with pytest.warns(tc.PerformanceWarning, match=r'"auto" is cpu.*extra \[gpu\]'):
        choice = load(AUTO).backend()
    assert (choice["device"], choice["forces"]) == ("cpu", "numba")
    assert "extra [gpu]" in choice["reasons"][0]
    with pytest.raises(tc.InputError, match=r'backend is "warp", but .*extra \[gpu\]'):
        load(SMALL, backend="warp")


@pytest.mark.parametrize(
    ("seen_by_warp", "message"), [(0, "driver of version 580"), (1, "sm_70, but .* sm_75")]
)
def test_a_gpu_that_warp_cannot_use_points_to_the_other_wheel(seen_by_warp, message, cuda_in_sight):
    from torchcav.kernels.gpu import runtime

    sees = {"get_cuda_device_count": lambda: seen_by_warp, "get_cuda_supported_archs": lambda: [75]}
    sees["get_cuda_device"] = [SimpleNamespace(arch=70)].__getitem__
    with (
        mock.patch.multiple(runtime.wp, **sees),
        mock.patch.object(runtime, "warp_device", runtime.warp_device.__wrapped__),
        pytest.warns(tc.PerformanceWarning, match=message + r".*\+cu12"),
    ):
        assert load(AUTO).backend()["device"] == "cpu"


@pytest.mark.parametrize(
    ("changes", "tried", "reason"),
    [
        ({}, "cuda", "is cuda, because the GPU kernels cover"),
        (SMALL, "cpu", "is cpu, because a batch of 36 atoms is below"),
        (SMALL | {"dynamics.replicas": 90, "dynamics.trajectories": 90}, "cuda", "is cuda"),
        ({"dynamics.backend": "torch"}, "cuda", "is cpu, because on a GPU, dynamics.backend is"),
    ],
)
def test_auto_follows_its_rule_and_says_so(changes, tried, reason, usable_gpu):
    assert reason in load(AUTO, changes).backend()["reasons"][0]
    assert usable_gpu == [tried]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["forces", "graph", "noise", "driver"])
def test_wrong_kernels_are_refused_on_first_use(fault, monkeypatch):
    from torchcav.kernels.gpu import force_field, launch
    from torchcav.kernels.gpu.step import particles

    monkeypatch.setattr(device_check, "_verified", set())
    with monkeypatch.context() as patch:
        if fault == "forces":
            stages = force_field.Evaluation.stages
            patch.setattr(force_field.Evaluation, "stages", lambda s, w, e: stages(s, 1.01 * w, e))
        elif fault == "graph":
            patch.setattr(launch.wp, "capture_launch", lambda *_: None)
        elif fault == "driver":
            patch.setattr(launch.wp, "capture_launch", mock.Mock(side_effect=RuntimeError("801")))
        else:
            noise_for = particles.noise_for
            patch.setattr(particles, "noise_for", lambda seed, *x: noise_for(seed + 1, *x))
        what = {"forces": "the forces differ", "driver": "RuntimeError: 801"}.get(
            fault, "steps differ"
        )
        for _ in range(2):
            with pytest.raises(tc.InputError, match=f'{what}.*dynamics.device = "cpu"'):
                load(SMALL, backend="warp")
    load(SMALL, backend="warp")
    monkeypatch.setattr(device_check, "_errors", None)
    load(SMALL, backend="warp")


def test_a_simulation_that_is_moved_checks_its_new_device(monkeypatch):
    checked = []
    monkeypatch.setattr(
        loading, "verify_kernels", lambda system, **_: checked.append(system.device)
    )
    sim = load(SMALL)
    monkeypatch.setattr(Backend, "uses_warp", lambda _, device: device.type == "meta")
    sim.to("cpu").to("meta")
    assert checked == [torch.device("meta")]


def test_peak_memory_counts_what_lives_at_one_time():
    before = torch.zeros(10**5)
    with PeakMemory(before.device) as memory:
        for _ in range(3):
            first = torch.ones(1000, dtype=torch.float64)
            (first[:500] * 2).add_(before[:500])
            del first
    assert memory.peak == 8000 + 4000


@pytest.mark.slow
def test_check_estimates_the_memory_of_the_device(tmp_path, monkeypatch):
    config = merged(SMALL, SHORT, {"molecules.count": 12, "dynamics.backend": "warp"})
    found = tc.check("cavity1", config, thermal=False).summary["cost"]
    with PeakMemory(torch.device("cpu")) as memory:
        tc.run("cavity1", tmp_path, config)
    assert 0.6 < found["device_memory_bytes"] / memory.peak < 1.6
    monkeypatch.setattr(cost, "_room_on", lambda _: memory.peak // 2)
    needs = cost.Cost(0, 0, 0, found["device_memory_bytes"])
    assert "Lower dynamics.replicas" in cost.shortage(needs, torch.device("cuda"))[0]
    assert not cost.shortage(cost.Cost(0, 0, 0, 1), torch.device("cuda"))
