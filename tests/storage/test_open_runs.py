"""A run that is open, in torchcav or in h5py, while its folder changes."""

import os
import pickle
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import (
    SHORT,
    SMALL,
    assert_same_run,
    assert_same_state,
    merged,
    stop_after,
)

ATOMS = {"output.atoms_every": "10 fs"}
USES = {
    "photons": lambda run: run.photon_q[0],
    "whole array": lambda run: np.asarray(run.dipole),
    "atoms": lambda run: run.positions[0, 1],
    "temperature": lambda run: run.temperature(),
    "spectrum": lambda run: run.photon_spectrum(),
    "photon energy": lambda run: run.photon_energy(),
    "final state": lambda run: run.final_state(),
    "cavity": lambda run: run.cavity(),
    "export": lambda run: tc.export(run, run.folder / "box.h5md"),
    "report": lambda run: tc.report(run, prediction=False),
}


def run(folder, *changes, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *changes), **options)


def as_released(folder):
    """Runs had no `run_id` at first."""
    with h5py.File(folder / "run.h5", "r+") as file:
        del file.attrs["run_id"]
    return tc.open(folder)


@pytest.mark.parametrize("released", [False, True], ids=["new", "released"])
@pytest.mark.parametrize("changes", [{"cavity.frequency": "2000 cm^-1"}, {}], ids=["other", "same"])
def test_nothing_is_read_from_a_run_that_has_replaced_the_open_one(changes, released, tmp_path):
    old = run(tmp_path, ATOMS)
    old = as_released(tmp_path) if released else old
    sent = pickle.dumps(old)
    new = run(tmp_path, ATOMS, changes, overwrite=True)
    for stale in (old, pickle.loads(sent)):
        for use in USES.values():
            with pytest.raises(tc.InputError, match="another run"):
                use(stale)
    assert {x.name for x in tmp_path.iterdir()} <= {".lock", "checkpoint.h5", "run.h5", "run.log"}
    assert_same_run(new, tc.open(tmp_path))


def test_released_runs_with_one_config_are_told_apart_by_their_frames(tmp_path):
    """The file that `dynamics.start` names has changed, and the new run is copied over the old."""
    start = {"dynamics.start": tmp_path / "start"}
    for seed, name in enumerate("ab"):
        run(tmp_path / "start", {"seed": seed}, overwrite=True)
        run(tmp_path / name, start)
    first, second = as_released(tmp_path / "a"), as_released(tmp_path / "b")
    assert first.config == second.config
    shutil.copytree(second.folder, first.folder, dirs_exist_ok=True)
    for name in ("photons", "final state"):
        with pytest.raises(tc.InputError, match="have changed since you opened"):
            USES[name](first)


@pytest.mark.parametrize("released", [False, True], ids=["new", "released"])
def test_an_extended_run_keeps_its_open_frames_but_not_its_final_state(released, tmp_path):
    old = run(tmp_path)
    old = as_released(tmp_path) if released else old
    before = old.photon_q[:]
    for blocks in (2, 10**6):  # in the midst of the new trajectories, and after them
        with ExitStack() as stack:
            if blocks == 2:
                stack.enter_context(pytest.raises(KeyboardInterrupt))
            run(tmp_path, {"dynamics.trajectories": 6}, resume=True, progress=stop_after(blocks))
        np.testing.assert_array_equal(old.photon_q, before)
        with pytest.raises(tc.InputError, match="extended from 3 to 6 trajectories"):
            old.final_state()


def test_a_run_that_goes_on_stays_readable(small_run, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_after(4))
    early = tc.open(tmp_path)
    trajectories, frames = early.dipole.shape[:2]
    assert 1 < frames < len(small_run.time)
    run(tmp_path, resume=True)
    np.testing.assert_array_equal(early.dipole, small_run.dipole[:trajectories, :frames])
    assert_same_state(early.final_state(), small_run.final_state())


def test_frames_that_are_being_computed_again_are_not_mixed_with_the_old(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcav.runs.plan._BLOCK_STEPS", 16)
    rare = {"output.checkpoint_every": "1 ps", "dynamics.equilibrate": "0 fs"}
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, rare, progress=stop_after(4))
    early = tc.open(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, rare, resume=True, progress=stop_after(1))
    assert len(tc.open(tmp_path).time) < len(early.time)
    with pytest.raises(tc.InputError, match="resumed from an earlier checkpoint"):
        early.dipole[0]


