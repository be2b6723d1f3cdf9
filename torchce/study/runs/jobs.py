"""A Hydra sweep: its folder, the folders of its jobs, and what their launcher submits."""

import shutil
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write

from torchce.atomic_write import new_file
from torchce.study.runs.folders import (
    KINDS,
    RECORD,
    REPLACEMENT,
    TRAINING,
    Kind,
    check_empty,
    check_folder,
    claim,
    how_to_carry_on,
)
from torchce.study.runs.lock import locked
from torchce.study.runs.mistakes import short_errors

_SWEEP_RECORD = "multirun.yaml"
# Holds a job's place in its sweep, which tells it from any other run below the sweep's folder.
_MARK = ".job"
# Arguments in which a sweep may differ from the one that it carries on.
_FREE = ("out", "overwrite", "resume", "launcher", "workers", "x_axis", "intervals", "published")

# Holds a sweep's lock until its command ends. The callback cannot, as it is pickled for each job.
HELD = ExitStack()


class ClaimSweep(Callback):
    """Claims a sweep's whole folder, so that it replaces an earlier one only when it is done."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Points the jobs to the folder to work in."""
        with short_errors():  # Hydra would turn an error into a warning, and go on.
            kind = next(kind for kind in KINDS if kind.key in config)
            out, launcher = Path(config.hydra.sweep.dir).expanduser(), config.hydra.launcher
            if launcher._target_.endswith("SlurmLauncher") and not shutil.which("sbatch"):
                raise FileNotFoundError("launcher=slurm needs Slurm's sbatch, which is not here")
            # The jobs of an earlier command outlive it on a cluster.
            for job in (*job_folders(out), *job_folders(out / REPLACEMENT)):
                check_folder(job, kind)
                with locked(job):
                    pass
            same, outputs = partial(_holds_sweep, config), partial(_outputs, kind)
            folder = HELD.enter_context(claim(out, kind, config.overwrite, same, outputs))
            if (folder / RECORD).exists() or not (folder / _SWEEP_RECORD).exists():
                check_empty(folder, kind)
            if "submitit_folder" in launcher:
                HELD.enter_context(_announcing_jobs(_pin_logs(config, out)))
            _pin_folder(config, folder)
        keys = ["resume=true"] if kind is TRAINING else []
        advice = how_to_carry_on(out, config.overwrite, *keys)
        print(f"Launching the jobs. If interrupted, {advice}", flush=True)


def mark_job(folder: Path, sweep: Path) -> None:
    """Notes that `folder` is a job of `sweep`, whatever `hydra.sweep.subdir` has called it."""
    if folder.resolve().is_relative_to(sweep.resolve()):
        with new_file(folder / _MARK, overwrite=True) as stream:
            stream.write(folder.resolve().relative_to(sweep.resolve()).as_posix().encode())


def job_folders(sweep: Path) -> list[Path]:
    """The folders that are numbered or marked as the sweep's jobs, in order."""
    numbered = [file.parent for file in sweep.glob(f"*/{RECORD}") if file.parent.name.isdecimal()]
    marked = [
        mark.parent
        for mark in sweep.rglob(_MARK)
        if mark.read_bytes() == mark.parent.relative_to(sweep).as_posix().encode()
    ]
    return sorted({*numbered, *marked}, key=lambda job: (len(str(job)), job))


def _outputs(kind: Kind, sweep: Path) -> list[Path]:
    found = [sweep / _SWEEP_RECORD, *kind.outputs(sweep)]
    for job in job_folders(sweep):
        found += [*kind.outputs(job), job / _MARK]
    return [path for path in found if path.exists()]


def _holds_sweep(config: DictConfig, folder: Path) -> bool:
    def binding(arguments: Any) -> list[str]:
        return sorted(each for each in arguments if each.partition("=")[0] not in _FREE)

    with suppress(OSError, yaml.YAMLError, KeyError, TypeError):
        record = yaml.safe_load((folder / _SWEEP_RECORD).read_text(encoding="utf-8"))
        before = record["hydra"]["overrides"]["task"]
        return binding(before) == binding(OmegaConf.to_container(config.hydra.overrides.task))
    return False


def _pin_folder(config: DictConfig, folder: Path) -> None:
    """Adds the folder to the arguments too, because each job composes its config from them."""
    with read_write(config.hydra):
        config.hydra.sweep.dir = str(folder)
        quoted = QuotedString(str(folder), Quote.single).with_quotes()
        config.hydra.overrides.hydra.append(f"hydra.sweep.dir={quoted}")


def _pin_logs(config: DictConfig, out: Path) -> Path:
    """Keeps submitit's logs out of a replacement, so that they stay where they were announced."""
    with read_write(config.hydra):
        config.hydra.sweep.dir = str(out)
        config.hydra.launcher.submitit_folder = logs = config.hydra.launcher.submitit_folder
    return Path(logs)


@contextmanager
def _announcing_jobs(logs: Path) -> Iterator[None]:
    """Prints each job's id. Hydra does not report them, but submitit makes a folder for each."""
    if logs.name != "%j":
        print(f"The jobs' logs are in {logs}", flush=True)
        yield
        return

    def submitted() -> set[str]:
        return {each.name for each in logs.parent.glob("[0-9]*") if each.is_dir()}

    done, known = threading.Event(), submitted()

    def watch() -> None:
        while True:
            last = done.wait(1)
            if new := submitted() - known:
                known.update(new)
                ids = ", ".join(sorted(new, key=lambda job: (len(job), job)))
                print(f"Submitted job {ids}; the logs are in {logs.parent}", flush=True)
            if last:
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
