"""What goes on between the steps: validation, checkpoints, TensorBoard and the progress bar."""

import statistics
import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from tqdm import tqdm

from torchce.study.scorer import Scheme
from torchce.study.training.board import Board
from torchce.study.training.config import LEARNED, START
from torchce.study.training.folder import Folder
from torchce.study.training.learner import Learner
from torchce.study.training.report import median_db
from torchce.study.training.trials import Scores


class Monitor(Callback):
    """Validates before the first step, every `validate_every` steps and after the last.

    Args:
        learner: What is trained.
        fixed: The untrained start and the baselines, whose scores are computed once.
        folder: Where the run writes.
    """

    def __init__(self, learner: Learner, fixed: dict[str, Scheme], folder: Folder) -> None:
        self._learner, self._fixed, self._folder = learner, fixed, folder
        self._config = learner.config
        self._fixed_scores: dict[str, Scores] = {}
        self._board: Board | None = None
        self._bar = tqdm(disable=True)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A scheme that cannot run shows here, before the folder is touched.
        for name, scheme in self._fixed.items():
            scheme.estimator.to(trainer.strategy.root_device)
            self._fixed_scores[name] = self._score(trainer, scheme, name)
        if trainer.is_global_zero:
            folder, config = self._folder, self._config
            folder.begin()
            self._board = Board(folder.path / "tensorboard", self._fixed, folder.step + 1)
            self._board.hyperparameters(config)
            done = max(folder.step, 0)
            self._bar = tqdm(None, "training", config.steps, False, initial=done, disable=None)
        if self._folder.step < 0:
            self._record(0, self._fixed_scores[START])

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: int, batch_idx: int
    ) -> None:
        learner, step = self._learner, batch
        if self._board is not None:
            self._board.training(step, learner.last_loss, learner.last_norm)
            self._bar.set_postfix_str(f"loss {learner.last_loss:.2f}", refresh=False)
            self._bar.update()
        if step % self._config.validate_every == 0 or step == self._config.steps:
            self._record(step, self._score(trainer, learner.scheme, LEARNED))

    def close(self) -> None:
        """Ends the progress bar and TensorBoard's files."""
        self._bar.close()
        if self._board is not None:
            self._board.close()

    def _score(self, trainer: Trainer, scheme: Scheme, name: str) -> Scores:
        return self._learner.trials.score(scheme, "validation", trainer, name)

    def _record(self, step: int, learned: Scores) -> None:
        scores, loss = {LEARNED: learned, **self._fixed_scores}, learned.metrics["loss"].mean()
        if self._board is not None:
            self._board.validation(step, scores, self._learner.trials.system)
        self._folder.record(step, float(loss), write=self._board is not None)
        if self._board is not None:
            medians = (f"{k} {statistics.mean(median_db(v)):.1f}" for k, v in scores.items())
            best = "  (best)" * (self._folder.best_step == step)
            place = f"{step:>{len(str(self._config.steps))}}/{self._config.steps}"
            tqdm.write(
                f"step {place}  loss {loss:.2f}  median NMSE, dB: {', '.join(medians)}{best}"
            )
            sys.stdout.flush()