def test_a_run_kept_under_another_name_takes_nothing_from_its_successor(tmp_path):
    frequency = run(tmp_path).cavity().frequency
    (tmp_path / "run.h5").rename(tmp_path / "first.h5")
    run(tmp_path, {"cavity.frequency": "2000 cm^-1"})
    kept = tc.open(tmp_path / "first.h5")
    assert kept.cavity().frequency == frequency
    with pytest.raises(tc.InputError, match="is another run's"):
        kept.final_state()


def test_no_page_is_written_about_a_run_that_was_replaced_meanwhile(tmp_path, monkeypatch):
    def render(*_):
        run(tmp_path, {"seed": 2}, overwrite=True)
        return "<!DOCTYPE html>"

    monkeypatch.setattr("torchcav.reporting.page.render", render)
    with pytest.raises(tc.InputError, match="another run"):
        tc.report(run(tmp_path))
    assert not (tmp_path / "report.html").exists()


@pytest.mark.slow
def test_an_overwrite_leaves_no_file_that_a_command_has_made(command):
    folder = run("out", {"kick.mode": 1, "kick.quanta": 1}).folder
    own = set(folder.iterdir())
    lines = "spectrum", "spectrum --mode 2", "spectrum --dipole --axes zx", "energy", "transport"
    for line in (*lines, "report --no-prediction"):
        assert command(f"{line} out")[0] == 0
    assert len(set(folder.iterdir()) - own) >= 13
    run("out", overwrite=True)
    assert set(folder.iterdir()) == own


def test_a_change_of_the_working_directory_does_not_move_a_run(small_run, tmp_path, monkeypatch):
    other = run(tmp_path / "elsewhere" / "out", {"seed": 2})
    before = other.dipole[:]
    monkeypatch.chdir(tmp_path)
    result = run("out", progress=lambda _: os.chdir(tmp_path / "elsewhere"))
    assert Path.cwd().name == "elsewhere"
    assert_same_run(result, small_run)
    assert_same_state(result.final_state(), small_run.final_state())
    np.testing.assert_array_equal(tc.open("out").dipole, before)


@pytest.mark.parametrize("options", [{}, {"locking": False}, {"mode": "r+"}, {"driver": "stdio"}])
def test_h5py_and_torchcav_read_together_in_either_order(options, small_run, tmp_path):
    folder = shutil.copytree(small_run.folder, tmp_path / "run")
    earlier = tc.open(folder)
    with (
        h5py.File(folder / "run.h5", **options) as file,
        h5py.File(folder / "checkpoint.h5", **options),
    ):
        for opened in (earlier, tc.open(folder)):
            np.testing.assert_array_equal(opened.dipole, file["dipole"])
            assert_same_state(opened.final_state(), small_run.final_state())


@pytest.mark.parametrize("options", [{}, {"locking": False}])
def test_a_run_is_written_resumed_and_extended_while_h5py_holds_it(options, small_run, tmp_path):
    held, counts = [], []

    def watch(_):
        file = stack.enter_context(h5py.File(tmp_path / "run.h5", **options))
        held.append(file["frames"])
        held[-1][()]  # which HDF5 now caches
        counts.append(len(tc.open(tmp_path).time))
        if len(counts) == 4:
            raise KeyboardInterrupt

    with ExitStack() as stack:
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path, progress=watch)
        assert_same_run(run(tmp_path, resume=True, progress=watch), small_run)
        assert len(set(counts)) > 3
        assert run(tmp_path, {"dynamics.trajectories": 4}, resume=True).complete
        assert run(tmp_path, {"seed": 2}, overwrite=True).complete


@pytest.mark.slow
def test_a_run_ignores_locks_even_if_the_environment_asks_hdf5_for_them(tmp_path):
    """HDF5 reads the variable when it loads, and puts it above the argument `locking`."""
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_after(3))
    script = f"import torchcav as tc; tc.run(tc.open({str(tmp_path)!r}).config, '.', resume=True)"
    environment = os.environ | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    with h5py.File(tmp_path / "run.h5", "r+", locking=True):
        subprocess.run([sys.executable, "-c", script], env=environment, cwd=tmp_path, check=True)
    assert tc.open(tmp_path).complete
