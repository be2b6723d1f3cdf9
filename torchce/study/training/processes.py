"""The processes of a run: who starts them, and how the first one acts for all."""

import io
import os
from collections.abc import Callable
from typing import TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from torchce.study.runs.cluster import find_tasks, sweep_folder
from torchce.study.runs.mistakes import ReportedElsewhere

T = TypeVar("T")


def choose_environment(processes: int, nodes: int) -> ClusterEnvironment:
    """The one in which the run has just so many processes. Where there is none, it is refused."""
    tasks = find_tasks()
    if tasks is None or (tasks.starter == "srun" and tasks.total == 1):
        _check_can_start(processes, nodes)
        return LightningEnvironment()
    if (tasks.total, tasks.per_node) != (processes * nodes, processes):
        machines = "1 node" if nodes == 1 else f"{nodes} nodes"
        advice = f"start it with {tasks.flag}={processes} on {machines}"
        if tasks.per_node:
            found = f"processes={tasks.per_node} nodes={tasks.total // tasks.per_node}"
            advice = f"give {found}, or {advice}"
        raise ValueError(
            f"{tasks.starter} started this command {tasks.total} times, but it has "
            f"processes={processes} nodes={nodes}; {advice}"
        )
    if tasks.starter == "torchrun":
        return TorchElasticEnvironment()
    # Lightning refuses `--ntasks` alone, though the tasks are as it needs them.
    os.environ["SLURM_NTASKS_PER_NODE"] = str(processes)
    return SLURMEnvironment(auto_requeue=False)


def on_first(trainer: Trainer, action: Callable[[], T]) -> T:
    """Has the first process alone do `action`. All get its result, or all end at its error.

    The others get its tensors on the CPU. Unpickled as they are, those would open the first's GPU.
    """
    if trainer.world_size == 1:
        return action()
    if not trainer.is_global_zero:
        if (packed := trainer.strategy.broadcast(None)) is None:
            raise ReportedElsewhere
        return torch.load(io.BytesIO(packed), map_location="cpu", weights_only=False)
    try:
        result, stream = action(), io.BytesIO()
        torch.save(result, stream)
    except Exception:
        trainer.strategy.broadcast(None)
        raise
    trainer.strategy.broadcast(stream.getvalue())
    return result


def check_gpus(processes: int) -> None:
    """Every process picks its GPU from those of its node, so it must see one for each."""
    if (found := torch.cuda.device_count()) >= processes:
        return
    advice = "lower processes, or use device=cpu"
    if (tasks := find_tasks()) and tasks.starter == "srun":
        advice = (
            f"ask Slurm for --gpus-per-node={processes}, and leave out --gpus-per-task and "
            "--gpu-bind, which hide the other tasks' GPUs"
        )
    raise ValueError(
        f"processes={processes} needs each process to see {processes} GPUs, but PyTorch finds "
        f"{found}; {advice}"
    )


def _check_can_start(processes: int, nodes: int) -> None:
    """Lightning starts the other processes of this node, by repeating the command."""
    if processes > 1 and sweep_folder() is not None:
        raise ValueError(
            "in a sweep, each process that DDP starts would run the whole sweep again; use "
            "processes=1 there, or launcher=slurm with one value of processes"
        )
    if nodes > 1 and not {"NODE_RANK", "GROUP_RANK"} & os.environ.keys():
        raise ValueError(
            f"nodes={nodes}, but this command was started on one; start it with torchrun, or with "
            f"srun --nodes={nodes} --ntasks-per-node={processes}"
        )
