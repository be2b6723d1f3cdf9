"""A tiny run, and parts of a user's own that let a test watch it or break it."""

import math

import torch
from matplotlib.figure import Figure
from torch import nn

from torchce.study.training import board

TINY = [
    "system.bs_array=[5,4]",
    "system.ud_array=[4,6]",
    "system.bs_sub_array=[4,4]",
    "system.ud_sub_array=[4,4]",
    "system.subcarriers=16",
    "system.max_paths=3",
    "num_paths=2",
    "snr_db=[0,10]",
    "test.snr_db=null",
    "steps=4",
    "batch_size=4",
    "validate_every=2",
    "validation.trials=6",
    "validation.batch_size=4",
    "test.trials=7",
    "test.batch_size=4",
    "device=cpu",
]
TINY_SYSTEM = [each for each in TINY if each.startswith("system.")]
WITH_SPY = [
    "experiment=combiner",
    "~baselines.sector_beams",
    "scheme.design.slots=4",
    "+scheme.parts.threshold._target_=tests.study.training.parts.Spy",
]


class Spy(nn.Module):
    """A threshold with dropout. `faults` maps the number of a training call to what goes wrong."""

    faults: dict
    seen: list

    def __init__(self):
        super().__init__()
        self.level = nn.Parameter(0.1 * torch.randn(4))

    def forward(self, snr_db):
        level = nn.functional.dropout(self.level, 0.3, self.training).sum()
        if torch.is_grad_enabled():
            Spy.seen.append((snr_db.clone(), self.level.detach().clone()))
            fault = Spy.faults.get(len(Spy.seen))
            if fault == "crash":
                raise OSError("the power failed")
            if fault == "no path":
                return torch.full_like(snr_db, 1e20)
            if fault == "gradient":
                level.register_hook(lambda gradient: gradient * math.nan)
            if fault == "backward":
                level.register_hook(lambda gradient: gradient.view(2, 3))
        return level.exp()

    @classmethod
    def reset(cls, faults=None):
        cls.faults, cls.seen = faults or {}, []


def skip_figures(monkeypatch):
    """Drawing them takes longer than a tiny run does."""
    for name in ("beam_patterns", "nmse_against_snr"):
        monkeypatch.setattr(board, name, lambda *_: Figure((0.1, 0.1)))
