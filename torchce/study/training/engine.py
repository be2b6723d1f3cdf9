"""Lightning's trainer, set up for one process or for DDP, and kept quiet."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from tqdm import tqdm

from torchce.study.command import choose_device
from torchce.study.training.config import TrainConfig
from torchce.study.training.learner import Learner
from torchce.study.training.monitor import Monitor


def build_trainer(config: TrainConfig, monitor: Monitor) -> Trainer:
    """A trainer that leaves validation, checkpoints, logs and progress to `monitor`."""
    device, shared = choose_device(config.device), config.processes * config.nodes > 1
    if device.type == "cuda" and config.processes > 1:
        if device.index is not None:
            raise ValueError(
                f"device={device} is one GPU; with processes={config.processes} use device=cuda, "
                "and choose the GPUs with CUDA_VISIBLE_DEVICES"
            )
        choose_device(f"cuda:{config.processes - 1}")
    with _quiet():
        return Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and device.index else config.processes,
            num_nodes=config.nodes,
            strategy="ddp" if shared else "auto",
            plugins=_environment() if shared else LightningEnvironment(),
            callbacks=monitor,
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )


def fit(trainer: Trainer, learner: Learner, steps: range) -> None:
    """Runs these steps. A signal ends the command with a line on how to carry on."""
    try:
        with _quiet():
            trainer.fit(learner, steps)
    except SystemExit:
        if trainer.is_global_zero:
            again = f"the same command with out={learner.config.out} resume=true carries on"
            tqdm.write(f"stopped; {again}", sys.stderr)
        # Lightning's own status after SIGTERM is 0, as if the run had finished.
        raise SystemExit(143 if trainer.received_sigterm else 130) from None


def _environment() -> ClusterEnvironment | None:
    """`None` lets Lightning recognise `torchrun`, or else start the other processes itself."""
    if SLURMEnvironment.detect():
        return SLURMEnvironment(auto_requeue=False)
    if HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN:
        raise ValueError(
            "in a sweep, each process that DDP starts would run the whole sweep again; "
            "use processes=1 there, or start the runs one at a time"
        )
    return None


@contextmanager
def _quiet() -> Iterator[None]:
    """Hides Lightning's tips, and its notes on features that the command does not use."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="lightning")
        warnings.filterwarnings("ignore", "Total length of")  # A finished run has no step left.
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
