"""A tiny run, and parts of a user's own that let a test watch it or break it."""

import math

import torch
from matplotlib.figure import Figure
from torch import nn

import torchce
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
WITH_UNUSUAL = ["~experiment", "+scheme.model._target_=tests.study.training.parts.Unusual"]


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


class Unusual(nn.Module):
    """A whole scheme with a dense estimate, no `system` or `overhead`, and state of every kind."""

    def __init__(self, system, channels=4):
        super().__init__()
        self.link = system
        self.block = nn.Parameter(torch.randn(6, system.bs.antennas, 2, dtype=torch.complex64))
        self.register_buffer("combiner", torch.randn(6, system.ud.antennas, 4) + 0j)
        self.frozen = nn.BatchNorm2d(2).requires_grad_(False)
        layers = nn.LazyConv2d(channels, 1), nn.BatchNorm2d(channels), nn.Dropout(0.1)
        self.network = nn.Sequential(*layers, nn.Conv2d(channels, 2, 1))

    def forward(self, channel, snr_db, generator=None):
        air = torchce.Air(channel, self.link, snr_db, generator)
        samples = air.downlink(self.block, self.combiner)
        self.matched = air.soundings[0].adjoint(samples)  # Kept, with its graph.
        planes = torch.view_as_real(self.matched.flatten(2)).movedim(-1, 1)
        real, imaginary = self.network(self.frozen(planes)).unbind(1)
        return torchce.Estimate.from_air(air, torch.complex(real, imaginary).view_as(self.matched))


def skip_figures(monkeypatch):
    """Drawing them takes longer than a tiny run does."""
    for name in ("beam_patterns", "nmse_against_snr", "card"):
        monkeypatch.setattr(board, name, lambda *_: Figure((0.1, 0.1)))
