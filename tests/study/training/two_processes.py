"""Four DDP runs in one pair of processes, of which Lightning starts the second."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import torch
from matplotlib.figure import Figure

from tests.study.training.parts import TINY, WITH_SPY, WITH_UNUSUAL, Spy
from torchce.study.train import COMMAND, train
from torchce.study.training import board, run

folder, fit, weights = Path(sys.argv[1]), run.fit, []
board.beam_patterns = board.nmse_against_snr = board.card = lambda *_: Figure((1, 1))


def watched_fit(trainer, learner):
    # At the second step one process finds no path, so that none of its parameters has a gradient.
    if not learner.config.resume and os.environ.get("LOCAL_RANK") == "1":
        Spy.faults[2] = "no path"
    fit(trainer, learner)
    weights.append(learner.estimator.state_dict())


def start(name, *more, faults=None):
    Spy.reset(faults)
    train(COMMAND.compose([*WITH_SPY, *TINY, "processes=2", f"out={folder / name}", *more]))
    return Spy.seen


run.fit = watched_fit
seen = start("unbroken")
with suppress(OSError):
    start("broken", faults={4: "crash"})
torch.distributed.barrier()
start("broken", "resume=true")
saved = {"seen": seen, "weights": list(weights)}
unusual = [*TINY, *WITH_UNUSUAL, "steps=2", "processes=2", f"out={folder / 'own'}"]
try:
    train(COMMAND.compose(unusual))
    saved["own"] = weights[-1]
except ValueError as error:
    saved["refusal"] = str(error)
torch.save(saved, folder / f"rank{torch.distributed.get_rank()}.pt")
