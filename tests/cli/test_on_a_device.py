"""Commands, runs and trainings on the test device, which is as strict as a GPU.

They are in one file so that they share one process. Each result is compared with the CPU's.
"""

import errno
import io
import json
import shlex
import signal
import threading
import warnings
from contextlib import chdir, redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import tomli_w
import torch

import torchcav as tc
from tests.support import bonded_styles
from tests.support.device import NAME, on_the_device, synchronizations, training_on_the_device
from tests.support.helpers import (
    assert_same_run,
    assert_same_state,
    energy_and_forces,
    merged,
    stop_after,
)
from tests.support.surfaces import BORN, DIPOLE, ENERGY, FORCES, TINY, waters, written
from torchcav.benchmark import systems, timing
from torchcav.cli.main import main
from torchcav.config.schema import flat
from torchcav.config.surface_file import read_surface
from torchcav.runs import runner
from torchcav.storage.checkpoint import load_checkpoint

GAS = {
    "molecules.count": 2,
    "molecules.cell": "40 bohr",
    "cavity.coupling": 2e-3,
    "cavity.x.modes": 2,
    "cavity.x.boxes": 2,
    "dynamics.backend": "torch",
    "dynamics.precision": "double",
    "dynamics.equilibrate": "1 fs",
    "dynamics.duration": "3 fs",
    "dynamics.decorrelate": "0.5 fs",
    "dynamics.trajectories": 2,
    "dynamics.replicas": 2,
    "output.every": "0.5 fs",
}
WATER = {k: v for k, v in GAS.items() if not k.startswith("cavity.x")}
PLANE = {f"cavity.{axis}.{key}": 2 for axis in "xy" for key in ("boxes", "modes")}
# These check the parameters and the state, and derive tables.
ONCE_IN_A_ROLLOUT = "health:", "energy:", "modes:", "projection:", "domain:", "surface:warn"
PULSE = {"frequency": "2300 cm^-1", "peak": "3 fs", "fwhm": "0.8 fs"}
EVERYTHING = {
    "cavity.lifetime": "50 fs",
    "kick": {"mode": 1, "quanta": 1},
    "drives.photons": {"on": "modes", "modes": [2], "force": 1e-3} | PULSE,
    "drives.laser": {"on": "dipoles", "field": "1e8 V/m"} | PULSE,
    "output.atoms_every": "1 fs",
}
EACH_FRAME_SAVED = {"output.checkpoint_every": "0.5 fs", "dynamics.equilibrate": "0 fs"}
# The pair terms take most of the operations. The tests that are not about them leave them out.
without_pairs = mock.patch(
    "torchcav.dynamics.backend.plain_energy", lambda pairs, terms, x: 0 * x[..., 0, 0].square()
)


def command(line):
    """Runs a command that must succeed, and returns what it has printed."""
    output, errors = io.StringIO(), io.StringIO()
    with redirect_stdout(output), redirect_stderr(errors), pytest.raises(SystemExit) as caught:
        warnings.simplefilter("ignore", tc.AccuracyWarning)  # The systems are far too small.
        main(shlex.split(line))
    assert caught.value.code == 0, errors.getvalue()
    return output.getvalue()


def options(*changes):
    """Returns the flags that set these keys. JSON and TOML write simple values alike."""
    pairs = flat(merged(*changes)).items()
    return " ".join(f"--set {shlex.quote(f'{key}={json.dumps(value)}')}" for key, value in pairs)


def run(folder, *changes, device=NAME, **more):
    warnings.simplefilter("ignore", tc.AccuracyWarning)
    return tc.run("cavity1", folder, merged(GAS, *changes, {"dynamics.device": device}), **more)


def assert_close_runs(first, second):
    for name in ("photon_q", "photon_p", "dipole", "heat", "work", "box_energy"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), 1e-9, 1e-12)
    assert_same_state(first.final_state(), second.final_state(), 1e-9)


