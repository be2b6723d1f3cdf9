"""The config keys of the training command."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from omegaconf import DictConfig

from torchce.checks import check_choice, check_integer, check_positive
from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.scoring.scores import BEAM_METRICS
from torchce.study.settings.keys import listed
from torchce.study.settings.origin import (
    Origin,
    experiment_of,
    experiment_settings,
    leaf_keys,
    named_keys,
    touches,
)
from torchce.study.settings.schema import CommandConfig, DesignConfig, SchemeConfig

LEARNED, START = "learned", "start"
# The experiment of a command that names none.
DEMO = "threshold"
# The keys, or groups of them, that a run may change as it resumes.
FREE = ("steps", "test", "baselines", "add", "intervals", "metrics", "qam_order", "logger")
LOSSES = (
    *("log_nmse", "mse", "both_rounds", "spectral_efficiency", "beamforming_gain"),
    *("residual", "prior"),
)
# The keys that may name a class, each with its arguments.
CLASSES = ("optimizer", "scheduler", "logger", "callbacks", "loss")


@dataclass
class Rates:
    """The learning rate for each kind of parameter. A rate of 0 holds that kind still.

    Attributes:
        phases: Of phase shifters, in radians.
        baseband: Of the combiners' baseband matrices.
        pilots: Of the pilots.
        threshold: Of the threshold's logarithm.
        other: Of any other parameter, such as those of a network or of a loss.
    """

    phases: float = 0.15
    baseband: float = 0.003
    pilots: float = 0.03
    threshold: float = 0.05
    other: float = 0.01


@dataclass
class HeldOut:
    """Channels that training never sees.

    Attributes:
        trials: Channels at each SNR. The links of a file repeat, with fresh noise.
        snr_db: A number or a list; the run's own `snr_db` by default.
        batch_size: Channels that go through a scheme at once.
    """

    trials: int = 100
    snr_db: Any = None
    batch_size: int = 50


@dataclass
class TrainConfig(CommandConfig):
    """Everything that `train.py` takes.

    Attributes:
        scheme: The scheme that learns.
        baselines: Fixed schemes to compare it with, by name.
        num_paths: The paths of each random link, or a range `[low, high]`.
        snr_db: A number or a list. Each training link draws its own between the extremes.
        loss: One of `LOSSES`, or the `_target_` of a class or function with its arguments.
        metrics: What validation and test score beside the NMSE and the loss's own metric.
        streams: Data streams, for spectral efficiency.
        steps: Optimiser steps. With 0, a scheme that is fitted as it is built is saved and tested.
        batch_size: Links in each step, on each process.
        rates: The learning rates at the first step.
        optimizer: A `_target_` and its arguments; Adam by default. Its `lr` sets the `rates`.
        scheduler: A `_target_` and its arguments. By default the rates fall to 0 along a cosine.
        logger: A Lightning logger beside TensorBoard, or several under names.
        callbacks: Lightning callbacks, under names or as a list.
        clip: A gradient is scaled down to at most this norm, which may be `inf`.
        validate_every: Steps between validations, each of which writes `last.ckpt`.
        validation: The channels that pick `best.ckpt`.
        test: The channels that score it at the end.
        processes: DDP processes on each node, one for each GPU.
        nodes: Machines that share the run.
        resume: Whether to carry on from `last.ckpt`, if `out` has one.
        add: Built-in schemes that join the baselines, by their names in `evaluate.py`.
        intervals: Whether `table.md` and `table.tex` show the confidence intervals.
    """

    scheme: SchemeConfig = field(default_factory=SchemeConfig)
    baselines: dict[str, SchemeConfig] = field(default_factory=dict)
    num_paths: Any = 3
    snr_db: Any = field(default_factory=lambda: [-10, 0, 10])
    loss: Any = "log_nmse"
    metrics: Any = None
    streams: int = 2
    steps: int = 300
    batch_size: int = 16
    rates: Rates = field(default_factory=Rates)
    optimizer: Any = field(default_factory=lambda: {"_target_": None, "lr": None})
    scheduler: Any = field(default_factory=lambda: {"_target_": None})
    logger: Any = field(default_factory=lambda: {"_target_": None})
    callbacks: Any = None
    clip: float = 10.0
    validate_every: int = 50
    validation: HeldOut = field(default_factory=HeldOut)
    test: HeldOut = field(default_factory=lambda: HeldOut(trials=1000))
    processes: int = 1
    nodes: int = 1
    resume: bool = False
    add: Any = None
    intervals: bool = False
    origin = Origin()  # No key: the command sets it.

    def __post_init__(self) -> None:
        check_integer("steps", self.steps, 0)
        for name in ("batch_size", "validate_every", "processes", "nodes", "streams"):
            check_integer(name, getattr(self, name))
        if not isinstance(self.loss, dict):
            check_choice("loss", self.loss, LOSSES)
        for metric in listed("metrics", self.metrics, required=False):
            check_choice("each entry of metrics", metric, ("nmse", *BEAM_METRICS))
        for name in ("optimizer", "scheduler"):
            if not isinstance(given := getattr(self, name), dict):
                raise ValueError(f"{name} takes a class, as {name}._target_=CLASS, got {given!r}")
        if self.clip != math.inf:
            check_positive("clip", self.clip)
        for kind, rate in vars(self.rates).items():
            if not 0 <= rate < math.inf:
                raise ValueError(f"rates.{kind} must be a finite number of at least 0, got {rate}")
        self.snr_db = _points("snr_db", self.snr_db)
        for name, held in (("validation", self.validation), ("test", self.test)):
            check_integer(f"{name}.trials", held.trials)
            check_integer(f"{name}.batch_size", held.batch_size)
            chosen = self.snr_db if held.snr_db is None else held.snr_db
            held.snr_db = _points(f"{name}.snr_db", chosen)
        for name in self.baselines:
            # Each name becomes a folder of TensorBoard's.
            if name.lower() in (LEARNED, START) or not re.fullmatch(r"\w[\w-]*", name):
                raise ValueError(
                    f"a baseline's name must be letters, digits, _ and -, and neither {LEARNED} "
                    f"nor {START}, got {name!r}"
                )
        if self.resume and self.overwrite:
            raise ValueError("resume=true keeps a run and overwrite=true replaces it; choose one")
        self._add_built_in_baselines()

    def _add_built_in_baselines(self) -> None:
        known = built_in_schemes(self.channel.sector_deg)
        estimators = [name for name, each in known.items() if each.score == "estimate"]
        default = SchemeConfig(known_count=self.scheme.known_count)
        if self.system.subcarriers == 1 and self.baselines.get("paper") == default:
            del self.baselines["paper"]  # The paper's design needs delays.
        for name in listed("add", self.add, required=False):
            check_choice("each entry of add", name, estimators)
            self.baselines.setdefault(name, SchemeConfig(known_count=self.scheme.known_count))
        for name, baseline in self.baselines.items():
            # A baseline that has nothing but a built-in scheme's name is that scheme.
            bare = SchemeConfig(known_count=baseline.known_count, fit_channel=baseline.fit_channel)
            if name in estimators and baseline == bare:
                built_in = known[name]
                known_count = built_in.known_count or baseline.known_count
                self.baselines[name] = SchemeConfig(
                    built_in.design,
                    built_in.parts,
                    built_in.model,
                    known_count=known_count,
                    fit_channel=baseline.fit_channel,
                )


def declare_new_baselines(arguments: Sequence[str]) -> list[str]:
    """Lets `+baselines.NAME.KEY=VALUE` add a baseline, for which Hydra needs its entry first."""
    rewritten = []
    for each in arguments:
        if found := re.match(r"\+baselines\.([\w-]+)[.=]", each):
            rewritten += [f"+baselines={{{found[1]}:{{}}}}", f"+{each}"]
        else:
            rewritten.append(each)
    return rewritten


def declare_class_arguments(arguments: Sequence[str]) -> list[str]:
    """Lets the arguments of a class be given with or without Hydra's `+`.

    `loss=my_module.MyLoss` is short for `loss._target_=my_module.MyLoss`, and so for the others.
    """
    keys, rewritten = "|".join(CLASSES), []
    for each in arguments:
        each = re.sub(rf"^\+*({keys})=(?=[A-Za-z_]\w*\.[\w.,]+$)", r"\1._target_=", each)
        rewritten.append(re.sub(rf"^\+*(?=({keys})\.)", "++", each))
    return rewritten


def with_one_rate(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    """Gives `optimizer.lr` to each kind of parameter, unless its rate is 0 or given beside it."""
    if not isinstance(config.get("optimizer"), DictConfig):
        return config
    if (rate := config.optimizer.get("lr")) is not None:
        rate, named = check_positive("optimizer.lr", rate), named_keys(arguments)
        if "optimizer.lr" not in named:
            named += leaf_keys(experiment_settings(experiment_of(arguments, DEMO)))
        for kind in vars(Rates()):
            if config.rates[kind] and f"rates.{kind}" not in named:
                config.rates[kind] = rate
    return config


def without_demo_start(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    """Starts from the paper's design if the arguments say what learns, but name no experiment.

    The demo's threshold is far too high on purpose, and whatever learned would seem to gain by it.
    """
    named = named_keys(arguments)
    says_what_learns = touches(named, "scheme.parts") or touches(named, "scheme.design.learn")
    if says_what_learns and "experiment" not in named:
        for key, default in vars(DesignConfig()).items():
            if not touches(named, f"scheme.design.{key}"):
                config.scheme.design[key] = default
    return config


def _points(name: str, value: Any) -> list[float]:
    points = value if isinstance(value, list) else [value]
    numbers = all(isinstance(each, Real) and not isinstance(each, bool) for each in points)
    if not points or not numbers or not all(math.isfinite(each) for each in points):
        raise ValueError(f"{name} must be a finite number or a list of them, got {value!r}")
    return sorted({float(each) for each in points})
