"""The devices and processes of a training. Slurm is imitated by its environment variables."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator, MPSAccelerator

import torchcav as tc
from tests.support.helpers import ROOT
from torchcav.config.surface_file import read_surface
from torchcav.training.launch import trainer_for
from torchcav.training.recipe import Training

RECIPE = ROOT / "tests" / "stored" / "training_1" / "recipe.toml"
ON_ONE_DEVICE = ROOT / "tests" / "stored" / "surface_1"


def slurm(**values):
    first = {"JOB_NAME": "fit", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    return {f"SLURM_{k}": str(v) for k, v in (first | {"NODELIST": "127.0.0.1"} | values).items()}


def script(tasks, **values):
    """What the batch script of a job sees."""
    return slurm(NTASKS=tasks, **values) | {"ENVIRONMENT": "BATCH"}


def srun(tasks, layout, **values):
    return script(tasks, STEP_ID=0, STEP_NUM_TASKS=tasks, STEP_TASKS_PER_NODE=layout, **values)


def torchrun(processes):
    ranks = {"WORLD_SIZE": str(processes), "RANK": "1", "LOCAL_RANK": "1"}
    return ranks | {"TORCHELASTIC_RUN_ID": "fit"}


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    """Without the variables of any real job. Nothing that Lightning sets outlasts the test."""
    launchers = "SLURM_", "MASTER_", "ENVIRONMENT", "LOCAL_RANK", "NODE_RANK"
    kept = {k: v for k, v in os.environ.items() if not k.startswith(launchers)}
    monkeypatch.setattr(os, "environ", kept)
    monkeypatch.setattr("lightning.fabric.utilities.rank_zero.rank_zero_only.rank", 0)
    return kept


pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


@pytest.mark.parametrize(
    "variables",
    [script(8), script(8, NTASKS_PER_NODE=4, NNODES=2), srun(8, "8", PROCID=3, LOCALID=3)],
)
def test_one_device_is_one_process_in_any_job(variables, environment):
    environment |= variables
    trainer = trainer_for(Training(accelerator="cpu"))
    assert trainer.world_size == 1 and trainer.is_global_zero


def test_a_job_trains_as_without_slurm_beside_another_programs_checkpoint(
    environment, tmp_path, monkeypatch
):
    environment |= script(8)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("not ours")
    tc.train(RECIPE, "fit")
    weights = (read_surface(x).weights for x in ("fit", ON_ONE_DEVICE))
    torch.testing.assert_close(*weights, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "variables",
    [
        script(1),
        script(1, NTASKS_PER_NODE=1),
        script(4, NTASKS_PER_NODE=4),
        script(8),
        srun(1, "1"),
        srun(4, "4", JOB_NAME="bash"),
        slurm(NTASKS=1),
    ],
)
def test_a_single_task_starts_a_process_for_each_device(variables, environment):
    environment |= variables
    trainer = trainer_for(Training(accelerator="cpu", devices=4))
    assert trainer.world_size == 4
    assert not trainer.strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize(
    ("variables", "nodes", "rank"),
    [
        (srun(2, "2", PROCID=1, LOCALID=1), 1, 1),
        (srun(6, "2(x3)", PROCID=5, LOCALID=1, NODEID=2), 3, 5),
        (slurm(NTASKS=2, NTASKS_PER_NODE=2), 1, 0),
        (srun(1, "1") | torchrun(2), 1, 1),
    ],
)
def test_each_launched_task_is_one_device(variables, nodes, rank, environment):
    environment |= variables
    trainer = trainer_for(Training(accelerator="cpu", devices=2, nodes=nodes))
    assert (trainer.world_size, trainer.global_rank) == (2 * nodes, rank)
    assert trainer.strategy.cluster_environment.creates_processes_externally


def test_all_tasks_meet_at_the_first_node_of_their_step(environment):
    places = []
    for node in range(2):
        environment |= srun(2, "1(x2)", NODEID=node, NODELIST="n[1-4]", STEP_NODELIST="n[3-4]")
        found = trainer_for(Training(accelerator="cpu", nodes=2)).strategy.cluster_environment
        places.append((found.main_address, found.main_port))
    assert places[0] == places[1] and places[0][0] == "n3"


@pytest.mark.parametrize(
    ("variables", "devices", "nodes", "message"),
    [
        (srun(2, "2"), 4, 1, "ask for 4 processes, but srun has started 2 tasks"),
        (srun(8, "8"), 2, 1, "srun --nodes=1 --ntasks-per-node=2"),
        (srun(4, "3,1"), 2, 2, r"4 tasks \(by node: 3,1\)"),
        (srun(2, "1(x2)"), 2, 1, "by node: 1"),
        (script(4, NNODES=2), 2, 2, "Slurm runs it on one node"),
        (torchrun(2), 4, 1, "the launcher has started 2"),
        ({}, 1, 2, "the other nodes cannot find this process"),
    ],
)
def test_other_numbers_of_processes_are_refused(variables, devices, nodes, message, environment):
    environment |= variables
    with pytest.raises(tc.InputError, match=message):
        trainer_for(Training(accelerator="cpu", devices=devices, nodes=nodes))


def test_apples_mps_is_never_chosen_unasked_or_for_float64(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning.pytorch.accelerators.cuda.num_cuda_devices", lambda: 0)
    assert isinstance(trainer_for(Training()).accelerator, CPUAccelerator)
    for name in ("mps", "gpu"):
        with pytest.raises(tc.InputError, match="has no float64"):
            trainer_for(Training(accelerator=name, precision="double"))


def test_devices_that_get_no_frames_are_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("lightning.Trainer.fit", lambda *_: pytest.fail("there was no warning"))
    with pytest.raises(UserWarning, match="only 2 of the 3 processes have frames"):
        tc.train(RECIPE, tmp_path, {"training.devices": 3})  # in tests, a warning is an error


@pytest.mark.slow
@pytest.mark.parametrize(
    "tasks",
    [[script(1, NTASKS_PER_NODE=1)], [srun(2, "2", PROCID=n, LOCALID=n) for n in range(2)]],
    ids=["one task", "two tasks"],
)
def test_two_devices_under_slurm_give_the_surface_of_one(tasks, environment, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        environment["MASTER_PORT"] = str(free.getsockname()[1])
    environment |= {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    line = [sys.executable, "-m", "torchcav", "train", RECIPE, "-o", tmp_path, "--json"]
    line += ["--set", "training.devices=2"]
    started = [subprocess.Popen(line, env=environment | x, stdout=subprocess.PIPE) for x in tasks]
    try:
        printed = b"".join(each.communicate(timeout=600)[0] for each in started)
    finally:
        for each in started:
            each.kill()
    assert [each.returncode for each in started] == [0] * len(tasks)
    assert json.loads(printed)["train"]["frames"] == 12
    weights = (read_surface(x).weights for x in (tmp_path, ON_ONE_DEVICE))
    torch.testing.assert_close(*weights, rtol=0, atol=1e-5)