@on_the_device
def test_the_device_is_as_strict_as_a_gpu():
    x = torch.arange(4.0, device=NAME)
    for mixing in (partial(torch.add, x), lambda y: torch.cat((x, y)), lambda y: y.mul_(x)):
        with pytest.raises(RuntimeError, match="same device"):
            mixing(torch.ones(4))
    with pytest.raises(TypeError, match="numpy"):
        x.numpy()
    reads = x.sum().item, x.tolist, x.cpu, x.nonzero, x.unique, lambda: x[x > 1], lambda: bool(x[0])
    for read in (*reads, lambda: x.new_tensor(1), lambda: x[[0, 1]], x.long().bincount):
        with synchronizations() as count:
            read()
        assert count, read
    with synchronizations() as count:
        late = (2 * x[x.argsort(descending=True)] + torch.tensor(1)).to("cpu", non_blocking=True)
    assert not count and late.isnan().all()
    torch.get_device_module(NAME).current_stream().record_event().synchronize()
    assert late.tolist() == [7, 5, 3, 1]


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("water", {"dynamics.beads": 2, "cavity.lifetime": "1 ps", "dynamics.precision": "mixed"}),
        ("water", {"molecules.dipole": "water-dipole", "molecules.cell": "12 bohr"}),
        ("water", {"molecules.polarizability": "water-polarizability"}),
        ("cavity5", PLANE | {"molecules.dipole": "co2-dipole", "molecules.energy": "co2-energy"}),
    ],
    ids=["ring polymer", "environment", "polarizable", "molecular"],
)
@on_the_device
def test_a_rollout_and_its_gradients_are_those_of_the_cpu(preset, changes):
    def results(device):
        warnings.simplefilter("ignore", tc.AccuracyWarning)
        keys = merged(WATER, changes, {"kick.mode": 1, "kick.quanta": 1, "dynamics.device": device})
        sim = tc.load(preset, keys)
        state = sim.kick(sim.initial_state(1))
        sim.requires_grad_()
        with synchronizations() as count:
            end, seen = sim.rollout(state, 1, sim.energies, thermostat=True)
            sum(seen.values()).sum().backward()
        in_steps = {place for place in count if not place.startswith(ONCE_IN_A_ROLLOUT)}
        if not {"water-dipole", "water-polarizability"} & {*changes.values()}:  # neighbour lists
            assert not in_steps, in_steps
        return [x.cpu() for x in (*end.tensors(), *(p.grad for p in sim.parameters()))]

    for found, expected in zip(results(NAME), results("cpu"), strict=True):
        size = np.abs(expected.detach().numpy()).max(initial=0)
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-5 * size)


@pytest.mark.parametrize(
    ("preset", "changes"),
    [
        ("cavity1", GAS | EVERYTHING | {"cavity.edges": {"width": "40 um", "lifetime": "20 fs"}}),
        ("water", WATER | {"dynamics.beads": 2, "dynamics.slow_every": 2, "output.every": "1 fs"}),
    ],
    ids=["driven", "water"],
)
@on_the_device
@without_pairs
@mock.patch("torchcav.analysis.spectra.LEAST_FRAMES", 4)
def test_the_commands_of_a_run(preset, changes, tmp_path):
    with chdir(tmp_path):
        for device in ("cpu", NAME):
            command(f"run {preset} -o {device} {options(changes, {'dynamics.device': device})}")
        assert_close_runs(tc.open(NAME), tc.open("cpu"))
        if preset == "cavity1":
            np.testing.assert_allclose(tc.open(NAME).positions, tc.open("cpu").positions, 1e-9)
            for name in ("energy", "transport", "spectrum", "report --no-prediction"):
                command(f"{name} {NAME}")
        else:
            command(f"export {NAME} -o last.xyz --final")
            again = {"dynamics.start": NAME, "dynamics.duration": "1 fs", "dynamics.device": NAME}
            command(f"run {preset} -o again {options(changes, again)}")


@on_the_device
@without_pairs
def test_check(tmp_path):
    line = f"check cavity1 --harmonic --json --plot {tmp_path / 'plot.png'}"
    found, expected = (
        json.loads(command(f"{line} {options(GAS, {'dynamics.device': device})}"))
        for device in (NAME, "cpu")
    )
    assert found["backend"]["device"] == f"{NAME}:0" and found["peaks"]
    for key in ("bands", "peaks"):
        places = ([row["frequency_cm"] for row in each[key]] for each in (found, expected))
        np.testing.assert_allclose(*places, rtol=1e-6)


@pytest.mark.parametrize("method", ["linear-response", "adjoint"])
@on_the_device
@without_pairs
@mock.patch(
    "torchcav.design.estimator.vibrational_bands", partial(tc.vibrational_bands, thermal=False)
)
@mock.patch("torchcav.analysis.observables.LEAST_FRAMES", 2)
@mock.patch("torchcav.analysis.spectra.LEAST_FRAMES", 2)
@mock.patch("torchcav.dynamics.gradients.adjoint._MOST_GRAPH_STEPS", 4)
def test_design(method, tmp_path):
    sampling = {"samples": 2, "equilibrate": "0.5 fs", "settle": "0.5 fs", "duration": "4 fs"}
    objective = {"quantity": "band_intensity", "band": ["2000 cm^-1", "8000 cm^-1"], "target": 2.0}
    design = {
        "config": "cavity1",
        "free": [{"key": "cavity.frequency", "bounds": ["2200 cm^-1", "2500 cm^-1"]}],
        "objective": [objective],
        "estimator": {"method": method} | ({} if method == "linear-response" else sampling),
        "optimizer": {"iterations": 1},
    }
    with chdir(tmp_path):
        warnings.simplefilter("ignore", tc.NoiseWarning)
        for device in ("cpu", NAME):
            keys = GAS | {"dynamics.device": device}
            Path("design.toml").write_text(tomli_w.dumps(design | {"set": keys}), "utf-8")
            command(f"design design.toml -o {device}")
        command(f"design design.toml -o {NAME} --resume")
        found, expected = (np.genfromtxt(f"{x}/history.csv", delimiter=",") for x in (NAME, "cpu"))
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@on_the_device
@without_pairs
def test_a_run_waits_only_for_its_health_checks(tmp_path):
    """Recording, storing and saving make no wait, and neither do more steps between two checks."""
    blocks = []
    for duration in ("1 fs", "3 fs"):
        changes = EVERYTHING | {"dynamics.duration": duration, "dynamics.trajectories": 2}
        with synchronizations() as count:
            watch = partial(lambda count, _: blocks.append(count.copy()), count)
            run(tmp_path / duration, changes, progress=watch)
    short, long = blocks[2] - blocks[1], blocks[5] - blocks[4]
    assert len(blocks) == 6 and short == long, (short, long)
    assert long["health:instability"] == 4, long  # two reads before the steps, and two after
    storing = "recorder", "runner", "writer", "partition", "run_file", "hdf5", "energy_terms"
    assert not [place for place in long if place.startswith(storing)], long


