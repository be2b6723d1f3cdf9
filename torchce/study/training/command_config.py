"""The keys of the training command that choose what its results show."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchce.checks import check_choice
from torchce.study.schema import SchemeConfig
from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.settings import listed
from torchce.study.training.config import TrainConfig


@dataclass
class TrainCommandConfig(TrainConfig):
    """Everything that `train.py` takes.

    Attributes:
        add: Built-in schemes that join the baselines, by their names in `evaluate.py`.
        intervals: Whether `table.md` and `table.tex` show the confidence intervals.
    """

    add: Any = None
    intervals: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        known = built_in_schemes(self.channel.sector_deg)
        estimators = [name for name, each in known.items() if each.score == "estimate"]
        for name in listed("add", self.add, required=False):
            check_choice("each entry of add", name, estimators)
            self.baselines.setdefault(name, SchemeConfig(known_count=self.scheme.known_count))
        for name, baseline in self.baselines.items():
            # A baseline that has nothing but a built-in scheme's name is that scheme.
            if name in estimators and baseline == SchemeConfig(known_count=baseline.known_count):
                it = known[name]
                told = it.known_count or baseline.known_count
                self.baselines[name] = SchemeConfig(it.design, it.parts, it.model, known_count=told)


def open_baselines(arguments: Sequence[str]) -> list[str]:
    """Lets `+baselines.NAME.KEY=VALUE` add a baseline, for which Hydra needs its entry first."""
    opened = []
    for each in arguments:
        if found := re.match(r"\+baselines\.([\w-]+)[.=]", each):
            opened += [f"+baselines={{{found[1]}:{{}}}}", f"+{each}"]
        else:
            opened.append(each)
    return opened
