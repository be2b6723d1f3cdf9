"""A run's folder: its checkpoints, and what it takes to carry on from them."""

import math
from dataclasses import asdict
from pathlib import Path

import torch
from omegaconf import OmegaConf

from torchce.estimators.checkpoint import (
    checkpoint_entries,
    load_estimator,
    read_checkpoint,
    save_estimator,
)
from torchce.saving import new_file
from torchce.study.folders import check_folder, claim_folder
from torchce.study.training.config import TrainConfig, settings
from torchce.study.training.learner import Learner

_OUTPUTS = (
    "last.ckpt",
    "best.ckpt",
    "design.npz",
    "design.mat",
    "test.csv",
    "config.yaml",
    "tensorboard",
)
# The keys that a resumed run may change.
_FREE = ("out", "resume", "overwrite", "device", "steps", "test", "baselines")


class Folder:
    """Making one only reads, so that every process may do it. The first alone writes.

    Attributes:
        path: The folder.
        step: The last step that was validated, or -1.
        best_step: The step of `best.ckpt`.
    """

    def __init__(self, config: TrainConfig, learner: Learner) -> None:
        self.path, self._config, self._learner = check_folder(config.out, "train"), config, learner
        self.step, self.best_step, self._best_loss = -1, -1, math.inf
        last = self.path / "last.ckpt"
        if last.exists() and config.resume:
            self._restore(last)
        elif last.exists() and not config.overwrite:
            raise FileExistsError(
                f"{self.path} already holds a run; carry it on with resume=true, replace it with "
                "overwrite=true, or choose another out="
            )
        elif not config.overwrite:
            claim_folder(self.path, "train", _OUTPUTS, overwrite=False)

    def begin(self) -> None:
        """Marks the folder as this run's, so that it resumes wherever it is stopped."""
        if self._config.overwrite:
            claim_folder(self.path, "train", _OUTPUTS, overwrite=True)
        self._save_last()
        with new_file(self.path / "config.yaml", overwrite=True) as stream:
            stream.write(OmegaConf.to_yaml(asdict(self._config)).encode())

    def record(self, step: int, loss: float, write: bool) -> None:
        """Takes note of a validation, and saves the checkpoints if this process is to `write`."""
        self.step = step
        if loss < self._best_loss:
            self.best_step, self._best_loss = step, loss
            # This comes first: a run that is stopped between the two files does the step again.
            if write:
                save_estimator(self._learner.estimator, self.path / "best.ckpt", overwrite=True)
        if write:
            self._save_last()

    def _save_last(self) -> None:
        training = {
            "step": self.step,
            "best_step": self.best_step,
            "best_loss": self._best_loss,
            "optimizer": self._learner.optimizer.state_dict(),
            "settings": settings(self._config),
        }
        entries = checkpoint_entries(self._learner.estimator) | {"training": training}
        with new_file(self.path / "last.ckpt", overwrite=True) as stream:
            torch.save(entries, stream)

    def _restore(self, last: Path) -> None:
        saved = read_checkpoint(last).get("training")
        if saved is None:
            raise ValueError(
                f"{last} holds a scheme but no run to resume; start from it with "
                "scheme.checkpoint= and another out="
            )
        before, now = saved["settings"], settings(self._config)
        changes = [
            f"{key}={before.get(key)}, not {now.get(key)}"
            for key in {**before, **now}
            if key.partition(".")[0] not in _FREE and before.get(key) != now.get(key)
        ]
        if changes:
            more = f"; and {len(changes) - 4} more" * (len(changes) > 4)
            raise ValueError(
                f"cannot resume {self.path} with other settings: it ran with "
                f"{'; '.join(changes[:4])}{more}. Repeat its command and add resume=true"
            )
        if saved["step"] > self._config.steps:
            raise ValueError(f"{last} is at step {saved['step']}, past steps={self._config.steps}")
        if saved["best_step"] >= 0:
            read_checkpoint(self.path / "best.ckpt")  # The test will need it.
        load_estimator(last, into=self._learner.estimator).train()
        self._learner.optimizer.load_state_dict(saved["optimizer"])
        self.step, self.best_step = saved["step"], saved["best_step"]
        self._best_loss = saved["best_loss"]
