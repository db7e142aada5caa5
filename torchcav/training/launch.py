"""Chooses the devices of a training, and connects its processes however they were launched.

Lightning treats the tasks that a Slurm job has reserved as if they were running processes. Here,
Slurm's variables count only if srun has really started several tasks for one training.
"""

import os
import re

import lightning
from lightning.fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator

from torchcav.errors import InputError
from torchcav.training.recipe import Training

_FIRST_PORT, _PORTS = 15000, 10000


def trainer_for(training: Training) -> lightning.Trainer:
    """Makes a Lightning trainer with exactly `devices` processes on each of `nodes` nodes."""
    processes = training.devices * training.nodes
    accelerator, environment = _accelerator(training), _environment(training)
    try:
        trainer = lightning.Trainer(
            accelerator=accelerator,
            devices=training.devices,
            num_nodes=training.nodes,
            strategy="ddp" if processes > 1 else "auto",
            plugins=environment,
            max_epochs=-1,  # the module says when to stop
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            default_root_dir=os.devnull,  # under Slurm, it loads any hpc_ckpt_1.ckpt found there
        )
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        raise InputError(f"training.accelerator, devices and nodes: {error}") from None
    if trainer.world_size != processes:
        raise InputError(f"{_asked(training)}, but the launcher has started {trainer.world_size}")
    by_hand = type(getattr(trainer.strategy, "cluster_environment", None)) is LightningEnvironment
    if by_hand and training.nodes > 1 and "MASTER_PORT" not in os.environ:
        raise InputError(
            f"training.nodes is {training.nodes}, but the other nodes cannot find this process. "
            f"Start it with {_srun(training)} or with torchrun, or set MASTER_ADDR, MASTER_PORT "
            "and NODE_RANK on each node."
        )
    return trainer


def _accelerator(training: Training) -> str:
    """Resolves "auto" to CUDA or the CPU. Lightning would prefer Apple's MPS, with no float64."""
    name = training.accelerator
    if name == "auto":
        return "cuda" if CUDAAccelerator.is_available() else "cpu"
    apple = name == "mps" or (name == "gpu" and MPSAccelerator.is_available())
    if apple and training.precision == "double":
        raise InputError(
            f'training.accelerator = "{name}" is Apple\'s MPS, which has no float64. Set it to '
            '"cpu", or set training.precision to "single".'
        )
    return name


def _environment(training: Training) -> ClusterEnvironment | None:
    """Chooses how the processes find each other. None leaves the choice to Lightning."""
    processes = training.devices * training.nodes
    if processes == 1:
        return LightningEnvironment()
    if TorchElasticEnvironment.detect() or "SLURM_NTASKS" not in os.environ:
        return None
    tasks = _running_tasks(processes)
    if tasks == 1:
        if training.nodes > 1 and "NODE_RANK" not in os.environ:
            raise InputError(
                f"{_asked(training)}, but Slurm runs it on one node. Start it with "
                f"{_srun(training)}."
            )
        return LightningEnvironment()  # which starts the other processes of this node
    layout = os.environ.get("SLURM_STEP_TASKS_PER_NODE") or os.environ.get("SLURM_NTASKS_PER_NODE")
    on_each_node = set(re.sub(r"\(x\d+\)", "", layout or str(training.devices)).split(","))
    if tasks != processes or on_each_node != {str(training.devices)}:
        spread = f" (by node: {layout})" if layout else ""
        raise InputError(
            f"{_asked(training)}, but srun has started {tasks} tasks{spread}. Change these keys, "
            f"or start it with {_srun(training)}."
        )
    return _SrunTasks(training.nodes)


def _running_tasks(wanted: int) -> int:
    """Counts the Slurm tasks that run this command.

    A batch script or a shell is one task, however many the job has reserved.
    """
    if SLURMEnvironment.job_name() in ("bash", "interactive"):
        return 1
    if started := os.environ.get("SLURM_STEP_NUM_TASKS"):  # only srun sets it
        return int(started)
    if os.environ.get("ENVIRONMENT") == "BATCH" or "SLURM_LOCALID" not in os.environ:
        return 1
    # A container may have been given only some of srun's variables.
    reserved, first = int(os.environ["SLURM_NTASKS"]), os.environ.get("SLURM_PROCID", "0") == "0"
    return 1 if first and reserved != wanted else reserved


def _asked(training: Training) -> str:
    return (
        f"training.devices = {training.devices} and training.nodes = {training.nodes} ask for "
        f"{training.devices * training.nodes} processes"
    )


def _srun(training: Training) -> str:
    return f"srun --nodes={training.nodes} --ntasks-per-node={training.devices}"


class _SrunTasks(LightningEnvironment):
    """The cluster environment in which srun has started one process for each device."""

    def __init__(self, nodes: int) -> None:
        super().__init__()
        self._nodes = nodes

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        names = os.environ.get("SLURM_STEP_NODELIST") or os.environ.get("SLURM_NODELIST")
        if "MASTER_ADDR" in os.environ or self._nodes == 1 or not names:
            return super().main_address
        return SLURMEnvironment.resolve_root_node_address(names)

    @property
    def main_port(self) -> int:
        """The port is the same in all tasks, and differs between jobs or steps on one node."""
        job, step = (int(os.environ.get(f"SLURM_{name}_ID", 0)) for name in ("JOB", "STEP"))
        return int(os.environ.get("MASTER_PORT", _FIRST_PORT + (job + 101 * step) % _PORTS))

    def local_rank(self) -> int:
        return int(os.environ["SLURM_LOCALID"])

    def node_rank(self) -> int:
        return int(os.environ.get("SLURM_NODEID", 0))
