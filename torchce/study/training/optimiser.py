"""The optimiser and the schedule of its learning rates."""

import inspect
import math
from collections import defaultdict
from typing import Any

from torch import nn
from torch.optim import SGD, Optimizer

from torchce.radio.combiners import HybridCombiner
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.pilots import Pilots
from torchce.radio.precoders import MultiBeamPrecoder
from torchce.receivers.threshold import Threshold
from torchce.study.settings.targets import build_target, load_target, without_nulls
from torchce.study.training.config import TrainConfig

_ADAM = {"_target_": "torch.optim.Adam", "betas": [0.8, 0.99]}
_KINDS: dict[type, str] = {
    PhaseShifterNetwork: "phases",
    MultiBeamPrecoder: "phases",
    HybridCombiner: "baseband",
    Pilots: "pilots",
    Threshold: "threshold",
}


def build_optimizer(module: nn.Module, config: TrainConfig) -> Optimizer:
    """The optimiser of all that learns in `module`, with each kind of parameter at its rate."""
    if not config.steps:
        return SGD([nn.Parameter()])  # Lightning needs an optimiser even if it takes no step.
    rates, options = vars(config.rates), without_nulls(config.optimizer)
    options.pop("lr", None)  # It has become the rates.
    groups: dict[str, list[nn.Parameter]] = defaultdict(list)
    for name, parameter in module.named_parameters():
        kind = _KINDS.get(type(module.get_submodule(name.rpartition(".")[0])), "other")
        if not rates[kind] and ("_target_" in options or without_nulls(config.scheduler)):
            parameter.requires_grad_(False)  # A class of the user's may not keep a rate at 0.
        if "_target_" in options:
            # Kinds of one rate share a group, because some optimisers take only one.
            kind = next(each for each in rates if rates[each] == rates[kind])
        if parameter.requires_grad:
            groups[kind].append(parameter)
    if not any(rates[kind] for kind in groups):
        raise ValueError(
            "nothing would learn: name parts in scheme.design.learn, or give a part or "
            "a model with parameters, and leave their rates above 0; steps=0 saves and tests a "
            "scheme as it is"
        )
    listed = [{"params": group, "kind": kind, "lr": rates[kind]} for kind, group in groups.items()]
    options = options if "_target_" in options else _ADAM | options
    if "lr" in inspect.signature(load_target("optimizer", options)).parameters:
        options["lr"] = max(rates[kind] for kind in groups)
    try:
        return build_target("optimizer", options, Optimizer, listed)
    except ValueError as error:
        advice = "; optimizer.lr gives all parameters one rate" if "group" in str(error) else ""
        raise ValueError(f"{error}{advice}") from None


class Schedule:
    """Moves the learning rates: by the user's scheduler, or else along a cosine to 0.

    A scheduler steps after each step of the optimiser. One whose `step` takes `metrics`, such as
    `ReduceLROnPlateau`, steps after each validation instead, and gets the validation loss.
    """

    def __init__(self, optimizer: Optimizer, config: TrainConfig) -> None:
        self._optimizer, self._config = optimizer, config
        options = without_nulls(config.scheduler)
        self._scheduler: Any = _scheduler("scheduler", options, optimizer) if options else None
        self._on_plateau = self._scheduler is not None and (
            "metrics" in inspect.signature(self._scheduler.step).parameters
        )

    def before_step(self, step: int) -> None:
        """The cosine has no state, so a resumed run may have another number of steps."""
        if self._scheduler is None:
            decay = (1 + math.cos(math.pi * (step - 1) / self._config.steps)) / 2
            for group in self._optimizer.param_groups:
                group["lr"] = getattr(self._config.rates, group["kind"]) * decay

    def after_step(self) -> None:
        """Steps a scheduler that counts steps."""
        if self._scheduler is not None and not self._on_plateau:
            self._scheduler.step()

    def after_validation(self, loss: float) -> None:
        """Steps a scheduler that watches the validation loss."""
        if self._on_plateau:
            self._scheduler.step(loss)

    def state_dict(self) -> dict[str, Any]:
        """The scheduler's state."""
        return {} if self._scheduler is None else self._scheduler.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restores it."""
        if self._scheduler is not None:
            self._scheduler.load_state_dict(state)


def _scheduler(key: str, options: Any, optimizer: Optimizer) -> Any:
    inner = options.get("schedulers") if isinstance(options, dict) else None
    if isinstance(inner, list):
        # `SequentialLR` and `ChainedScheduler` hold schedulers, which need the optimiser too.
        held = [_scheduler(f"{key}.schedulers", each, optimizer) for each in inner]
        rest = {name: value for name, value in options.items() if name != "schedulers"}
        built = build_target(key, rest, object, optimizer=optimizer, schedulers=held)
    else:
        built = build_target(key, options, object, optimizer)
    if not all(hasattr(built, name) for name in ("step", "state_dict", "load_state_dict")):
        raise TypeError(
            f"{key}._target_ must give a scheduler, with step, state_dict and load_state_dict, "
            f"but {options['_target_']} gave a {type(built).__name__}"
        )
    return built
