"""One writer to a folder, on file systems with and without `flock`."""

import errno
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, assert_same_run, load, merged, stop_after
from torchcav.formats import locks
from torchcav.runs.folder import claim

fcntl = pytest.importorskip("fcntl")
CODES = [524, errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP]
FOREIGN = b"4711\nnode17\n0123abcd\n250\n"


def run(folder, *changes, **options):
    return tc.run("cavity1", folder, merged(SMALL, SHORT, *changes), **options)


def failing(code):
    def call(*_):
        raise OSError(code, os.strerror(code))

    return call


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(locks, "_BEAT", 0.02)


@pytest.fixture
def no_flock(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("it waits for a dead writer"))


def ended_process():
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as process:
        return process.pid


@pytest.mark.parametrize("code", CODES)
def test_a_run_starts_resumes_and_is_exported_with_no_flock(code, small_run, tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    monkeypatch.setattr(os, "posix_fallocate", failing(524), raising=False)
    atoms = {"output.atoms_every": "10 fs"}
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, atoms, progress=stop_after(3))
    assert_same_run(run(tmp_path, atoms, resume=True), small_run)
    assert tc.export(tmp_path, tmp_path / "box.h5md") == 7
    assert not (tmp_path / locks.LEASE_FILE).exists()


@pytest.mark.parametrize("code", [*CODES, None], ids=[*map(str, CODES), "within one machine"])
@pytest.mark.parametrize("machine", ["node17", locks._machine()], ids=["far", "near"])
def test_a_second_live_writer_is_refused(code, machine, tmp_path, monkeypatch):
    """Where locks hold only within each machine, both writers get theirs."""
    monkeypatch.setattr(fcntl, "flock", failing(code) if code else lambda *_: None)
    with claim(tmp_path):
        monkeypatch.setattr(locks, "_machine", lambda: machine)
        (tmp_path / "run.h5.draft").touch()
        message = f"another process is writing .*process {os.getpid()} on"
        with pytest.raises(tc.InputError, match=message), claim(tmp_path):
            pass
        assert (tmp_path / "run.h5.draft").exists()
        locks.expect_lease(tmp_path)
    with claim(tmp_path):
        assert not (tmp_path / "run.h5.draft").exists()


@pytest.mark.parametrize(
    ("name", "content"),
    [(".lease", FOREIGN), (".lease", b""), (".lease", b"\xff\0"), (".lock", b"4711\nnode17\n")],
    ids=["lease", "unsigned", "damaged", "of the released version"],
)
def test_what_a_dead_node_left_does_not_block_resuming(
    name, content, small_run, no_flock, tmp_path, monkeypatch
):
    monkeypatch.setattr(locks, "_PATIENCE", 0.3)
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, progress=stop_after(3))
    (tmp_path / name).write_bytes(content)
    assert_same_run(run(tmp_path, resume=True), small_run)


def test_the_wait_for_a_silent_writer_is_explained(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(time, "sleep", lambda _: caplog.text and (tmp_path / ".lease").unlink())
    (tmp_path / ".lease").write_bytes(FOREIGN)
    with claim(tmp_path):
        assert "(process 4711 on node17) shows no sign of life" in caplog.text


def test_a_writer_that_died_on_this_machine_is_not_waited_for(no_flock, no_waiting, tmp_path):
    pid = ended_process()
    (tmp_path / ".lease").write_text(f"{pid}\n{locks._machine()}\n0123abcd\n")
    (tmp_path / ".lock").write_text(f"{pid}\n{socket.gethostname()}\n")
    with claim(tmp_path):
        assert (tmp_path / ".lease").read_text().startswith(f"{os.getpid()}\n")


@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_live_writer_of_the_released_version_is_respected(no_flock, tmp_path):
    from filelock import FileLock

    with FileLock(tmp_path / ".lock"), pytest.raises(tc.InputError, match="another process"):
        run(tmp_path)


@pytest.mark.parametrize("blocks", [1, 4], ids=["equilibrating", "recording"])
def test_a_writer_that_was_taken_for_dead_writes_no_more(blocks, no_flock, tmp_path):
    calls, files = [], {}

    def suspended(now):
        calls.append(now)
        if len(calls) == blocks:
            (tmp_path / "new").write_bytes(FOREIGN)
            (tmp_path / "new").replace(tmp_path / ".lease")
            (tmp_path / "checkpoint.h5.draft").write_bytes(b"the new writer's")
            files.update({path: path.read_bytes() for path in tmp_path.iterdir()})

    with pytest.raises(OSError, match="another process has taken over"):
        run(tmp_path, progress=suspended)
    assert files == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_a_design_needs_no_flock_and_stays_in_its_folder(no_flock, tmp_path, monkeypatch):
    def progress(*_):
        with pytest.raises(tc.InputError, match="another process"), claim(tmp_path / "out"):
            pass
        os.chdir(tmp_path / "elsewhere")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path)
    free = [tc.Free("cavity.coupling", 1e-4, 2e-3)]
    estimator = tc.Estimator(
        load(SMALL),
        free,
        lambda seen: -seen.spectrum().peak_position(2325, 2800),
        "linear-response",
    )
    tc.optimize(estimator, 2, output="out", progress=progress)
    assert len(np.loadtxt(tmp_path / "out" / "history.csv", delimiter=",", skiprows=1)) == 2
    assert not list((tmp_path / "elsewhere").iterdir())
