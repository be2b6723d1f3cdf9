"""Stores unfinished runs of a release, which the tests then carry on with today's code.

    PYTHONPATH=CHECKOUT python scripts/store_runs.py tests/study/data/COMMIT.tar.xz

CHECKOUT holds the release. Each of its experiments runs twice on a tiny system: to its end in
`NAME/whole`, and in `NAME/run` until one point or one step is left. `NAME/command.json` has the
command line.
"""

import json
import os
import shlex
import sys
import tarfile
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import torch

import torchce
from torchce.study import evaluate, train
from torchce.study.command import config_folder
from torchce.study.evaluation import sweep

SYSTEM = (
    "system.bs_array=[5,4] system.ud_array=[4,6] system.bs_sub_array=[4,4] "
    "system.ud_sub_array=[4,4] system.subcarriers=16 system.max_paths=3"
)
EVALUATION = "device=cpu trials=2 batch_size=2 workers=1 snr_db=10 num_paths=2"
TRAINING = (
    "device=cpu steps=2 validate_every=1 batch_size=2 num_paths=2 snr_db=10 validation.snr_db=10 "
    "test.snr_db=10 validation.trials=2 test.trials=2"
)
# What an experiment needs besides, to fit the system or to keep its checkpoints small.
SMALLER = {
    "fig4": "array_sizes=[4]",
    "fig8": "schemes.omp.model.subcarriers=4",
    "combiner": "scheme.design.slots=4",
    "joint": "scheme.design.slots=4",
    "joint_file": "scheme.design.slots=4",
    "unfolded": "+scheme.model.layers=2 +scheme.model.width=4",
}
OTHER_LINES = {
    "evaluate-sample": "channel.file=sample snr_db=[0,10]",
    "evaluate-own_name": "+schemes.orthogonal={design:{solver:ls}} add=orthogonal",
    "train-own_part": "+scheme.parts.bs_receiver._target_=torchce.UplinkESPRIT",
}


def command_lines() -> dict[str, str]:
    """Each run's arguments, under a name that starts with its command's."""
    own = {
        f"{it.parents[1].name}-{it.stem}": f"experiment={it.stem} {SMALLER.get(it.stem, '')}"
        for it in sorted(config_folder().glob("*/experiment/*.yaml"))
    }
    lines = own | OTHER_LINES
    if not hasattr(torchce, "UplinkESPRIT"):
        del lines["train-own_part"]
    for name, line in lines.items():
        system = "" if name == "train-unfolded" else SYSTEM  # That one has a small system itself.
        lines[name] = f"{system} {TRAINING if name.startswith('train') else EVALUATION} {line}"
    return lines


def run(command: ModuleType, arguments: list[str]) -> None:
    with mock.patch.object(sys, "argv", ["torchce", *arguments]):
        command.main()


def interrupted(function: Callable, call: int) -> Callable:
    """The function, with Ctrl-C in place of that call."""
    calls = iter(range(1, call + 1))

    def counted(*arguments: Any) -> Any:
        if next(calls) == call:
            raise KeyboardInterrupt
        return function(*arguments)

    return counted


def store(name: str, arguments: list[str]) -> None:
    command = train if name.startswith("train") else evaluate
    Path("command.json").write_text(json.dumps(arguments))
    if command is evaluate and evaluate.COMMAND.compose(arguments).study != "sweep":
        return  # A figure of formulas has nothing to carry on.
    run(command, [*arguments, "out=whole"])
    if command is train:
        owner, function, call = torch.nn.utils, "get_total_norm", 2
    else:
        points = len(Path("whole/results.csv").read_text().splitlines()) - 1
        owner, function, call = sweep, "write_results", points
    stop = mock.patch.object(owner, function, interrupted(getattr(owner, function), call))
    with stop, suppress(SystemExit):
        run(command, [*arguments, "out=run"])


def main(file: str) -> None:
    kept = ("command.json", "whole/*.csv", "run/*.csv", "run/*.yaml", "run/*.ckpt")
    with tarfile.open(file, "x:xz") as archive:
        for name, line in command_lines().items():
            with tempfile.TemporaryDirectory() as folder:
                os.chdir(folder)
                store(name, shlex.split(line))
                for path in sorted(each for pattern in kept for each in Path().glob(pattern)):
                    entry = tarfile.TarInfo(f"{name}/{path}")  # It has no owner and no date.
                    entry.size = path.stat().st_size
                    with path.open("rb") as stream:
                        archive.addfile(entry, stream)


if __name__ == "__main__":
    main(*sys.argv[1:])
