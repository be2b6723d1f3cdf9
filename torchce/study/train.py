"""The training command."""

from collections.abc import Sequence
from dataclasses import asdict

from omegaconf import DictConfig, OmegaConf

from torchce.study.command import Command
from torchce.study.settings.keys import with_defaults
from torchce.study.settings.limits import check_sizes
from torchce.study.settings.schema import SchemeConfig
from torchce.study.settings.schemes import targets_in
from torchce.study.training.config import (
    CLASSES,
    DEMO,
    FREE,
    TrainConfig,
    declare_class_arguments,
    declare_new_baselines,
    with_one_rate,
    without_demo_start,
)


def _sector(file: str | None, sector_deg: float, *, _root_: DictConfig) -> float:
    """An experiment's sector gives way to a file or a CDL model, which have their own angles."""
    has_sector = file is None and _root_.channel.model != "cdl"
    return sector_deg if has_sector else TrainConfig().channel.sector_deg


OmegaConf.register_new_resolver("torchce_sector", _sector, replace=True)


def train(config: TrainConfig) -> None:
    """Trains a scheme, and compares the result with fixed ones."""
    check_sizes(config)
    # Lightning takes seconds to import, which `--help` and a misspelt key need not wait for.
    from torchce.study.training.run import run

    run(config)


def _rewrite(arguments: Sequence[str]) -> list[str]:
    return declare_class_arguments(declare_new_baselines(arguments))


def _complete(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    return with_one_rate(without_demo_start(config, arguments), arguments)


def _stored_config(record: dict, now: dict) -> dict:
    baselines = {name: asdict(SchemeConfig()) for name in record["baselines"]}
    stored = with_defaults(record, asdict(TrainConfig()) | {"baselines": baselines})
    # A stored run may be someone else's, so no class and no logger is ever taken from it. Where
    # today's classes are not the run's, its checkpoint refuses them.
    classes = [key for key in CLASSES if key == "logger" or any(targets_in(stored[key]))]
    return stored | {key: now[key] for key in classes}


COMMAND = Command("train", TrainConfig, train, _rewrite, _complete, _stored_config, FREE, DEMO)


def main() -> None:
    """`train.py` and `torchce-train`."""
    COMMAND.main()
