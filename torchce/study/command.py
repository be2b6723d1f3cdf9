"""What makes a function a command: its configs, its device and its errors.

A command `NAME` plugs in with three things:

- a dataclass that extends `schema.CommandConfig` with its own keys;
- `conf/NAME/config.yaml`, with its experiments in `conf/NAME/experiment/`. It starts as
  `conf/evaluate/config.yaml` does: `defaults` lists `NAME_schema`, `command`, `_self_`,
  `experiment: null` and `launcher: null`, `hydra.searchpath` adds `conf/shared/`, and
  `hydra.help.template` is its `--help`;
- `COMMAND = Command("NAME", Schema, job, ...)` and a `main` that calls `COMMAND.main()`.

`job(config)` gets an instance of the dataclass, whose `out` is this job's folder: one inside `out`
in a sweep. It writes there under `folders.claim`, and reports a user's mistake by raising
`ValueError`, `TypeError` or `OSError`. Tests run a command in their own process with
`job(COMMAND.compose([...]))`.
"""

import os
import re
import secrets
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, get_origin

import hydra
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchce import __version__
from torchce.checks import check_choice
from torchce.study.runs import jobs
from torchce.study.runs.cluster import batch_job, note_local_start, sweep_folder
from torchce.study.runs.mistakes import short_errors, short_warnings
from torchce.study.runs.stored import StoredRun, keys_to_keep, stored_runs, with_stored
from torchce.study.settings.origin import Origin, experiment_of, named_keys
from torchce.study.settings.seeds import seed_for

_STAMP, _GPUS = "TORCHCE_STAMP", "CUDA_VISIBLE_DEVICES"
_FLAGS_WITH_A_VALUE = {
    *("--cfg", "--package", "--config-path", "--config-name", "--config-dir", "--info"),
    *("-c", "-p", "-cp", "-cn", "-cd", "-i"),
}