@on_the_device
@without_pairs
def test_the_dynamics_goes_on_while_the_disk_is_busy_but_not_far(tmp_path):
    free, blocks, ahead = threading.Event(), [], []

    def slow_disk(*arguments):
        if not free.is_set():
            second.wait(60)
            free.wait(1)  # This leaves time for a third block to begin, which must not happen.
            ahead.append(len(blocks))
            free.set()
        append(*arguments)

    def progress(now):
        blocks.append(now)
        if len(blocks) == 2:
            second.set()

    second, append = threading.Event(), runner.append_frames
    with mock.patch.object(runner, "append_frames", slow_disk):
        found = run(tmp_path / "slow", EACH_FRAME_SAVED, progress=progress)
    assert ahead == [2]
    assert_close_runs(found, run(tmp_path / "cpu", EACH_FRAME_SAVED, device="cpu"))


@on_the_device
@without_pairs
def test_nothing_is_lost_to_a_full_disk_a_signal_or_an_error(tmp_path):
    def fills_at_frame_2(folder, trajectory, first, frames):
        if first == 2:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(folder, trajectory, first, frames)

    def expect(steps):
        assert load_checkpoint(tmp_path / "cut").step == steps
        assert len(tc.open(tmp_path / "cut", partial=True).time) == steps + 1

    go_on, append = (
        partial(run, tmp_path / "cut", EACH_FRAME_SAVED, resume=True),
        runner.append_frames,
    )
    full = mock.patch.object(runner, "append_frames", fills_at_frame_2)
    with full, pytest.raises(OSError, match="No space"):
        go_on()
    expect(1)  # Nothing that came after the failure was written.
    with pytest.raises(KeyboardInterrupt):
        go_on(progress=stop_after(2))
    expect(3)
    with pytest.raises(SystemExit):
        go_on(progress=lambda _: signal.raise_signal(signal.SIGTERM))
    expect(4)
    assert_same_run(go_on(), run(tmp_path / "whole", EACH_FRAME_SAVED))


@on_the_device
@without_pairs
@mock.patch.multiple(timing, _LEAST_SECONDS=0, _REPEATS=1, _STRIDE=1)
def test_benchmark():
    case = systems.Case("gas", "cavity1", GAS)
    with mock.patch.multiple(systems, SMALL_BOXES=(), LARGE_BOX=case, TIMED=(case,)):
        printed = command(f"benchmark --device {NAME}")
    assert f"torch on {NAME}:0" in printed and "speed-up" in printed, printed


@on_the_device
def test_training_waits_only_between_epochs(tmp_path):
    boxes = written(tmp_path / "boxes.xyz", waters(14, 3, edge=7.0))
    recipe = {"data": [{"path": boxes} | DIPOLE | BORN | ENERGY | FORCES]}
    settings = TINY | {"training.epochs": 1, "training.batch": 1, "training.precision": "double"}
    keys = " ".join(f"--{key.replace('_', '-')} {shlex.quote(x)}" for key, x in DIPOLE.items())
    with chdir(tmp_path):
        Path("recipe.toml").write_text(tomli_w.dumps(recipe), "utf-8")
        with training_on_the_device() as steps:
            command(f"train recipe.toml -o {NAME} {options(settings)}")
        # The CPU takes the same way to the optimizer's basis here, which is renewed in step 10.
        with mock.patch("torchcav.training.soap._EXACT_BASIS", ()):
            command(f"train recipe.toml -o cpu {options(settings)}")
        assert len(steps) >= 10 and not any(steps), steps
        torch.testing.assert_close(read_surface(NAME).weights, read_surface("cpu").weights)
        assert "dipole_rmse" in command(f"evaluate {NAME} boxes.xyz {keys} --json")


@on_the_device
def test_every_bonded_style_runs_there_and_never_waits(tmp_path):
    file, positions = (
        bonded_styles.content(*bonded_styles.STYLES.values()),
        bonded_styles.displaced(2),
    )
    field = bonded_styles.loaded(file, tmp_path, 2, backend="torch").force_field
    expected = energy_and_forces(field, positions)
    field, positions = field.to(NAME), positions.to(NAME)
    with without_pairs, synchronizations() as waits:
        found = energy_and_forces(field, positions)
    assert not waits
    torch.testing.assert_close([x.cpu() for x in found], expected, rtol=0, atol=1e-12)
