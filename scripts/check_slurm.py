"""Checks both commands on a real Slurm: timeouts, requeues, cancelling, shells and the launcher.

    python scripts/check_slurm.py FOLDER [CHECK ...]

FOLDER must be new, and seen by the nodes. Slurm's own variables, such as SBATCH_PARTITION, choose
where the jobs run. A job that is to time out is the manual's `sbatch` file with a limit of three
minutes, and a scheme that stalls partway in its first two starts. Slurm holds a requeued job back
for a while, so all checks together take 10 to 30 minutes.
"""

import os
import pty
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

MANUAL = Path(__file__).resolve().parents[1] / "docs" / "scale.md"
SMALL = shlex.split(
    "system.bs_array=[5,4] system.ud_array=[4,6] system.bs_sub_array=[4,4] "
    "system.ud_sub_array=[4,4] system.subcarriers=16 system.max_paths=3 num_paths=2 device=cpu"
)
STALLING = "parts.threshold._target_=check_slurm.Stalling"
EVALUATE = [
    *("torchce-evaluate", *SMALL, f"+schemes.closed_loop.{STALLING}"),
    *shlex.split("snr_db=[-15,-10,-5,0,5,10,15,20,25,30] trials=8 workers=1"),
]
TRAIN = [
    *("torchce-train", *SMALL, f"+scheme.{STALLING}", "scheme.design.learn=[ud_combiner]"),
    *shlex.split("scheme.design.threshold=1 steps=10 batch_size=4 validate_every=2"),
    *shlex.split("validation.trials=4 test.trials=8 processes=2"),
]


class Stalling(nn.Module):
    """The default threshold. With STALL set, a job's first two starts get only 4 calls each."""

    calls = 0

    def forward(self, snr_db: Tensor) -> Tensor:
        # Neither a validation nor the rehearsal on one link counts.
        counts = torch.is_grad_enabled() or (os.getenv("STALL") == "evaluate" and len(snr_db) > 1)
        Stalling.calls += counts
        if os.getenv("STALL") and Stalling.calls > 4 and restarts() < 2:
            print("stalling", flush=True)
            time.sleep(3600)
        return torch.ones_like(snr_db)


def restarts() -> int:
    return int(os.getenv("SLURM_RESTART_COUNT", 0))


def run(*command: str, **env: str) -> str:
    done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, f"{shlex.join(command)}\n{done.stdout}{done.stderr}"
    return done.stdout


def submit(name: str, command: list[str], tasks: int, **env: str) -> str:
    """Submits the manual's file with this command in place of its own, and gives the job's id."""
    script = re.search(r"```bash\n(#!/bin/bash\n#SBATCH.*?)```", MANUAL.read_text(), re.DOTALL)
    assert script is not None
    own = f"{shlex.join([*command, f'out={name}'])} &"
    Path(f"{name}.sbatch").write_text(re.sub(r"torchce-train .* &", own, script[1]))
    flags = [f"--ntasks-per-node={tasks}", "--cpus-per-task=1", f"--output={name}.log"]
    flags += ["--time=3"] if env else []
    return run("sbatch", "--parsable", *flags, f"{name}.sbatch", **env).strip()


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 3600
    while not condition():
        assert time.monotonic() < deadline, "still waiting after an hour"
        time.sleep(1)


def ended(job: str) -> bool:
    return job not in run("squeue", "--noheader", "--format=%i").split()


def log(name: str) -> str:
    return Path(f"{name}.log").read_text() if Path(f"{name}.log").exists() else ""


def same_results(name: str, unbroken: str) -> None:
    table = "results.csv" if unbroken == "evaluate" else "test.csv"
    assert Path(name, table).read_bytes() == Path(unbroken, table).read_bytes(), f"{name} differs"
    for file in ("last.ckpt", "best.ckpt") * (unbroken == "train"):
        ours, theirs = (torch.load(Path(each, file))["weights"] for each in (name, unbroken))
        assert all(torch.equal(ours[key], theirs[key]) for key in theirs), f"{name}/{file} differs"


def timeouts(kind: str, overwrite: bool, name: str) -> None:
    """A job that times out twice redoes nothing that it saved, and ends as an unbroken run does."""
    command, tasks = (EVALUATE, 1) if kind == "evaluate" else (TRAIN, 2)
    if overwrite:
        run(*command, "seed=1", f"out={name}")
    job = submit(name, [*command, f"overwrite={overwrite}"], tasks, STALL=kind)
    wait_for(lambda: ended(job))
    progress = re.findall(r"Running (\d+) of 10|resuming after step (\d+)", log(name))
    assert progress == ([("6", ""), ("2", "")] if tasks == 1 else [("", "4"), ("", "8")]), log(name)
    assert "Traceback" not in log(name), log(name)
    same_results(name, kind)


def launcher(name: str) -> None:
    """`launcher=slurm processes=2` times out twice too, and names its job."""
    keys = ["timeout_min=3", "signal_delay_s=60", "cpus_per_task=1", "mem_gb=2"]
    keys = ["launcher=slurm", *(f"hydra.launcher.{key}" for key in keys), "overwrite=true"]
    printed = run(*TRAIN, *keys, f"out={name}", STALL="train")
    job = re.findall(r"Submitted job (\d+)", printed)[0]
    text = Path(name, ".submitit", job, f"{job}_0_log.out").read_text()
    assert re.findall(r"resuming after step (\d+)", text) == ["4", "8"], text
    same_results(f"{name}/0", "train")


