"""One training run, from its config to the test of its best checkpoint."""

import copy
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchce.estimators.checkpoint import load_estimator
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.export import export_design
from torchce.study.runs.folders import final, how_to_carry_on
from torchce.study.scoring.catalogue import built_in_label
from torchce.study.scoring.comparison import system_differences
from torchce.study.scoring.conditions import describe_conditions
from torchce.study.scoring.paper_tables import write_tables
from torchce.study.scoring.results import write_results
from torchce.study.scoring.scorer import Scheme
from torchce.study.scoring.tables import results_table
from torchce.study.settings.schema import SchemeConfig, build_system
from torchce.study.settings.schemes import build_scheme, examples_of, shipped_name
from torchce.study.settings.seeds import seed_for
from torchce.study.training.config import LEARNED, START, TrainConfig
from torchce.study.training.engine import build_trainer, fit
from torchce.study.training.learner import Learner
from torchce.study.training.monitor import Monitor
from torchce.study.training.processes import on_first
from torchce.study.training.report import headline_of, learned_scalars, result_rows
from torchce.study.training.stopping import stoppable
from torchce.study.training.trials import Trials


def run(config: TrainConfig) -> None:
    """Trains, validates, and tests `best.ckpt` beside the untrained start and the baselines."""
    trials = Trials(config, build_system(config.system))
    start = _scheme("scheme", config.scheme, trials)
    loop = start.estimator if isinstance(start.estimator, ClosedLoopEstimator) else None
    if start.known_count and loop is not None and "threshold" in loop.design.learn:
        raise ValueError(
            "the threshold cannot learn with scheme.known_count=true, which never uses it; "
            "leave it out of scheme.design.learn"
        )
    fixed = {START: start}
    for name, baseline in config.baselines.items():
        label = built_in_label(name, asdict(baseline))
        fixed[name] = replace(_scheme(f"baselines.{name}", baseline, trials), label=label)
    estimator = _copy(start.estimator)
    if shipped_name(config.scheme.model) or not (config.scheme.parts or config.scheme.model):
        estimator.requires_grad_()  # One from a checkpoint alone comes frozen.

    learner = Learner(estimator, trials)
    with ExitStack() as held:
        monitor = Monitor(learner, fixed, held)
        trainer = build_trainer(config, monitor)
        with stoppable(trainer, how_to_carry_on(config.out, config.overwrite, "resume=true")):
            fit(trainer, learner)
            _test(trainer, trials, fixed, monitor)


def _scheme(key: str, scheme: SchemeConfig, trials: Trials) -> Scheme:
    config, system = trials.config, trials.system
    seed, double = seed_for(config.seed, key), config.precision == "double"
    examples = partial(examples_of, trials.channels, config.num_paths, seed, scheme.fit_channel)
    try:
        estimator = build_scheme(scheme, system, examples, seed, double)
    except ValueError as error:
        advice = f"; '~{key}' leaves it out" if key.startswith("baselines.") else ""
        raise ValueError(f"{key}: {error}{advice}") from None
    if other := [f"system.{each}" for each in system_differences(estimator, system).values()]:
        raise ValueError(f"{key} was made for another system, which has {', '.join(other)}")
    # Single precision casts nothing, because Algorithm 1's phases cancel only in double.
    return Scheme(estimator.double() if double else estimator, scheme.known_count)


class _DetachedCopies(TorchFunctionMode):
    """PyTorch refuses to copy a tensor inside a graph, such as the weight of `weight_norm`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


def _copy(estimator: nn.Module) -> nn.Module:
    with _DetachedCopies():
        return copy.deepcopy(estimator)


def _test(trainer: Trainer, trials: Trials, fixed: dict[str, Scheme], monitor: Monitor) -> None:
    best = _copy(fixed[START].estimator)

    def export_best() -> dict:
        folder = monitor.folder
        load_estimator(folder.path / "best.ckpt", into=best)
        for name in ("design.npz", "design.mat"):
            export_design(best, folder.path / name, overwrite=True)
        size = f"{trials.config.test.trials:,} held-out trials at each SNR"
        print(f"\ntesting best.ckpt (step {folder.best_step}) on {size}", flush=True)
        return best.state_dict()

    best.load_state_dict(on_first(trainer, export_best))
    learned = Scheme(best.to(trainer.strategy.root_device), fixed[START].known_count)
    schemes = {LEARNED: learned, **fixed}
    scores = {name: trials.score(each, "test", trainer, name) for name, each in schemes.items()}
    if trainer.is_global_zero:
        rows, path = result_rows(schemes, scores, trials), monitor.folder.path
        write_results(path / "test.csv", rows)
        config, metrics = trials.config, trials.scorer.metrics
        write_tables(rows, path, metrics, "snr_db", config.intervals, describe_conditions([config]))
        headline = headline_of(config)
        scalars = {f"test/{tag}": it for tag, it in learned_scalars(scores, headline).items()}
        monitor.loggers.scalars(scalars, monitor.folder.step)
        monitor.loggers.finish()
        print(
            f"{results_table(rows, trials.scorer.metrics)}\n"
            f"gain_db is the learned scheme's lead in the {headline.name}\n"
            f"{final(path)} holds best.ckpt, last.ckpt, test.csv, table.md, table.tex, design.npz "
            "and design.mat"
        )
