"""What goes on between the steps: validation, checkpoints, logs and the progress bar."""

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
from torchce.study.training.callbacks import Callbacks, Loggers
from torchce.study.training.config import LEARNED, START
from torchce.study.training.folder import Folder, open_folder
from torchce.study.training.learner import STEP_TAGS, Learner
from torchce.study.training.processes import on_first
from torchce.study.training.report import VALIDATION_LOSS, headline_of, learned_scalars
from torchce.study.training.trials import HeldOutScores


class Monitor(Callback):
    """Validates before the first step, every `validate_every` steps and after the last.

    All processes score. The first alone reads and writes, so the others need not see the folder.
    `open` and `publish_step` run before the user's callbacks, and this one's hooks after theirs.

    Args:
        learner: What is trained.
        fixed: The untrained start and the baselines, whose scores are computed once.
        held: Keeps the folder until the run ends.

    Attributes:
        folder: Where the run writes, in the first process.
        loggers: The user's.
        own_callbacks: The user's.
    """

    folder: Folder

    def __init__(self, learner: Learner, fixed: dict[str, Scheme], held: ExitStack) -> None:
        self._learner, self._fixed, self._held = learner, fixed, held
        self._config, self._headline = learner.config, headline_of(learner.config)
        self._fixed_scores: dict[str, HeldOutScores] = {}
        self.loggers, self.own_callbacks = Loggers(self._config), Callbacks(self._config)

    def open(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Claims the folder, and puts every process where the run there has stopped."""
        learner = self._learner
        weights, self._saved = on_first(trainer, self._open)
        self._validated, self._stopped = self._saved.get("step", -1), self._saved.get("stopped")
        if self._saved:
            learner.estimator.load_state_dict(weights)
            learner.load_training_state(self._saved)
        done = max(self._validated, 0)
        learner.first_step = (self._config.steps if self._stopped else done) + 1
        # Lightning's own counts, by which callbacks act and log, carry on too.
        loop = trainer.fit_loop.epoch_loop
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = done
        loop._batches_that_stepped = done + 1
        # Given to the trainer at once, they would start a log for a command that is refused.
        trainer.loggers = self.loggers.all

    def publish_step(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        """Lets the user's callbacks see the loss of the step that has just ended."""
        self.own_callbacks.publish(trainer, self._learner.scalars)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.own_callbacks.restore(trainer, self._saved.get("callbacks", {}))

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A scheme that cannot run shows here, before anything is written.
        for name, scheme in self._fixed.items():
            scheme.estimator.to(trainer.strategy.root_device)
            self._fixed_scores[name] = self._score(trainer, scheme, name)
        scores = {LEARNED: self._fixed_scores[START], **self._fixed_scores}
        self.own_callbacks.check_monitors([*STEP_TAGS, *learned_scalars(scores, self._headline)])
        on_first(trainer, lambda: self._begin(trainer))
        if self._validated < 0:
            on_first(trainer, lambda: self._record(0, scores))
            on_first(trainer, lambda: self._save(trainer, 0))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: int, batch_idx: int
    ) -> None:
        step, config = batch, self._config
        on_first(trainer, lambda: self._show(step))
        is_last = self.own_callbacks.ask_to_stop(trainer) or step == config.steps
        if is_last or step % config.validate_every == 0:
            self._validate(trainer, step)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        on_first(trainer, lambda: self._bar.close())
        if self._stopped and trainer.is_global_zero:
            print(f"a callback ended the training after step {self.folder.step}", flush=True)

    def _validate(self, trainer: Trainer, step: int) -> None:
        learner, callbacks = self._learner, self.own_callbacks
        _share_buffers(learner, trainer)
        with callbacks.validation(trainer):
            scores = {LEARNED: self._score(trainer, learner.scheme, LEARNED), **self._fixed_scores}
            on_first(trainer, lambda: self._record(step, scores))
            scalars = learned_scalars(scores, self._headline)
            callbacks.publish(trainer, scalars)
        learner.schedule.after_validation(scalars[VALIDATION_LOSS])
        self._stopped = callbacks.ask_to_stop(trainer)
        on_first(trainer, lambda: self._save(trainer, step))

    def _score(self, trainer: Trainer, scheme: Scheme, name: str) -> HeldOutScores:
        return self._learner.trials.score(scheme, "validation", trainer, name)

    def _open(self) -> tuple[dict, dict]:
        """Gives the weights, and the rest of what a stopped run has saved."""
        learner = self._learner
        self.folder = self._held.enter_context(open_folder(learner))
        sizes: Counter[str] = Counter()
        for name, parameter in learner.named_parameters():
            part = name.removeprefix("estimator.").partition(".")[0]
            sizes[part] += parameter.numel() * parameter.requires_grad
        parts = ", ".join(f"{name} ({size:,})" for name, size in sizes.items() if size)
        print(f"parameters: {parts}\nchannels: {learner.trials.channels}")
        print(f"watch: tensorboard --logdir {self.folder.path / 'tensorboard'}", flush=True)
        if self.folder.step >= 0:
            print(f"resuming after step {self.folder.step}", flush=True)
        return learner.estimator.state_dict(), self.folder.saved

    def _begin(self, trainer: Trainer) -> None:
        folder, config = self.folder, self._config
        folder.begin(self._state(trainer))
        self._board = Board(
            folder.path / "tensorboard", self._fixed, folder.step + 1, self._headline
        )
        self._board.hyperparameters(config)
        self.loggers.hyperparameters()
        done = max(folder.step, 0)
        bar = tqdm(desc="training", total=config.steps, initial=done, leave=False, disable=None)
        self._bar = self._held.enter_context(bar)

    def _show(self, step: int) -> None:
        scalars = self._learner.scalars
        self._board.training(step, scalars)
        self.loggers.scalars(scalars, step)
        self._bar.set_postfix_str(f"loss {_short(scalars['loss/training'])}", refresh=False)
        self._bar.update()

    def _record(self, step: int, scores: dict[str, HeldOutScores]) -> None:
        """Logs and prints a validation, and keeps the scheme if it is the best so far."""
        headline = self._headline
        scalars = learned_scalars(scores, headline)
        self._board.validation(step, scores, self._learner.trials.system)
        self.loggers.scalars(scalars, step)
        self.folder.keep_if_best(step, headline.rank(scores[LEARNED]))
        levels = (f"{k} {statistics.mean(headline.curve(v)):.1f}" for k, v in scores.items())
        best = "  (best)" if self.folder.best_step == step else ""
        place = f"{step:>{len(str(self._config.steps))}}/{self._config.steps}"
        loss = _short(scalars[VALIDATION_LOSS])
        tqdm.write(f"step {place}  loss {loss}  {headline.name}, dB: {', '.join(levels)}{best}")
        sys.stdout.flush()

    def _save(self, trainer: Trainer, step: int) -> None:
        self.loggers.save()
        self.folder.save_last(step, self._state(trainer))

    def _state(self, trainer: Trainer) -> dict[str, Any]:
        own = {"callbacks": self.own_callbacks.state(trainer), "stopped": bool(self._stopped)}
        return self._learner.training_state() | own


def _short(loss: float) -> str:
    """A loss in decibels needs two decimals, and a small mean square error more."""
    return f"{loss:.2f}" if abs(loss) >= 1 else f"{loss:.3g}"


def _share_buffers(module: torch.nn.Module, trainer: Trainer) -> None:
    """Has every process score what the first one saves, such as its batch norms' statistics."""
    if trainer.world_size == 1:
        return
    for buffer in module.buffers():
        shared = buffer.contiguous()
        torch.distributed.broadcast(shared, 0)
        buffer.copy_(shared)
