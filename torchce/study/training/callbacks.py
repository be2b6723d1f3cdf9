"""The user's own Lightning loggers and callbacks."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger

from torchce.study.runs.folders import final
from torchce.study.settings.keys import flatten
from torchce.study.settings.targets import build_target, without_nulls
from torchce.study.training.config import TrainConfig

# Callbacks also find the losses under the names that are usual in Lightning.
_ALIASES = {"train_loss": "loss/training", "val_loss": "loss/validation"}


class Loggers:
    """The loggers of `logger.*`. They get the learned scheme's scalars, under TensorBoard's tags.

    Attributes:
        all: Each of them.
    """

    def __init__(self, config: TrainConfig) -> None:
        folder = str(final(config.out).expanduser() / "logs")
        self.all = list(_built("logger", config.logger, Logger, save_dir=folder).values())
        self._config = config

    def hyperparameters(self) -> None:
        """Every key of the run but the loggers' own."""
        for logger in self.all:
            settings = flatten(asdict(self._config) | {"logger": {}})
            logger.log_hyperparams(settings)

    def scalars(self, scalars: dict[str, float], step: int) -> None:
        """The values of one step."""
        for logger in self.all:
            logger.log_metrics(dict(scalars), step=step)

    def save(self) -> None:
        """Writes what they hold, so that it is as far as the checkpoint."""
        for logger in self.all:
            logger.save()

    def finish(self) -> None:
        """Closes them again after the test, which follows Lightning's own end of the run."""
        self.save()
        for logger in self.all:
            logger.finalize("success")


class Callbacks:
    """The callbacks of `callbacks.*`.

    Lightning calls their hooks of training. The command validates and saves by itself, so it calls
    their hooks of validation and of checkpoints through this class.

    Attributes:
        all: Each of them by its key.
    """

    def __init__(self, config: TrainConfig) -> None:
        folder = str(final(config.out).expanduser() / "checkpoints")
        self.all = _built("callbacks", config.callbacks, Callback, dirpath=folder)

    def check_monitors(self, logged: Collection[str]) -> None:
        """Refuses a metric that nothing logs, unless a callback of another kind might log it."""
        watchers = [it for it in self.all.values() if type(it) in (EarlyStopping, ModelCheckpoint)]
        known = [*_ALIASES, *logged]
        for watcher in watchers if len(watchers) == len(self.all) else ():
            if (name := getattr(watcher, "monitor", None)) not in (None, *known):
                raise ValueError(
                    f"{type(watcher).__name__} monitors {name!r}, which is not logged; choose from "
                    f"{', '.join(known)}"
                )

    def publish(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        """Puts the scalars into `trainer.callback_metrics`."""
        if self.all:
            named = scalars | {
                alias: scalars[it] for alias, it in _ALIASES.items() if it in scalars
            }
            trainer.callback_metrics.update({k: torch.tensor(v) for k, v in named.items()})

    @contextmanager
    def validation(self, trainer: Trainer) -> Iterator[None]:
        """Calls the hooks around a validation. Weight averaging swaps its weights in there."""

        def call(*hooks: str) -> None:
            for hook in hooks:
                for callback in self.all.values():
                    getattr(callback, hook)(trainer, trainer.lightning_module)

        call("on_validation_start", "on_validation_epoch_start")
        yield
        call("on_validation_epoch_end", "on_validation_end")

    def ask_to_stop(self, trainer: Trainer) -> bool:
        """Whether one of them, in any process, has ended the training."""
        if self.all:
            stop = trainer.strategy.reduce_boolean_decision(trainer.should_stop, all=False)
            trainer.should_stop = stop
        return trainer.should_stop

    def state(self, trainer: Trainer) -> dict[str, Any]:
        """What they would keep in a checkpoint of Lightning's."""
        if not self.all:
            return {}
        module = trainer.lightning_module
        checkpoint = {
            "epoch": 0,
            "global_step": trainer.global_step,
            "state_dict": module.state_dict(),
            "callbacks": {key: callback.state_dict() for key, callback in self.all.items()},
        }
        for callback in self.all.values():
            callback.on_save_checkpoint(trainer, module, checkpoint)
        return checkpoint

    def restore(self, trainer: Trainer, checkpoint: dict[str, Any]) -> None:
        """Takes what `state` gave."""
        for key, callback in self.all.items() if checkpoint else ():
            callback.on_load_checkpoint(trainer, trainer.lightning_module, checkpoint)
            if state := checkpoint["callbacks"].get(key):
                callback.load_state_dict(state)


def _built(key: str, config: Any, kind: type, **offered: Any) -> dict[str, Any]:
    """The objects of a key that holds one `_target_`, several under names, or a list of them."""
    if isinstance(config, dict):
        config = without_nulls(config)
        is_one = "_target_" in config or not all(isinstance(it, dict) for it in config.values())
        entries = {key: config} if is_one else {f"{key}.{k}": v for k, v in config.items()}
    elif isinstance(config, list):
        entries = {f"{key}.{place}": each for place, each in enumerate(config)}
    else:
        entries = {} if config is None else {key: config}
    return {name: build_target(name, each, kind, **offered) for name, each in entries.items()}
