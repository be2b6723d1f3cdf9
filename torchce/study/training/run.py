"""One training run, from its config to the test of its best checkpoint."""

import copy
from collections import Counter
from contextlib import closing

import torch
from lightning.pytorch import Trainer

from torchce.estimators.checkpoint import load_estimator
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.export import export_design
from torchce.study.evaluation.results import write_results
from torchce.study.evaluation.tables import results_table
from torchce.study.schema import SchemeConfig, build_system
from torchce.study.schemes import build_scheme
from torchce.study.scorer import Scheme
from torchce.study.seeds import seed_for
from torchce.study.training.config import LEARNED, START, TrainConfig
from torchce.study.training.engine import build_trainer, fit
from torchce.study.training.folder import Folder
from torchce.study.training.learner import Learner
from torchce.study.training.monitor import Monitor
from torchce.study.training.report import result_rows
from torchce.study.training.trials import Trials
from torchce.system import System


def run(config: TrainConfig) -> None:
    """Trains, validates, and tests `best.ckpt` beside the untrained start and the baselines."""
    system = build_system(config.system)
    start = _scheme("scheme", config.scheme, config, system)
    loop = start.estimator if isinstance(start.estimator, ClosedLoopEstimator) else None
    if start.known_count and loop is not None and "threshold" in loop.design.learn:
        raise ValueError(
            "the threshold cannot learn with scheme.known_count=true, which never uses it; "
            "leave it out of scheme.design.learn"
        )
    fixed = {START: start}
    for name, baseline in config.baselines.items():
        fixed[name] = _scheme(f"baselines.{name}", baseline, config, system)
    estimator = copy.deepcopy(start.estimator)
    if not (config.scheme.parts or config.scheme.model):
        estimator.requires_grad_()  # One from a checkpoint alone comes frozen.

    learner = Learner(estimator, Trials(config, system))
    folder = Folder(config, learner)
    with closing(Monitor(learner, fixed, folder)) as monitor:
        trainer = build_trainer(config, monitor)
        if trainer.is_global_zero:
            _announce(learner, folder)
        fit(trainer, learner, range(max(folder.step, 0) + 1, config.steps + 1))
    _test(trainer, learner, fixed, folder)


def _scheme(key: str, scheme: SchemeConfig, config: TrainConfig, system: System) -> Scheme:
    # Parts of the user's own must start alike in every process and in a resumed run.
    torch.manual_seed(seed_for(config.seed, key))
    try:
        estimator = build_scheme(scheme, system)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    theirs = vars(getattr(estimator, "system", system))
    if other := [f"system.{k}={v}" for k, v in theirs.items() if v != getattr(system, k)]:
        raise ValueError(f"{key} was made for another system, which has {', '.join(other)}")
    # Single precision casts nothing, because Algorithm 1's phases cancel only in double.
    precise = estimator.double() if config.precision == "double" else estimator
    return Scheme(precise, scheme.known_count)


def _announce(learner: Learner, folder: Folder) -> None:
    sizes: Counter[str] = Counter()
    for name, parameter in learner.estimator.named_parameters():
        sizes[name.partition(".")[0]] += parameter.numel() * parameter.requires_grad
    parts = ", ".join(f"{name} ({size:,})" for name, size in sizes.items() if size)
    print(f"parameters: {parts}\nchannels: {learner.trials.channels}")
    print(f"watch: tensorboard --logdir {folder.path / 'tensorboard'}", flush=True)
    if folder.step >= 0:
        print(f"resuming after step {folder.step}", flush=True)


def _test(trainer: Trainer, learner: Learner, fixed: dict[str, Scheme], folder: Folder) -> None:
    strategy, trials = trainer.strategy, learner.trials
    best = copy.deepcopy(learner.estimator)
    if trainer.is_global_zero:
        load_estimator(folder.path / "best.ckpt", into=best)
        for name in ("design.npz", "design.mat"):
            export_design(best, folder.path / name, overwrite=True)
        size = f"{learner.config.test.trials:,} held-out trials at each SNR"
        print(f"\ntesting best.ckpt (step {folder.best_step}) on {size}", flush=True)
    # Other nodes need not see the folder.
    best.load_state_dict(strategy.broadcast(best.state_dict()))
    learned = Scheme(best.to(strategy.root_device), learner.scheme.known_count)
    schemes = {LEARNED: learned, **fixed}
    scores = {name: trials.score(each, "test", trainer, name) for name, each in schemes.items()}
    if trainer.is_global_zero:
        rows = result_rows(schemes, scores, trials)
        write_results(folder.path / "test.csv", rows)
        print(
            f"{results_table(rows, trials.scorer.metrics)}\n"
            "gain_db is the learned scheme's lead in the median\n"
            f"{folder.path} holds best.ckpt, last.ckpt, test.csv, design.npz and design.mat"
        )
