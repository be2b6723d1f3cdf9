"""The Lightning module: one optimiser step through the whole scheme."""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from tqdm import tqdm

from torchce.study.runs.mistakes import ReportedElsewhere
from torchce.study.scoring.scorer import Scheme
from torchce.study.training.gradients import GradientWatch
from torchce.study.training.optimiser import Schedule, build_optimizer
from torchce.study.training.trials import Trials

# What is logged at each step: its loss, its gradient's norm before clipping, its largest rate.
STEP_TAGS = ("loss/training", "optimiser/gradient_norm", "optimiser/learning_rate")


class Learner(LightningModule):
    """Its batches are the numbers of the steps, from which the links and the noise follow.

    So a run resumes exactly from the weights, `training_state()` and the number of its step.

    Attributes:
        estimator: The scheme that learns.
        loss: What it minimises, which may have parameters too.
        optimizer: Of both.
        schedule: Of the optimiser's learning rates.
        first_step: The step to begin with, which is past 1 in a resumed run.
        scalars: The latest step's values of `STEP_TAGS`. The loss is the mean over the processes.
    """

    def __init__(self, estimator: nn.Module, trials: Trials) -> None:
        super().__init__()
        self.estimator, self.loss = estimator.train(), trials.loss
        self.trials, self.config = trials, trials.config
        if self.config.loss == "prior" and not hasattr(estimator, "prior_loss"):
            raise ValueError(
                "loss=prior needs a scheme with a method prior_loss(channel, generator), which "
                f"{type(estimator).__name__} does not have"
            )
        self.optimizer = build_optimizer(self, self.config)
        self.schedule = Schedule(self.optimizer, self.config)
        self.first_step = 1
        self.scalars: dict[str, float] = {}
        self._learning = [it for group in self.optimizer.param_groups for it in group["params"]]
        self._frozen = [module for module in self.modules() if _is_frozen(module)]
        self._progress_setters = list(_progress_setters(self))

    @property
    def scheme(self) -> Scheme:
        """The estimator as it is now."""
        return Scheme(self.estimator, self.config.scheme.known_count)

    def training_state(self) -> dict[str, Any]:
        """All that changes in training, beside the scheme's weights."""
        return {
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.schedule.state_dict(),
            "loss": self.loss.state_dict(),
        }

    def load_training_state(self, state: dict[str, Any]) -> None:
        """Restores it. The first releases stored the optimiser alone."""
        if state["step"] <= 0:
            return  # Nothing has changed yet, and a run of `steps=0` had no optimiser to save.
        self.optimizer.load_state_dict(state["optimizer"])
        self.schedule.load_state_dict(state.get("scheduler", {}))
        self.loss.load_state_dict(state.get("loss", {}))

    def train_dataloader(self) -> range:
        return range(self.first_step, self.config.steps + 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def on_train_start(self) -> None:
        self._watch = GradientWatch(self.estimator, len(self.train_dataloader()))

    def on_train_batch_start(self, step: int, batch_idx: int) -> None:
        self.schedule.before_step(step)
        for set_progress in self._progress_setters:
            set_progress((step - 1) / self.config.steps)
        for module in self._frozen:
            module.eval()  # Or the statistics of its batch norms would still move.
        self._step, self.scalars = step, {}

    def training_step(self, step: int) -> Tensor:
        """An optimiser such as L-BFGS calls this several times a step, on the same links."""
        loss = self.trials.training_loss(self.scheme, step, self.global_rank, self.device)
        if not self.scalars:
            self._watch.before_backward(loss)
        shared = self.trainer.world_size > 1
        if shared:
            # With one value of the loss, all processes stop together and search the same line.
            loss = self.trainer.strategy.reduce(loss.detach().clone()) + (loss - loss.detach())
        self._loss = loss.item()
        if not math.isfinite(self._loss):
            self._stop(f"the loss is {self._loss}")
        if shared or not loss.requires_grad:
            # DDP waits for a gradient of every parameter, and a batch in which no path is found
            # gives some of them none.
            return loss + 0 * sum(parameter.sum().real for parameter in self._learning)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        for parameter in self._learning:
            if parameter.grad is None:  # As under DDP, it still moves by its momentum.
                parameter.grad = torch.zeros_like(parameter)
        norm = nn.utils.get_total_norm([parameter.grad for parameter in self._learning])
        if not math.isfinite(size := float(norm)):
            self._stop(f"the gradient of {self._not_finite() or 'the loss'} is not finite")
        if not self.scalars:
            rate = max(float(group["lr"]) for group in optimizer.param_groups)
            self.scalars = dict(zip(STEP_TAGS, (self._loss, size, rate), strict=True))
            if (warning := self._watch.after_backward()) and self.trainer.is_global_zero:
                tqdm.write(f"warning: {warning}", file=sys.stderr)
        if size + 1e-6 > self.config.clip:
            nn.utils.clip_grads_with_norm_(self._learning, self.config.clip, norm)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        if not self.scalars:
            raise ValueError(
                f"optimizer: {type(self.optimizer).__name__}.step(closure) must call closure(), "
                "which computes the loss and its gradient"
            )
        self.schedule.after_step()

    def _not_finite(self) -> str:
        """The parameters whose gradient is not finite."""
        named = [*self.estimator.named_parameters(), *self.loss.named_parameters("loss")]
        gradients = {name: it.grad for name, it in named if it.grad is not None}
        return ", ".join(name for name, each in gradients.items() if not each.norm().isfinite())

    def _stop(self, cause: str) -> None:
        if not self.trainer.is_global_zero:
            raise ReportedElsewhere
        raise ValueError(
            f"{cause} at step {self._step}, so training stopped; its checkpoints are from "
            "before that step"
        )


def _is_frozen(module: nn.Module) -> bool:
    """Whether it has parameters, and none of them learns."""
    learns = [parameter.requires_grad for parameter in module.parameters()]
    return bool(learns) and not any(learns)


def _progress_setters(module: nn.Module) -> Iterator[Callable[[float], None]]:
    """The `set_progress` of the outermost modules that have one. Each tells its own parts."""
    if callable(setter := getattr(module, "set_progress", None)):
        yield setter
    else:
        for child in module.children():
            yield from _progress_setters(child)
