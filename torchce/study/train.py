"""The training command."""

from dataclasses import asdict

from omegaconf import DictConfig, OmegaConf

from torchce.study.command import Command
from torchce.study.settings.keys import with_defaults
from torchce.study.settings.limits import check_sizes
from torchce.study.settings.schema import SchemeConfig
from torchce.study.training.config import (
    DEMO,
    FREE,
    TrainConfig,
    declare_new_baselines,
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


def _stored_config(record: dict, now: dict) -> dict:
    baselines = {name: asdict(SchemeConfig()) for name in record["baselines"]}
    return with_defaults(record, asdict(TrainConfig()) | {"baselines": baselines})


COMMAND = Command(
    "train",
    TrainConfig,
    train,
    declare_new_baselines,
    without_demo_start,
    _stored_config,
    FREE,
    DEMO,
)


def main() -> None:
    """`train.py` and `torchce-train`."""
    COMMAND.main()
