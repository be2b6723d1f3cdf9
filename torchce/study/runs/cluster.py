"""What Slurm, `torchrun` and Hydra tell a process about how it was started."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

# Slurm numbers the steps that `srun` launches from 0, and its own, as `salloc`'s shell, past this.
_LAST_STEP = 0xFFFFFFF0
_RESTARTED = "TORCHCE_RESTARTED"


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
    """The tasks of `srun` or `torchrun`; `None` if a shell started the command, even in a job."""
    env = os.environ
    # `torchrun` comes first, because it is often started by `srun`.
    if {"RANK", "LOCAL_RANK", "WORLD_SIZE"} <= env.keys():
        count = int(env["WORLD_SIZE"])
        per_node = int(env.get("LOCAL_WORLD_SIZE", count))
        return Tasks("torchrun", "--nproc-per-node", count, per_node)
    if not {"SLURM_NTASKS", "SLURM_PROCID"} <= env.keys() or not _in_step() or _in_shell():
        return None
    count, nodes = int(env["SLURM_NTASKS"]), int(env.get("SLURM_NNODES", 1))
    even = count % nodes == 0 and "," not in env.get("SLURM_STEP_TASKS_PER_NODE", "")
    return Tasks("srun", "--ntasks-per-node", count, count // nodes if even else None)


def is_first_process() -> bool:
    """Whether this is the first process on its node, be it started by Slurm, torchrun or DDP."""
    by_slurm = os.environ.get("SLURM_LOCALID", "0") if find_tasks() else "0"
    return os.environ.get("LOCAL_RANK", by_slurm) == "0"


def requeued() -> bool:
    """Whether Slurm or submitit has started this job before."""
    count = os.environ.get("SLURM_RESTART_COUNT", "")
    return (count.isdecimal() and int(count) > 0) or _RESTARTED in os.environ


def under_submitit() -> bool:
    """Whether this is a job of `launcher=slurm` or `launcher=submitit_local`."""
    return "SUBMITIT_EXECUTOR" in os.environ


def note_local_start() -> None:
    """Submitit's local launcher does not count a job's starts, so each leaves a mark by its log."""
    if os.environ.get("SUBMITIT_EXECUTOR") == "local":
        import submitit

        mark = submitit.JobEnvironment().paths.stdout.with_suffix(".started")
        if mark.exists():
            os.environ[_RESTARTED] = "1"
        mark.touch()


def batch_job() -> str | None:
    """An id of the Slurm job, which a requeue keeps; `None` in an interactive shell."""
    env = os.environ
    if "SLURM_JOB_ID" not in env or _in_shell() or (sys.stdin is not None and sys.stdin.isatty()):
        return None
    # Outside a script, each `srun` is a new command of the allocation.
    typed = "SLURM_STEP_ID" in env and env.get("ENVIRONMENT") != "BATCH"
    return env["SLURM_JOB_ID"] + (f".{env['SLURM_STEP_ID']}" if typed else "")


def sweep_folder() -> str | None:
    """In a job of a Hydra sweep, the folder of the whole sweep."""
    if not HydraConfig.initialized() or OmegaConf.is_missing(HydraConfig.get().job, "num"):
        return None
    return HydraConfig.get().sweep.dir


def _in_step() -> bool:
    """Whether `srun` launched this process. A batch script has the variables of tasks too."""
    env = os.environ
    if (step := env.get("SLURM_STEP_ID")) is not None:
        return step.isdecimal() and int(step) <= _LAST_STEP and not _in_script()
    # Only where Slurm names no step does Lightning's convention for a shell's job name count.
    is_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive")
    return env.get("ENVIRONMENT") != "BATCH" and not is_shell


def _in_script() -> bool:
    """Whether this is a batch script, judged by the name of its task's parent process.

    The variables cannot tell, since a script that is submitted from a step inherits the step's.
    """
    try:
        status = Path("/proc", os.environ["SLURM_TASK_PID"], "status").read_text()
        parent = status.partition("\nPPid:")[2].split()[0]
        return b".batch]" in Path("/proc", parent, "cmdline").read_bytes()  # slurmstepd: [7.batch]
    except (KeyError, IndexError, OSError):
        return False


def _in_shell() -> bool:
    """Whether the command was typed into the shell of `srun --pty`, so that no other task runs it.

    The step has a terminal then, but whatever is launched from there inherits that variable. So
    the task's process decides: a shell that is typed into gives each command a group of its own.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    try:
        return os.getpgid(int(os.environ["SLURM_TASK_PID"])) != os.getpgrp()
    except (KeyError, ValueError, OSError):
        return True
