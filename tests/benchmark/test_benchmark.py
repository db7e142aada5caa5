"""`torchcav benchmark` passes what is right, and fails each kind of fault."""

import itertools
import json
import sys

import pytest
import torch

from torchcav.benchmark import api, systems, timing, validation
from torchcav.benchmark.systems import CPU, Target
from torchcav.kernels import registry
from torchcav.runs import runner
from torchcav.simulation import Simulation

CO2 = systems.SMALL_BOXES[0]
TINY = CO2._replace(
    changes={**CO2.changes, "molecules.count": 2, "molecules.density": "0.1 g/cm^3"}
)


@pytest.fixture
def quick(monkeypatch):
    """One tiny system stands for all, on a machine with no GPU."""
    for name, value in (("SMALL_BOXES", ()), ("LARGE_BOX", TINY), ("TIMED", (TINY,))):
        monkeypatch.setattr(systems, name, value)
    monkeypatch.setattr(timing, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)


@pytest.fixture
def no_warp(monkeypatch):
    monkeypatch.setitem(sys.modules, "warp", None)
    registry.warp_kernels.cache_clear()
    yield
    registry.warp_kernels.cache_clear()


def failures(**options):
    rows = validation.validate(TINY, [CPU], **options)
    return {row["check"] for row in rows if not row["passed"]}


def test_with_no_gpu_the_cpu_is_validated_and_timed(quick, no_warp, command):
    code, out, _ = command("benchmark --json")
    result = json.loads(out)
    assert code == 0 and result["passed"] and result["device"] == "cpu"
    assert {row["kernels"] for row in result["validation"]} == {"numba"}
    assert all(0 < row["error"] < 1e-4 for row in result["validation"] if row["tolerance"])
    (row,) = result["timings"]
    assert row["atoms"] == 36 and row["cpu_ms_per_step"] > 0 and row["speedup"] is None
    assert result["versions"]["torch"] == torch.__version__
    assert "extra [gpu]" in result["notes"][-1]


def test_a_gpu_without_warp_gets_plain_torch_and_advice(no_warp, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(api, "chosen_device", torch.device)
    assert api._targets("auto") == ([Target("cuda", "torch", "torch")], [registry.NO_WARP])


def test_a_device_that_does_not_exist_is_refused(command):
    for name in ("cuda:99", "abacus"):
        code, _, errors = command(f"benchmark --device {name}")
        assert code == 2 and f"--device: '{name}' cannot be used" in errors


@pytest.mark.parametrize("factor", [1.001, torch.nan])
def test_wrong_forces_fail_the_command(factor, quick, command, monkeypatch):
    def wrong(sim, state):
        on_atoms, on_photons = forces(sim, state)
        return on_atoms, on_photons * (factor if sim.backend()["step"] == "fused" else 1)

    forces = Simulation.forces
    monkeypatch.setattr(Simulation, "forces", wrong)
    code, out, _ = command("benchmark")
    assert code == 1 and out.count("FAILED") == 2 and "Milliseconds" not in out


def test_a_crash_is_reported_in_the_table(quick, command, monkeypatch):
    def crash(*_, **__):
        raise RuntimeError("an illegal memory access")

    monkeypatch.setattr(validation, "_trajectory", crash)
    code, out, _ = command("benchmark")
    assert code == 1 and out.count("Error: RuntimeError: an illegal memory access") == 1


def test_results_that_vary_fail(monkeypatch):
    def noisy(*arguments, **options):
        end, seen = rollout(*arguments, **options)
        noise = 1 + 1e-15 * next(calls)
        return end.map(lambda x: x * noise), seen and [x * noise for x in seen]

    rollout, calls = Simulation.rollout, itertools.count()
    monkeypatch.setattr(Simulation, "rollout", noisy)
    assert failures(large=True) == {"repeat", "resume"}


@pytest.mark.slow
def test_a_checkpoint_that_loses_bits_fails(monkeypatch):
    def rounding(folder, checkpoint):
        save(folder, checkpoint.map_tensors(lambda x: x.float().double()))

    save = runner.save_checkpoint
    monkeypatch.setattr(runner, "save_checkpoint", rounding)
    assert failures(large=False) == {"resume"}


@pytest.mark.slow
def test_the_gpu_kernels_are_validated_on_the_cpu(quick, command):
    code, out, _ = command("benchmark --device cpu")
    rows = [line.split() for line in out.splitlines() if line.startswith("warp on cpu")]
    assert code == 0 and len(rows) == 2 and all(row[-2:] == ["same", "same"] for row in rows), out


@pytest.mark.cuda
def test_the_gpu_passes(command):
    code, out, _ = command("benchmark --json")
    result = json.loads(out)
    assert code == 0 and {row["kernels"] for row in result["validation"]} == {"warp"}, out
    assert all(row["speedup"] for row in result["timings"]), out
