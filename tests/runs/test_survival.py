"""Runs that are killed, signalled, extended, or that meet a full disk."""

import errno
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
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

LOSSY = {"cavity.lifetime": "50 fs", "output.atoms_every": "8 fs"}
RING = {"dynamics.beads": 3, "dynamics.timestep": "0.25 fs"}
KICKED = {"kick.mode": 1, "kick.quanta": 1, "dynamics.decorrelate": "6 fs"}
posix = pytest.mark.skipif(os.name != "posix", reason="it needs POSIX signals")


def run(folder, *changes, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *changes), **options)


def assert_identical(first, second):
    assert_same_run(first, second)
    assert_same_state(first.final_state(), second.final_state())
    np.testing.assert_array_equal(first.positions, second.positions)


def serve(requests, folder, changes):
    """Forks a run for each request, so that torch loads once, and reports how far each got."""
    import torch

    torch.set_num_threads(1)
    run(folder.with_name("whole"), changes)
    requests.send(None)
    while (delay := requests.recv()) is not None:
        if not (child := os.fork()):
            run(folder, changes, resume=True)
            os._exit(0)
        time.sleep(delay)
        os.kill(child, signal.SIGKILL)
        requests.send(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    run(folder, changes, resume=True)
    requests.send(None)


@pytest.mark.slow
@posix
@pytest.mark.parametrize("changes", [LOSSY, RING], ids=["lossy", "ring polymer"])
def test_twenty_kills_at_random_moments_change_no_bit(changes, tmp_path):
    changes = changes | {"dynamics.duration": "1 ps", "dynamics.trajectories": 9}
    context, moments = multiprocessing.get_context("spawn"), random.Random(1)
    here, there = context.Pipe()
    server = context.Process(target=serve, args=(there, tmp_path / "cut", changes))
    server.start()
    there.close()
    here.recv()
    # From before the folder exists, the delays grow until the run makes headway.
    longest, steps = 0.05, [0]
    while len(set(steps)) <= 20:
        here.send(moments.uniform(longest / 2, longest))
        assert here.recv() == -signal.SIGKILL
        if (tmp_path / "cut" / "run.h5").exists():
            assert not tc.open(tmp_path / "cut").complete
            with h5py.File(tmp_path / "cut" / "checkpoint.h5", locking=False) as file:
                steps.append(int(file["step"][()]))
        longest *= 1.1 if len(steps) < 2 or steps[-1] == steps[-2] else 0.9
    here.send(None)
    here.recv()
    server.join()
    assert_identical(tc.open(tmp_path / "cut"), tc.open(tmp_path / "whole"))


@pytest.mark.slow
@posix
@pytest.mark.parametrize(
    ("number", "stop"), [(signal.SIGINT, KeyboardInterrupt), (signal.SIGTERM, SystemExit)]
)
def test_a_signal_writes_a_checkpoint_and_ends_the_run(
    number, stop, tmp_path, monkeypatch, request
):
    monkeypatch.setattr("torchcav.runs.runner._LONGEST_BLOCK", 0)  # one frame in each
    rare, done = {"output.checkpoint_every": "1 ps"}, []
    before = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    # A job in the background of a shell starts with Ctrl-C ignored.
    request.addfinalizer(partial(signal.signal, number, signal.signal(number, before)))

    def progress(now):
        done.append(now.done)
        if len(done) == 14:
            signal.raise_signal(number)

    with pytest.raises(stop):
        run(tmp_path / "cut", LOSSY, rare, progress=progress)
    assert signal.getsignal(number) == before
    with h5py.File(tmp_path / "cut" / "checkpoint.h5") as file:
        assert file["step"][()] == 14 * 4
    assert_identical(run(tmp_path / "cut", LOSSY, resume=True), run(tmp_path / "whole", LOSSY))


@pytest.mark.slow
@posix
def test_the_command_exits_with_143_and_can_be_watched_meanwhile(tmp_path):
    line = [sys.executable, "-m", "torchcav", "run", "cavity0", "-o", tmp_path]
    line += ["--set", "dynamics.equilibrate=0 fs", "--set", "dynamics.duration=200 ps"]
    line += ["--set", "dynamics.trajectories=1"]
    with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not ((tmp_path / "run.h5").exists() and len(tc.open(tmp_path).time) > 500):
                assert process.poll() is None
                time.sleep(0.1)
            assert tc.open(tmp_path).photon_spectrum().peaks()
            with pytest.raises(tc.InputError, match="another process"):
                tc.run("cavity0", tmp_path, resume=True)
        finally:
            process.terminate()
        assert "--resume goes on" in process.communicate()[1] and process.returncode == 143
    assert "stopped by signal 15" in (tmp_path / "run.log").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("changes", [LOSSY, KICKED], ids=["lossy", "kicked"])
@pytest.mark.parametrize("counts", [(2, 5), (3, 4), (3, 5, 6)], ids=str)
def test_added_trajectories_are_those_of_a_longer_run(changes, counts, tmp_path):
    def of(count):
        return changes | {"dynamics.trajectories": count}

    for count in counts:
        before = tc.open(tmp_path / "grown").photon_q[:] if count > counts[0] else None
        grown = run(tmp_path / "grown", of(count), resume=True)
        if before is not None:
            np.testing.assert_array_equal(grown.photon_q[: len(before)], before)
    whole = run(tmp_path / "whole", of(counts[-1]))
    assert grown.complete and grown.config == whole.config
    assert_same_state(grown.final_state(), whole.final_state())
    # A trajectory that ran with fewer replicas beside it was rounded otherwise.
    np.testing.assert_allclose(grown.photon_q, whole.photon_q, atol=1e-3)
    np.testing.assert_array_equal(grown.photon_q[-1], whole.photon_q[-1])
    with pytest.raises(
        tc.InputError, match=rf"dynamics\.trajectories was {counts[-1]} and is now 2"
    ):
        run(tmp_path / "grown", of(2), resume=True)


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [1, 3, 7])
def test_an_unfinished_run_can_be_extended(blocks, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "cut", LOSSY, progress=stop_after(blocks))
    with pytest.raises(tc.InputError, match="no final state"):
        tc.open(tmp_path / "cut").final_state()
    more = {"dynamics.trajectories": 4}
    assert_identical(
        run(tmp_path / "cut", LOSSY, more, resume=True), run(tmp_path / "a", LOSSY, more)
    )


