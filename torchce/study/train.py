"""The training command."""

from omegaconf import OmegaConf

from torchce.study.command import Command
from torchce.study.limits import check_sizes
from torchce.study.training.config import TrainConfig

# A file's links have their own angles, so an experiment's sector gives way to `channel.file`.
OmegaConf.register_new_resolver(
    "torchce_sector",
    lambda file, sector_deg: sector_deg if file is None else TrainConfig().channel.sector_deg,
    replace=True,
)


def train(config: TrainConfig) -> None:
    """Learns parts of a closed loop, and compares the result with fixed designs."""
    check_sizes(config)
    # Lightning takes seconds to import, which `--help` and a misspelt key need not wait for.
    from torchce.study.training.run import run

    run(config)


COMMAND = Command("train", TrainConfig, train)


def main() -> None:
    """`train.py` and `torchce-train`."""
    COMMAND.main()
