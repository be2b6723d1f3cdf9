"""Lightning's trainer, set up for one process or for DDP, and kept quiet."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, LambdaCallback, ModelSummary, ProgressBar
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from torchce.study.command import choose_device
from torchce.study.training.config import TrainConfig
from torchce.study.training.learner import Learner
from torchce.study.training.monitor import Monitor
from torchce.study.training.processes import check_gpus, choose_environment
from torchce.study.training.stopping import KeepStoppable


def build_trainer(config: TrainConfig, monitor: Monitor) -> Trainer:
    """A trainer that leaves validation, checkpoints, logs and progress to `monitor`."""
    device, shared = choose_device(config.device), config.processes * config.nodes > 1
    if device.type == "cuda" and config.processes > 1:
        if device.index is not None:
            raise ValueError(
                f"device={device} is one GPU; with processes={config.processes} use device=cuda, "
                "and choose the GPUs with CUDA_VISIBLE_DEVICES"
            )
        check_gpus(config.processes)
    first = LambdaCallback(setup=monitor.open, on_train_batch_end=monitor.publish_step)
    own = list(monitor.own_callbacks.all.values())
    with _quiet():
        return Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and device.index else config.processes,
            num_nodes=config.nodes,
            strategy="ddp" if shared else "auto",
            plugins=choose_environment(config.processes, config.nodes),
            callbacks=[KeepStoppable(), first, *own, monitor],
            max_epochs=1,
            # These two tell callbacks to act after each validation, and not once an epoch.
            val_check_interval=config.validate_every,
            check_val_every_n_epoch=None,
            logger=False,
            log_every_n_steps=1,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in own),
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in own),
            enable_model_summary=any(isinstance(each, ModelSummary) for each in own),
            # Under Slurm, Lightning would resume from any `hpc_ckpt_*.ckpt` in this folder.
            default_root_dir=os.devnull,
        )


def fit(trainer: Trainer, learner: Learner) -> None:
    """Runs the steps that are left."""
    try:
        with _quiet():
            trainer.fit(learner)
    except SystemExit as stop:
        # Lightning turns Ctrl-C into an exit with the status of an error.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except MisconfigurationException as error:
        raise ValueError(str(error)) from error  # A callback of the user's lacks what it needs.
    except RuntimeError as error:
        # This is all that an older Gloo says when it is asked to broadcast complex numbers.
        if trainer.world_size > 1 and str(error) == "Invalid scalar type":
            raise ValueError(
                "this PyTorch cannot share a complex parameter or buffer between processes; hold "
                "it as a real pair, upgrade PyTorch, or set processes=1"
            ) from error
        raise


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