def config_folder() -> Path:
    """`conf/`: inside the package in a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def _stamp() -> str:
    """Names a run. The processes that it starts inherit the name, and a requeue finds it again."""
    if _STAMP in os.environ:
        return os.environ[_STAMP]
    if job := batch_job():
        return f"job_{job}_{seed_for(*sys.argv[1:]) % 16**8:08x}"
    return f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{secrets.token_hex(2)}"


OmegaConf.register_new_resolver("torchce_conf", lambda: str(config_folder()), replace=True)
OmegaConf.register_new_resolver("torchce_stamp", _stamp, replace=True)


@dataclass(frozen=True)
class Command:
    """A job with its schema and its configs in `conf/<name>/`.

    Attributes:
        rewrite: Changes the arguments before Hydra reads them.
        complete: Adds to the config that Hydra has composed from those arguments.
        stored: Makes a stored record a whole config, given today's.
        free: The keys, or groups of them, that a run may change as it carries on.
        experiment: That of a command line which names none.
    """

    name: str
    schema: type
    job: Callable[[Any], Any]
    rewrite: Callable[[Sequence[str]], list[str]]
    complete: Callable[[DictConfig, Sequence[str]], DictConfig]
    stored: Callable[[dict, dict], dict]
    free: Sequence[str]
    experiment: str | None = None

    def __post_init__(self) -> None:
        ConfigStore.instance().store(f"{self.name}_schema", self.schema)

    def main(self) -> None:
        """Runs the command line. A mistake ends it with a short message and exit status 1."""

        gpus = os.environ.get(_GPUS)

        def task(config: DictConfig) -> None:
            arguments = list(HydraConfig.get().overrides.task)
            if sweep := sweep_folder():
                config.out = HydraConfig.get().runtime.output_dir
                jobs.mark_job(Path(config.out), Path(sweep))
                _restore_gpus(gpus)
                note_local_start()
                with short_warnings():  # A launcher's job has a process of its own.
                    self.job(self.validate(config, arguments))
            else:
                # Past this point Hydra would add lines of its own to the message.
                with short_errors(), short_warnings():
                    self.job(self.validate(config, arguments))

        if "--version" in sys.argv:
            print(f"torchce {__version__}")
            return
        with short_errors():
            sys.argv[1:] = _for_hydra(self.rewrite(sys.argv[1:]))
        with env_override({_STAMP: _stamp(), "HYDRA_FULL_ERROR": "1"}), short_errors(), jobs.HELD:
            hydra.main(str(config_folder() / self.name), "config", "1.3")(task)()

    def compose(self, overrides: Sequence[str] = ()) -> Any:
        """The config that these command-line arguments give, as an instance of the schema."""
        with hydra.initialize_config_dir(str(config_folder() / self.name), version_base="1.3"):
            arguments = self.rewrite(overrides)
            return self.validate(hydra.compose("config", arguments), arguments)

    def validate(self, config: DictConfig, arguments: Sequence[str]) -> Any:
        """The config as an instance of the schema, with the settings of the run that it resumes."""
        typed = self._typed(self.complete(config, arguments))
        origin = Origin(experiment_of(arguments, self.experiment), named_keys(arguments))
        now = asdict(typed)
        runs = [] if typed.overwrite else stored_runs(typed.out, lambda it: self.stored(it, now))
        for run in runs:
            if not run.differences(now):
                break
            keys = keys_to_keep(run, now, origin, self.free)
            if keys and not self._is_another_experiments(run, now, origin, arguments):
                typed = self._typed(OmegaConf.create(with_stored(now, run, keys)))
                origin = replace(origin, kept=[".".join(key) for key in keys])
                break
        typed.origin = origin
        return typed

    def _typed(self, config: DictConfig) -> Any:
        """Checks every key against the schema again, since `+key=value` gets past Hydra."""
        plain: Any = OmegaConf.to_container(config, resolve=True)
        # A built-in scheme that was replaced must not come back as a default.
        groups = [each.name for each in fields(self.schema) if get_origin(each.type) is dict]
        schema = OmegaConf.structured(self.schema(**{name: {} for name in groups}))
        # OmegaConf would only copy these, and slowly.
        untyped = [each.name for each in fields(self.schema) if each.type == dict[str, Any]]
        values = {name: plain.pop(name) for name in untyped if name in plain}
        typed: Any = OmegaConf.to_object(OmegaConf.merge(schema, plain))
        return replace(typed, **values) if values else typed

    def _is_another_experiments(
        self, run: StoredRun, now: dict, origin: Origin, arguments: Sequence[str]
    ) -> bool:
        """A run that does not say which experiment it had belongs to the one that is nearest."""
        if run.origin is not None:
            return False
        others = [each for each in arguments if named_keys([each]) != ["experiment"]]
        names = GlobalHydra.instance().config_loader().get_group_options("experiment")
        choices = [[f"experiment={name}"] for name in names if name != origin.experiment]
        if origin.experiment is not None:
            choices.append(["~experiment"] if self.experiment else [])
        for choice in choices:
            line = [*choice, *others]
            try:
                alternative = self._typed(self.complete(hydra.compose("config", line), line))
            except (HydraException, OmegaConfBaseException, ValueError):
                continue  # The arguments do not fit that experiment.
            if len(run.differences(asdict(alternative))) < len(run.differences(now)):
                return True
        return False


def _restore_gpus(visible: str | None) -> None:
    """Submitit's local launcher hides every GPU from a job that names no number of them."""
    launcher = HydraConfig.get().launcher
    if launcher._target_.endswith(".LocalLauncher") and launcher.gpus_per_node is None:
        os.environ.pop(_GPUS, None)
        if visible is not None:
            os.environ[_GPUS] = visible


def _for_hydra(arguments: Sequence[str]) -> list[str]:
    """Moves the flags to the end, because Hydra takes none between two overrides."""
    overrides: list[str] = []
    flags: list[str] = []
    for before, each in pairwise(["", *arguments]):
        is_flag = each.startswith("-") or before in _FLAGS_WITH_A_VALUE
        (flags if is_flag else overrides).append(each)
    # Without this, a launcher that is not installed is reported as a misplaced list of values.
    if not flags and any(re.fullmatch("launcher=(?!null).+", each) for each in overrides):
        flags.append("--multirun")
    return overrides + flags


def choose_device(name: str) -> torch.device:
    """The device of `device=`, which must exist. `"auto"` is CUDA where there is one."""
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not index.isdecimal())):
        raise ValueError(f"device must be auto, cpu, cuda or such as cuda:1, got {name!r}")
    if kind == "cuda" and int(index or 0) >= (found := torch.cuda.device_count()):
        raise ValueError(f"device={name}, but PyTorch finds {found} CUDA devices; use device=cpu")
    return torch.device(name)


def choose_dtype(precision: str) -> torch.dtype:
    """The complex dtype of `precision=`."""
    check_choice("precision", precision, ("single", "double"))
    return torch.complex64 if precision == "single" else torch.complex128