def cancel(name: str, times: int = 9) -> None:
    """Two tasks that are cancelled at any moment stop by themselves, before Slurm kills them."""
    for turn in range(times):
        each = f"{name}{turn}"
        job = submit(each, [*TRAIN, "steps=100000", "validate_every=20"], 2)
        wait_for(lambda each=each: "step " in log(each))
        time.sleep(0.37 * turn)
        run("scancel", job)
        wait_for(partial(ended, job))
        assert "stopped; carry on" in log(each) and "Traceback" not in log(each), log(each)
        assert "Killed" not in log(each), log(each)


def tasks(name: str) -> None:
    """The run has the processes that it asked for, or is refused with Slurm's flag."""
    for count in (1, 2):
        run("srun", f"--ntasks={count}", *TRAIN, f"out={name}{count}")
        same_results(f"{name}{count}", "train")
    alone = shlex.join([*TRAIN, f"out={name}_script"])
    run("sbatch", "--wait", "--ntasks=2", f"--output={name}.log", f"--wrap={alone}")
    same_results(f"{name}_script", "train")
    command = ["srun", "--ntasks=2", *TRAIN, "processes=1", f"out={name}_refused"]
    refused = subprocess.run(command, capture_output=True, text=True)
    assert refused.returncode and "--ntasks-per-node=1" in refused.stderr, refused.stderr


def allocation(name: str) -> None:
    """The tasks of `srun` inside `salloc` share one run, whatever the job is called."""
    Path(name).mkdir()
    run("salloc", "--ntasks=2", "--job-name=bash", "srun", f"--chdir={name}", *TRAIN)
    (folder,) = Path(name).glob("runs/train/*")
    same_results(str(folder), "train")


def shell(name: str) -> None:
    """In the shell of `srun --pty` a command starts its own processes, as in a script sent from it.

    Tasks that `srun` launches from there are a group, though they inherit the shell's variables.
    """
    typed, launched, sent = (shlex.join([*TRAIN, f"out={name}_{it}"]) for it in "abc")
    submitted = shlex.join(["sbatch", "--wait", "--ntasks=2", f"--wrap={sent}"])
    Path(f"{name}.sh").write_text(f"{typed}\nsrun --overlap {launched}\n{submitted}\n")
    ours, theirs = pty.openpty()
    command = ["srun", "--job-name=work", "--ntasks=2", "--time=20", "--pty", "bash", "--norc"]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs):
        os.close(theirs)
        os.write(ours, f"source {name}.sh; exit\n".encode())
        with open(f"{name}.log", "wb", 0) as file, suppress(OSError):
            while text := os.read(ours, 4096):
                file.write(text)
    os.close(ours)
    for each in "abc":
        same_results(f"{name}_{each}", "train")


def preemption(name: str) -> None:
    """A launcher's job that gets submitit's signals of a preemption is requeued, and carries on."""
    keys = ["launcher=slurm", "hydra.launcher.cpus_per_task=1", "hydra.launcher.mem_gb=2"]
    with ThreadPoolExecutor(1) as pool:
        launched = pool.submit(run, *TRAIN, *keys, f"out={name}", STALL="train")
        for stalls in (1, 2):

            def stalled(stalls: int = stalls) -> bool:
                logs = Path(name).glob(".submitit/*/*_0_log.out")
                return launched.done() or any(
                    it.read_text().count("stalling") == stalls for it in logs
                )

            wait_for(stalled)
            (job,) = Path(name).glob(".submitit/[0-9]*")
            for signal in ("TERM", "USR2"):
                run("scancel", f"--signal={signal}", job.name)
        launched.result()
    same_results(f"{name}/0", "train")


CHECKS: dict[str, Callable[[str], None]] = {
    "evaluate_timeouts": partial(timeouts, "evaluate", False),
    "evaluate_timeouts_overwrite": partial(timeouts, "evaluate", True),
    "train_timeouts": partial(timeouts, "train", False),
    "train_timeouts_overwrite": partial(timeouts, "train", True),
    "launcher": launcher,
    "cancel": cancel,
    "tasks": tasks,
    "allocation": allocation,
    "shell": shell,
    "preemption": preemption,
}


def main(folder: str, *names: str) -> None:
    paths = [str(Path(__file__).resolve().parent), os.getenv("PYTHONPATH")]
    os.environ.update(PYTHONPATH=os.pathsep.join(filter(None, paths)), OMP_NUM_THREADS="1")
    Path(folder).mkdir(parents=True)
    os.chdir(folder)
    run(*EVALUATE, "out=evaluate")
    run(*TRAIN, "out=train")
    with ThreadPoolExecutor(len(CHECKS)) as pool:
        started = {name: pool.submit(CHECKS[name], name) for name in names or CHECKS}
        for name, check in started.items():
            print(f"{name}: {check.exception() or 'passed'}", flush=True)
    sys.exit(any(check.exception() for check in started.values()))


if __name__ == "__main__":
    main(*sys.argv[1:])
