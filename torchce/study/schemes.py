"""An estimator from its config."""

import inspect
import os
import sys
from dataclasses import asdict
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate
from torch import nn

import torchce
from torchce.estimators.checkpoint import CLOSED_LOOP, OWN, read_checkpoint
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.design import Design
from torchce.study.schema import SchemeConfig
from torchce.system import System


def build_scheme(config: SchemeConfig, system: System) -> nn.Module:
    """The estimator that `config` describes, on the CPU. A checkpoint brings its own system.

    Only the config can name code to run; a checkpoint gives plain values and weights.
    """
    design = Design(**asdict(config.design))
    if config.model and (config.parts or design != Design()):
        raise ValueError("design and parts describe a closed loop; leave them out beside a model")
    if config.checkpoint is not None and not config.model:
        saved = read_checkpoint(config.checkpoint)
        if saved["scheme"] == OWN:
            raise ValueError(
                f"{config.checkpoint} holds a scheme of your own, but not its code; give it as a "
                "scheme's checkpoint key, beside model._target_=my_module.MyClass"
            )
        if missing := [name for name in saved["own_parts"] if name not in config.parts]:
            raise ValueError(
                f"{config.checkpoint} holds parts of your own, but not their code; give it as a "
                f"scheme's checkpoint key, beside parts.{missing[0]}._target_=my_module.MyClass"
            )
        if not config.parts:
            if design != Design():
                raise ValueError(
                    "a checkpoint holds its own design; leave design.* out beside it, and drop "
                    "an experiment that sets it with '~experiment'"
                )
            return torchce.load_estimator(config.checkpoint)
        if design == Design() and saved["scheme"] == CLOSED_LOOP:
            design = Design(**saved["design"])
    if config.model:
        scheme = _module("model", config.model, system)
    else:
        parts = {name: _module(f"parts.{name}", it, system) for name, it in config.parts.items()}
        scheme = ClosedLoopEstimator(system, design, **parts)
    if config.checkpoint is None:
        return scheme
    return torchce.load_estimator(config.checkpoint, into=scheme)


def _module(key: str, config: Any, system: System) -> nn.Module:
    """Calls the `_target_`, with the system too if it has an argument of that name."""
    if not isinstance(config, dict) or not isinstance(config.get("_target_"), str):
        raise ValueError(f"{key} needs a _target_, such as my_module.MyClass, got {config!r}")
    # An installed command does not look for the user's modules in the working folder by itself.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        build = instantiate(config, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ValueError(f"{key}: cannot load {config['_target_']}: {cause}") from error
    wants_system = "system" in inspect.signature(build).parameters
    module = build(system=system) if wants_system else build()
    if not isinstance(module, nn.Module):
        raise TypeError(f"{key} must give a torch.nn.Module, got {type(module).__name__}")
    return module
