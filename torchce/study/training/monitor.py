"""What goes on between the steps: validation, checkpoints, TensorBoard and the progress bar."""

import statistics
import sys
from collections import Counter
from contextlib import ExitStack
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from torchce.study.scoring.scorer import Scheme
from torchce.study.training.board import Board
from torchce.study.training.config import LEARNED, START
from torchce.study.training.folder import Folder, open_folder
from torchce.study.training.learner import Learner
from torchce.study.training.processes import on_first
from torchce.study.training.report import median_db
from torchce.study.training.trials import HeldOutScores


class Monitor(Callback):
    """Validates before the first step, every `validate_every` steps and after the last.

    All processes score. The first alone reads and writes, so the others need not see the folder.

    Args:
        learner: What is trained.
        fixed: The untrained start and the baselines, whose scores are computed once.
        held: Keeps the folder until the run ends.

    Attributes:
        folder: Where the run writes, in the first process.
    """

    folder: Folder

    def __init__(self, learner: Learner, fixed: dict[str, Scheme], held: ExitStack) -> None:
        self._learner, self._fixed, self._held = learner, fixed, held
        self._config = learner.config
        self._fixed_scores: dict[str, HeldOutScores] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        learner = self._learner
        self._validated, weights, moments = on_first(trainer, self._open)
        learner.first_step = max(self._validated, 0) + 1
        if not trainer.is_global_zero:
            learner.estimator.load_state_dict(weights)
            learner.optimizer.load_state_dict(moments)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A scheme that cannot run shows here, before anything is written.
        for name, scheme in self._fixed.items():
            scheme.estimator.to(trainer.strategy.root_device)
            self._fixed_scores[name] = self._score(trainer, scheme, name)
        on_first(trainer, self._begin)
        if self._validated < 0:
            on_first(trainer, lambda: self._record(0, self._fixed_scores[START]))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: int, batch_idx: int
    ) -> None:
        step = batch
        on_first(trainer, lambda: self._show(step))
        if step % self._config.validate_every == 0 or step == self._config.steps:
            _share_buffers(self._learner.estimator, trainer)
            scores = self._score(trainer, self._learner.scheme, LEARNED)
            on_first(trainer, lambda: self._record(step, scores))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        on_first(trainer, lambda: self._bar.close())

    def _score(self, trainer: Trainer, scheme: Scheme, name: str) -> HeldOutScores:
        return self._learner.trials.score(scheme, "validation", trainer, name)

    def _open(self) -> tuple[int, dict, dict]:
        """Gives the last step that was validated, with the weights and Adam's state there."""
        learner = self._learner
        self.folder = self._held.enter_context(open_folder(learner))
        sizes: Counter[str] = Counter()
        for name, parameter in learner.estimator.named_parameters():
            sizes[name.partition(".")[0]] += parameter.numel() * parameter.requires_grad
        parts = ", ".join(f"{name} ({size:,})" for name, size in sizes.items() if size)
        print(f"parameters: {parts}\nchannels: {learner.trials.channels}")
        print(f"watch: tensorboard --logdir {self.folder.path / 'tensorboard'}", flush=True)
        if self.folder.step >= 0:
            print(f"resuming after step {self.folder.step}", flush=True)
        return self.folder.step, learner.estimator.state_dict(), learner.optimizer.state_dict()

    def _begin(self) -> None:
        folder, config = self.folder, self._config
        folder.begin()
        self._board = Board(folder.path / "tensorboard", self._fixed, folder.step + 1)
        self._board.hyperparameters(config)
        done = max(folder.step, 0)
        bar = tqdm(desc="training", total=config.steps, initial=done, leave=False, disable=None)
        self._bar = self._held.enter_context(bar)

    def _show(self, step: int) -> None:
        learner = self._learner
        self._board.training(step, learner.last_loss, learner.last_norm)
        self._bar.set_postfix_str(f"loss {learner.last_loss:.2f}", refresh=False)
        self._bar.update()

    def _record(self, step: int, learned: HeldOutScores) -> None:
        scores, loss = {LEARNED: learned, **self._fixed_scores}, learned.metrics["loss"].mean()
        self._board.validation(step, scores, self._learner.trials.system)
        self.folder.record(step, float(loss))
        medians = (f"{k} {statistics.mean(median_db(v)):.1f}" for k, v in scores.items())
        best = "  (best)" if self.folder.best_step == step else ""
        place = f"{step:>{len(str(self._config.steps))}}/{self._config.steps}"
        tqdm.write(f"step {place}  loss {loss:.2f}  median NMSE, dB: {', '.join(medians)}{best}")
        sys.stdout.flush()


def _share_buffers(estimator: torch.nn.Module, trainer: Trainer) -> None:
    """Has every process score what the first one saves, such as its batch norms' statistics."""
    if trainer.world_size == 1:
        return
    for buffer in estimator.buffers():
        shared = buffer.contiguous()
        torch.distributed.broadcast(shared, 0)
        buffer.copy_(shared)
