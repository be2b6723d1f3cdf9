"""Both commands on a tiny system in the test's own process, and what they leave behind."""

import sys
from pathlib import Path
from unittest import mock

from tests.study.training.parts import TINY, TINY_SYSTEM
from torchce.study import evaluate, train
from torchce.study.scoring.results import read_results

QUICK = [*TINY_SYSTEM, "trials=4", "num_paths=2", "workers=1", "device=cpu"]


def evaluating(*overrides):
    return evaluate.evaluate(evaluate.COMMAND.compose([*QUICK, "snr_db=0", *overrides]))


def training(*overrides):
    train.train(train.COMMAND.compose([*TINY, "steps=1", "snr_db=0", *overrides]))


def typed(command, *arguments):
    """Runs a command line, and gives its exit status or message."""
    with mock.patch.object(sys, "argv", ["torchce", *arguments]):
        try:
            command.main()
        except SystemExit as stop:
            return stop.code
    return 0


def contents(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def column(file, name):
    return [row[name] for row in read_results(Path(file))]
