"""The Lightning module: one optimiser step through the whole scheme."""

import math
import sys
from collections import defaultdict
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from tqdm import tqdm

from torchce.radio.combiners import HybridCombiner
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.pilots import Pilots
from torchce.radio.precoders import MultiBeamPrecoder
from torchce.receivers.threshold import Threshold
from torchce.study.runs.mistakes import ReportedElsewhere
from torchce.study.scoring.scorer import Scheme
from torchce.study.training.gradients import GradientWatch
from torchce.study.training.trials import Trials

_KINDS: dict[type, str] = {
    PhaseShifterNetwork: "phases",
    MultiBeamPrecoder: "phases",
    HybridCombiner: "baseband",
    Pilots: "pilots",
    Threshold: "threshold",
}


class Learner(LightningModule):
    """Its batches are the numbers of the steps, from which the links and the rates follow.

    So the weights, Adam's moments and one number are all that a run needs to resume exactly.

    Attributes:
        estimator: The scheme that learns.
        optimizer: Adam, with a group for each kind of parameter.
        first_step: The step to begin with, which is past 1 in a resumed run.
        last_loss: The latest step's, averaged over the processes.
        last_norm: The norm of its gradient before clipping.
    """

    def __init__(self, estimator: nn.Module, trials: Trials) -> None:
        super().__init__()
        self.estimator, self.trials, self.config = estimator.train(), trials, trials.config
        self.first_step = 1
        self.last_loss = self.last_norm = math.nan
        groups: dict[str, list[nn.Parameter]] = defaultdict(list)
        for name, parameter in estimator.named_parameters():
            if parameter.requires_grad:
                owner = estimator.get_submodule(name.rpartition(".")[0])
                groups[_KINDS.get(type(owner), "other")].append(parameter)
        if not any(getattr(self.config.rates, kind) for kind in groups):
            raise ValueError(
                "nothing would learn: name parts in scheme.design.learn, or give a part or "
                "a model with parameters, and leave their rates above 0"
            )
        self._learning = [parameter for group in groups.values() for parameter in group]
        self._frozen = [module for module in estimator.modules() if _is_frozen(module)]
        self.optimizer = torch.optim.Adam(
            [{"params": group, "kind": kind} for kind, group in groups.items()], betas=(0.8, 0.99)
        )

    @property
    def scheme(self) -> Scheme:
        """The estimator as it is now."""
        return Scheme(self.estimator, self.config.scheme.known_count)

    def train_dataloader(self) -> range:
        return range(self.first_step, self.config.steps + 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.optimizer

    def on_train_start(self) -> None:
        self._watch = GradientWatch(self.estimator, len(self.train_dataloader()))

    def training_step(self, step: int) -> Tensor:
        decay = (1 + math.cos(math.pi * (step - 1) / self.config.steps)) / 2
        for group in self.optimizer.param_groups:
            group["lr"] = getattr(self.config.rates, group["kind"]) * decay
        for module in self._frozen:
            module.eval()  # Or the statistics of its batch norms would still move.
        loss = self.trials.training_loss(self.scheme, step, self.global_rank, self.device)
        self._step, self._loss = step, loss.detach().clone()
        self._watch.before_backward(loss)
        # DDP waits for a gradient of every parameter, and a batch in which no path is found gives
        # some of them none.
        return loss + 0 * sum(parameter.sum().real for parameter in self._learning)

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        # Both numbers are the same on every process, so all of them stop together.
        self.last_loss = float(self.trainer.strategy.reduce(self._loss))
        if not math.isfinite(self.last_loss):
            self._stop(f"the loss is {self.last_loss}")
        gradients = {n: p.grad for n, p in self.estimator.named_parameters() if p.grad is not None}
        norm = nn.utils.get_total_norm(gradients.values())
        self.last_norm = float(norm)
        if not math.isfinite(self.last_norm):
            broken = [name for name, each in gradients.items() if not each.norm().isfinite()]
            self._stop(f"the gradient of {', '.join(broken) or 'the loss'} is not finite")
        if (warning := self._watch.after_backward()) and self.trainer.is_global_zero:
            tqdm.write(f"warning: {warning}", file=sys.stderr)
        nn.utils.clip_grads_with_norm_(self._learning, self.config.clip, norm)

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
