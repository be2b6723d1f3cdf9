"""The training command."""

from torchce.study.command import Command
from torchce.study.training.config import TrainConfig


def train(config: TrainConfig) -> None:
    """Learns parts of a closed loop, and compares the result with fixed designs."""
    # Lightning takes seconds to import, which `--help` and a misspelt key need not wait for.
    from torchce.study.training.run import run

    run(config)


COMMAND = Command("train", TrainConfig, train)


def main() -> None:
    """`train.py` and `torchce-train`."""
    COMMAND.main()
