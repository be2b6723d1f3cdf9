"""How a run is started and stopped. scripts/check_slurm.py does the same on a real Slurm."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from tests.study.commands import training
from tests.study.training.parts import TINY
from torchce.study.runs import cluster
from torchce.study.training import stopping
from torchce.study.training.processes import check_gpus, choose_environment, on_first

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
        (srun(2, SLURM_JOB_NAME="bash", SLURM_STEP_ID="0"), 2, 1, "SLURM"),
        (srun(2, SLURM_JOB_NAME="work", SLURM_STEP_ID="4294967290"), 2, 1, "Lightning"),
        (srun(2, SLURM_JOB_NAME="work", SLURM_STEP_ID="0", SLURM_PTY_PORT="1"), 2, 1, "Lightning"),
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


@linux
def test_a_task_is_told_from_a_command_that_is_typed_into_its_shell():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=True) as shell:
        for task, starter in ((os.getpid(), "SLURM"), (shell.pid, "Lightning")):
            step = srun(2, SLURM_STEP_ID="1", SLURM_PTY_PORT="1", SLURM_TASK_PID=str(task))
            with mock.patch.dict(os.environ, step, clear=True):
                assert type(choose_environment(2, 1)).__name__ == f"{starter}Environment"


def test_each_srun_of_an_allocation_has_a_folder_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)

    def job(step, **more):
        variables = srun(2, SLURM_JOB_ID="7", SLURM_STEP_ID=step, **more)
        with mock.patch.dict(os.environ, variables, clear=True):
            return cluster.batch_job()

    assert job("0") != job("1")
    assert job("0", ENVIRONMENT="BATCH", SLURM_JOB_NAME="bash") == "7"


@pytest.mark.parametrize(("variables", "advice"), [(srun(2), "gpus-per-node=2"), ({}, "lower")])
def test_too_few_gpus_get_the_advice_of_their_cause(monkeypatch, variables, advice):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with mock.patch.dict(os.environ, variables, clear=True):
        check_gpus(1)
        with pytest.raises(ValueError, match=advice):
            check_gpus(2)


def test_the_first_process_shares_its_tensors_without_their_gpu(monkeypatch):
    wire = []

    def trainer(first):
        def broadcast(value):
            wire.append(pickle.dumps(value))
            return pickle.loads(wire[0]) if not first else value

        strategy = SimpleNamespace(broadcast=broadcast)
        return SimpleNamespace(world_size=2, is_global_zero=first, strategy=strategy)

    with monkeypatch.context() as patch:  # The tensor is written as one on that GPU would be.
        patch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:0")
        on_first(trainer(True), lambda: {"weight": torch.ones(2)})
    assert b"cuda:0" in wire[0]
    weight = on_first(trainer(False), None)["weight"]
    assert weight.is_cpu and weight.tolist() == [1, 1]


@linux
def test_under_submitit_a_requeue_may_follow_sigterm(monkeypatch):
    exits = []
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    monkeypatch.setattr(os, "_exit", exits.append)
    monkeypatch.setattr(stopping, "_wait_for_the_end", lambda *_: None)
    with pytest.raises(SystemExit, match="144"), stopping.stoppable(mock.Mock(), ""):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(0.1)  # The watcher has read the signal by now.
        sys.exit(144)  # As submitit's handler does.
    assert exits == []


def test_a_local_job_knows_its_second_start(tmp_path):
    pytest.importorskip("submitit")
    names = ("NTASKS", "JOB_NUM_NODES", "NODEID", "GLOBALID", "LOCALID")
    job = {f"SUBMITIT_LOCAL_{name}": "0" for name in names}
    job |= {"SUBMITIT_EXECUTOR": "local", "SUBMITIT_FOLDER": str(tmp_path)}
    for job_id, again in (("7", False), ("7", True), ("8", False)):
        with mock.patch.dict(os.environ, job | {"SUBMITIT_LOCAL_JOB_ID": job_id}, clear=True):
            cluster.note_local_start()
            assert cluster.requeued() == again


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
