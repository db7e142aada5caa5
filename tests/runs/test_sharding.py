"""Two and three processes on the loopback interface, against one."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
import tomli_w
import torch

import torchcav as tc
from tests.support import on_ranks
from tests.support.helpers import ROOT, SMALL, assert_same_state, load, merged
from torchcav.communicator import Communicator
from torchcav.config.sources import read_config
from torchcav.noise import Purpose, normal
from torchcav.runs.partition import Partition
from torchcav.sharding import share
from torchcav.simulation import system_of

LOCAL = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    results = {name: on_ranks.simulate(x, False) for name, x in on_ranks.SIMULATIONS.items()}
    return results, {name: tc.run("cavity1", folder / name, x) for name, x in on_ranks.RUNS.items()}


def assert_runs_agree(run, expected):
    assert run.complete
    for name in (
        "photon_q",
        "photon_p",
        "dipole",
        "heat",
        "work",
        "box_energy",
        "positions",
        "momenta",
    ):
        if getattr(expected, name) is not None:
            np.testing.assert_allclose(getattr(run, name), getattr(expected, name), 0, 1e-10)
    for group in ("energies", "quantum_kinetic"):
        for name, values in getattr(expected, group).items():
            np.testing.assert_allclose(getattr(run, group)[name], values, 0, 1e-12)
    assert_same_state(run.final_state(), expected.final_state(), 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_reproduce_one_process(ranks, alone, tmp_path):
    """States, energies, gradients and stored runs. Three ranks resume what one has begun."""
    if ranks == 3:
        on_ranks.begin(tmp_path)
    launch = f"-m torch.distributed.run --nproc-per-node {ranks} --master-addr 127.0.0.1".split()
    command = [sys.executable, *launch, "--master-port", free_port(), on_ranks.__file__, tmp_path]
    environment = {**os.environ, **LOCAL, "PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    for rank in range(ranks):
        found = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(found, alone[0], rtol=1e-10, atol=1e-11)
    for name, expected in alone[1].items():
        assert_runs_agree(tc.open(tmp_path / name), expected)
    assert f"{ranks} ranks" in (tmp_path / "boxes" / "run.log").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_rank_that_dies_or_is_stopped_leaves_a_good_checkpoint(number, tmp_path):
    """With no launcher to end the other rank. One process then finishes the run."""
    longer = {"dynamics.duration": "1 ps", "dynamics.trajectories": 1, "output.atoms_every": None}
    config = merged(on_ranks.RUNS["boxes"], longer)
    (tmp_path / "config.toml").write_text(tomli_w.dumps(read_config("cavity1", config).resolved()))
    command = [sys.executable, "-m", "torchcav", "run", tmp_path / "config.toml"]
    command += ["-o", tmp_path / "run"]
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    options = {"stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    ranks = [
        subprocess.Popen(command, env={**os.environ, **LOCAL, **group, "RANK": str(n)}, **options)
        for n in range(2)
    ]
    try:
        path = tmp_path / "run" / "run.h5"
        while not (path.exists() and len(tc.open(path).time) > 20):
            assert all(rank.poll() is None for rank in ranks)
            time.sleep(0.02)
        ranks[1].send_signal(number)
        errors = [rank.communicate(timeout=60)[1] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()
            rank.wait()
            rank.stderr.close()
    assert "Traceback" not in errors[0]
    if number == signal.SIGKILL:
        assert ranks[0].returncode == 1 and "another rank has died" in errors[0]
    else:
        assert [rank.returncode for rank in ranks] == [143, 143]
    assert not tc.open(path).complete
    resumed = tc.run("cavity1", tmp_path / "run", config, resume=True)
    assert "from step 0" not in (tmp_path / "run" / "run.log").read_text().splitlines()[-2]
    assert_runs_agree(resumed, tc.run("cavity1", tmp_path / "whole", config))


def test_ranks_fill_their_replicas_from_a_start_as_one_process_does(small_run):
    """Each rank alone would have enough stored boxes, but together they use them twice."""
    sim = load(SMALL, {"dynamics.start": small_run.folder})
    whole = sim.initial_state(2)
    assert len(system_of(sim).start.positions) == 1
    for rank in range(2):
        sim.shard = Partition(Communicator(rank, 2), replicas=2, boxes=3).shard
        assert_same_state(sim.initial_state(1), whole.map(lambda x, n=rank: x[n : n + 1]), 1e-12)


def test_shares_cover_everything_once():
    for count in range(1, 12):
        for ranks in range(1, count + 1):
            parts = [share(count, rank, ranks) for rank in range(ranks)]
            assert [n for part in parts for n in part] == list(range(count))
            assert max(map(len, parts)) - min(map(len, parts)) <= 1


def test_a_part_of_the_noise_is_that_of_the_whole():
    from torchcav.kernels.cpu import noise

    whole = normal(3, Purpose.ATOM_BATH, 7, (4, 2, 6, 5, 3), device="cpu")[1:3, :, 2:5]
    assert torch.equal(normal(3, Purpose.ATOM_BATH, 7, whole.shape, (1, 2), device="cpu"), whole)
    torch.testing.assert_close(noise.normal(3, Purpose.ATOM_BATH, 7, whole.shape, (1, 2)), whole)
