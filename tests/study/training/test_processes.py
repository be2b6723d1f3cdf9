"""How a run is started and stopped. scripts/check_slurm.py does the same on a real Slurm."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.study.commands import training
from tests.study.training.parts import TINY
from torchce.study.training.processes import choose_environment

ROOT = Path(__file__).parents[3]
linux = pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")


def srun(tasks, nodes=1, rank=0, **more):
    place = {"SLURM_PROCID": str(rank), "SLURM_LOCALID": str(rank), "SLURM_NODEID": "0"}
    return {"SLURM_NTASKS": str(tasks), "SLURM_NNODES": str(nodes), **place, **more}


def torchrun(total, per_node):
    sizes = {"WORLD_SIZE": str(total), "LOCAL_WORLD_SIZE": str(per_node)}
    return {"RANK": "0", "LOCAL_RANK": "0", **sizes}


@pytest.mark.parametrize(
    ("variables", "processes", "nodes", "starter"),
    [
        ({}, 2, 1, "Lightning"),
        (srun(1), 2, 1, "Lightning"),
        (srun(2), 2, 1, "SLURM"),
        (srun(4, 2), 2, 2, "SLURM"),
        (srun(2, ENVIRONMENT="BATCH", SLURM_STEP_ID="0"), 2, 1, "SLURM"),
        (srun(2, ENVIRONMENT="BATCH"), 2, 1, "Lightning"),
        (srun(8, ENVIRONMENT="BATCH"), 1, 1, "Lightning"),
        (srun(4, SLURM_JOB_NAME="interactive"), 2, 1, "Lightning"),
        (srun(2, 2) | torchrun(8, 4), 4, 2, "TorchElastic"),
    ],
)
def test_the_processes_are_started_once(variables, processes, nodes, starter):
    with mock.patch.dict(os.environ, variables, clear=True):
        environment = choose_environment(processes, nodes)
        environment.validate_settings(processes, nodes)
    assert type(environment).__name__ == f"{starter}Environment"


@pytest.mark.parametrize(
    ("variables", "processes", "nodes", "advice"),
    [
        (srun(2), 1, 1, "give processes=2 nodes=1, or start it with --ntasks-per-node=1"),
        (srun(2), 4, 1, "--ntasks-per-node=4"),
        (srun(4, 2), 4, 1, "give processes=2 nodes=2"),
        (srun(4, 2, SLURM_STEP_TASKS_PER_NODE="3,1"), 2, 2, "; start it with --ntasks-per-node=2"),
        (srun(1), 1, 2, "srun --nodes=2"),
        (torchrun(2, 2), 1, 1, "give processes=2 nodes=1, or start it with --nproc-per-node=1"),
        (torchrun(1, 1), 2, 1, "--nproc-per-node=2"),
    ],
)
def test_another_number_of_processes_is_refused(variables, processes, nodes, advice):
    with (
        mock.patch.dict(os.environ, variables, clear=True),
        pytest.raises(ValueError, match=advice),
    ):
        choose_environment(processes, nodes)


def test_another_projects_checkpoint_is_ignored_under_slurm(empty_folder_and_no_plots):
    torch.save({"state_dict": {"theirs": torch.ones(1)}}, "hpc_ckpt_1.ckpt")
    with mock.patch.dict(os.environ, srun(1)):
        training("out=.")
    assert Path("test.csv").exists()


def test_ctrl_c_says_how_to_carry_on(empty_folder_and_no_plots, capsys):
    handler = signal.getsignal(signal.SIGINT)
    interrupted = mock.patch("torch.nn.utils.get_total_norm", side_effect=KeyboardInterrupt)
    with interrupted, pytest.raises(SystemExit, match="130"):
        training("out=run")
    signal.signal(signal.SIGINT, handler)
    assert capsys.readouterr().err == "stopped; carry on with out=run resume=true\n"


@pytest.mark.slow
@linux
def test_a_task_ends_at_sigterm_even_while_it_waits_for_another(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    shared |= {"OMP_NUM_THREADS": "1"}
    long = [*TINY, "processes=2", "steps=100000", "validate_every=100000", f"out={tmp_path}"]
    first, second = tasks = [
        subprocess.Popen(
            [sys.executable, "train.py", *long],
            cwd=ROOT,
            env=os.environ | shared | srun(2, rank=rank),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in range(2)
    ]
    try:
        assert any(line.startswith("step") for line in first.stdout)
        second.send_signal(signal.SIGSTOP)
        with suppress(subprocess.TimeoutExpired):
            first.wait(1)  # By now it waits for the second.
        first.terminate()
        assert first.wait(60) == 143
        assert first.stderr.read() == f"stopped; carry on with out={tmp_path} resume=true\n"
    finally:
        for task in tasks:
            task.kill()
            task.communicate()