def test_a_run_that_does_not_fit_is_refused_and_leaves_the_old_one(tmp_path, monkeypatch):
    first = run(tmp_path).photon_q[:]
    usage = shutil.disk_usage(tmp_path)._replace(free=2**20)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    for option in ("overwrite", "resume"):
        with pytest.raises(
            OSError, match=r"the disk is full: it needs \d+ MiB, and 1 MiB are free"
        ):
            run(tmp_path, {"dynamics.trajectories": 3000}, **{option: True})
    np.testing.assert_array_equal(tc.open(tmp_path).photon_q, first)


@pytest.mark.skipif(not hasattr(os, "posix_fallocate"), reason="this system cannot reserve room")
def test_the_room_of_a_run_is_reserved_at_its_start(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, {"dynamics.trajectories": 3000}, progress=stop_after(0))
    size = (tmp_path / "run.h5").stat()
    assert 512 * size.st_blocks >= size.st_size > 10**7


def test_a_disk_that_fills_later_spoils_nothing(tmp_path, monkeypatch):
    def half_written(path, content):
        with path.open("wb") as file:
            file.write(content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    def progress(now):
        if now.done > now.total / 2:
            monkeypatch.setattr(Path, "write_bytes", half_written)

    with pytest.raises(OSError, match=r"checkpoint\.h5: the disk is full.* intact"):
        run(tmp_path / "cut", LOSSY, progress=progress)
    monkeypatch.undo()
    assert not list(tmp_path.glob("cut/*.draft"))
    assert_identical(run(tmp_path / "cut", LOSSY, resume=True), run(tmp_path / "whole", LOSSY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dynamics.timestep": "2.5 fs", "output.every": "5 fs"}, r"timestep .* below \d\.?\d* fs"),
        ({"output.every": "10 fs"}, "alias the vibration"),
        ({"output.atoms_every": "3 fs"}, "output.atoms_every .* multiple of output.every"),
        ({"molecules.density": "30 g/cm^3"}, "far closer than in diamond"),
        ({"molecules.count": 10**12}, "the limit is 500000"),
        ({"cavity.x.boxes": 10**5, "cavity.x.modes": 10**7}, "the limit of their product"),
        ({"cavity.x.boxes": 10**7}, "boxes; the limit is 2e"),
        ({"cavity.x.boxes": 10**5, "dynamics.beads": 1024}, "atoms at once; the limit is 1e"),
        ({"dynamics.duration": "1 s"}, "frames; the limit"),
    ],
)
def test_what_cannot_work_is_refused_before_there_is_a_folder(changes, message, tmp_path):
    with pytest.raises(tc.InputError, match=message):
        run(tmp_path / "out", changes)
    assert not (tmp_path / "out").exists()
