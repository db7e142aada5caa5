"""The devices and back ends that ranks choose, and how they report a failed collective call.

There need be no GPU: torch is told that it has some.
"""

from types import SimpleNamespace

import pytest
import torch
import torch.distributed as dist

import torchcav as tc
from tests.support.helpers import SMALL, load
from torchcav.communicator import explaining_failures, join
from torchcav.config.devices import chosen_device


class Joined(Exception):
    pass


@pytest.fixture
def rank(monkeypatch):
    """Makes this process one of two on a machine. Joining them raises `Joined`."""

    def become(number, gpus, nccl=True):
        place = {"RANK": number, "LOCAL_RANK": number, "WORLD_SIZE": 2, "LOCAL_WORLD_SIZE": 2}
        for name, value in (place | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}).items():
            monkeypatch.setenv(name, str(value))
        monkeypatch.setattr(torch.cuda, "is_available", lambda: gpus > 0)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: gpus)
        monkeypatch.setattr("torchcav.config.devices.warp_kernels", lambda device: None)
        monkeypatch.setattr(dist, "is_nccl_available", lambda: nccl)
        monkeypatch.setattr(
            torch.cuda, "set_device", lambda device: events.append(f"bind {device}")
        )
        return events

    events = []

    def init_process_group(backend):
        raise Joined(backend)

    monkeypatch.setattr(dist, "init_process_group", init_process_group)
    return become


def test_the_cpu_needs_no_nccl_on_a_machine_with_gpus(rank, tmp_path):
    rank(1, gpus=1)
    changes = SMALL | {"dynamics.device": "cpu"}
    with pytest.raises(Joined, match=r"^gloo$"):
        tc.run("cavity1", tmp_path, changes)
    with pytest.raises(Joined, match=r"^gloo$"):
        tc.load("cavity1", changes, sharded=True)


@pytest.mark.parametrize(("nccl", "backend"), [(True, "cpu:gloo,cuda:nccl"), (False, "gloo")])
def test_a_gpu_gets_nccl_if_torch_has_it(nccl, backend, rank):
    rank(1, gpus=2, nccl=nccl)
    with pytest.raises(Joined, match=f"^{backend}$"):
        join(torch.device("cuda:1"))


@pytest.mark.parametrize("name", ["auto", "cuda"])
@pytest.mark.parametrize("number", [0, 1])
def test_both_ranks_on_one_gpu_are_told_what_to_do(name, number, rank, tmp_path):
    rank(number, gpus=1)
    message = r"2 ranks on this machine see only 1.*--nproc-per-node 1"
    with pytest.raises(tc.InputError, match=message):
        tc.run("cavity1", tmp_path, SMALL | {"dynamics.device": name})
    with pytest.raises(tc.InputError, match=message):
        load(SMALL, {"dynamics.device": name})


@pytest.mark.parametrize(("name", "gpus", "expected"), [("auto", 2, 1), ("cuda:0", 1, 0)])
def test_a_rank_takes_its_own_gpu_or_the_one_named(name, gpus, expected, rank, monkeypatch):
    rank(1, gpus)
    asked = set()
    monkeypatch.setattr(
        torch, "zeros", lambda *_, dtype, device: asked.add(device) or torch.ones(1)
    )
    chosen_device(name)
    assert asked == {f"cuda:{expected}"}


def test_a_rank_binds_its_gpu_before_it_touches_it_or_joins(rank, monkeypatch, tmp_path):
    events = rank(1, gpus=2)

    def zeros(*_, dtype, device):
        events.append(f"touch {device}")
        return SimpleNamespace(item=float, device=torch.device(device))

    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.raises(Joined, match="nccl"):
        tc.run("cavity1", tmp_path, SMALL | {"dynamics.device": "cuda"})
    assert events[0] == "bind cuda:1" and set(events) == {"bind cuda:1", "touch cuda:1"}


def test_float64_is_blamed_only_where_it_is_the_cause(monkeypatch):
    with pytest.raises(tc.InputError, match="'cuda:99' cannot be used here"):
        chosen_device("cuda:99")

    def zeros(*_, dtype, device):
        if dtype == torch.float64:
            raise TypeError("it has no such type")
        return torch.ones(1)

    monkeypatch.setattr(torch, "zeros", zeros)
    with pytest.raises(tc.InputError, match="'mps' cannot hold float64"):
        chosen_device("mps")


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("[tcp/pair.cc:547] Connection closed by peer [127.0.0.1]:5", r"died.*\(Connection closed"),
        ("[tcp/pair.cc:537] Read error [127.0.0.1]:5: Connection reset by peer", "died"),
        ("NCCL error in: a.cpp:1\nncclRemoteError: remote process exited", "died"),
        ("[buffer.cc:78] Timed out waiting 1800000ms for recv operation", "not answered in time"),
        ("NCCL error in: a.cpp:1, invalid usage\nDuplicate GPU detected : rank 1", "the same GPU"),
    ],
)
def test_a_failure_of_another_rank_is_named(text, meaning):
    with pytest.raises(ConnectionError, match=meaning), explaining_failures():
        raise RuntimeError(text)


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory"),
        RuntimeError("No backend type associated with device type cpu"),
        dist.DistBackendError("NCCL error: unhandled cuda error"),
        RuntimeError("CUDA error: the launch timed out and was terminated"),
        RuntimeError(),
    ],
)
def test_other_errors_are_not_blamed_on_another_rank(error):
    with pytest.raises(RuntimeError) as caught, explaining_failures():
        raise error
    assert caught.value is error
