"""What Slurm, `torchrun` and Hydra tell a process about how it was started."""

import os
import sys
from typing import NamedTuple

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf


class Tasks(NamedTuple):
    """The copies of this command that were started together.

    Attributes:
        starter: `"srun"` or `"torchrun"`.
        flag: Its flag for the copies on each node.
        total: The copies on all nodes.
        per_node: The copies on each node, or `None` if the nodes differ.
    """

    starter: str
    flag: str
    total: int
    per_node: int | None


def find_tasks() -> Tasks | None:
    """`None` for a command that a shell started, be it inside a Slurm job."""
    env = os.environ
    # `torchrun` comes first, because it is often started by `srun`.
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= env.keys():
        count = int(env["WORLD_SIZE"])
        per_node = int(env.get("LOCAL_WORLD_SIZE", count))
        return Tasks("torchrun", "--nproc-per-node", count, per_node)
    # A job's own script sees the tasks that the job has room for, though it is only one process.
    in_script = env.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in env
    if not {"SLURM_NTASKS", "SLURM_PROCID"} <= env.keys() or in_script or _interactive():
        return None
    count, nodes = int(env["SLURM_NTASKS"]), int(env.get("SLURM_NNODES", 1))
    even = count % nodes == 0 and "," not in env.get("SLURM_STEP_TASKS_PER_NODE", "")
    return Tasks("srun", "--ntasks-per-node", count, count // nodes if even else None)


def requeued() -> bool:
    """Whether Slurm has started this job before."""
    count = os.environ.get("SLURM_RESTART_COUNT", "")
    return count.isdecimal() and int(count) > 0


def batch_job() -> str | None:
    """The id of the Slurm job, which a requeue keeps. `None` where a person types the commands."""
    typed = _interactive() or (sys.stdin is not None and sys.stdin.isatty())
    return None if typed else os.environ.get("SLURM_JOB_ID")


def sweep_folder() -> str | None:
    """In a job of a Hydra sweep, the folder of the whole sweep."""
    if not HydraConfig.initialized() or OmegaConf.is_missing(HydraConfig.get().job, "num"):
        return None
    return HydraConfig.get().sweep.dir


def _interactive() -> bool:
    """The job names of `srun --pty bash` and of `salloc`."""
    return os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
