"""An estimator from its config."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import cache
from typing import Any

import torch
from hydra.utils import get_object
from torch import nn
from torch.nn.parameter import is_lazy

import torchce
from torchce.channel.paths import Paths
from torchce.estimators.checkpoint import CLOSED_LOOP, OWN, read_checkpoint
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.design import Design
from torchce.study.settings.channels import Batch, Channels, NumPaths
from torchce.study.settings.schema import SchemeConfig
from torchce.study.settings.seeds import generator_for
from torchce.study.settings.targets import load_target
from torchce.system import System

# How many random links a scheme is fitted to.
_EXAMPLES = 512
# The `_target_` of a scheme with shipped weights.
PRETRAINED = "torchce.pretrained"


def shipped_name(model: Mapping[str, Any]) -> str | None:
    """The name of the shipped weights that a scheme's `model` loads, if it loads any."""
    return model.get("name") if model.get("_target_") == PRETRAINED else None


def examples_of(
    channels: Channels, num_paths: NumPaths, seed: int, fit_channel: Any = None
) -> Batch:
    """Links that are never scored: a file's training split, or draws of their own.

    With a scheme's `fit_channel`, they are draws from each variant of `channels` that it lists.
    """
    generator = generator_for(seed, "examples")
    if fit_channel is None:
        count = _EXAMPLES if channels.report is None else len(channels.links("train"))
        return channels.take(0, count, generator, num_paths, "train")
    variants = fit_channel if isinstance(fit_channel, list) and fit_channel else [fit_channel]
    batches = [channels.variant(each).take(0, _EXAMPLES, generator, num_paths) for each in variants]
    if len(batches) == 1:
        return batches[0]
    paths = [batch for batch in batches if isinstance(batch, Paths)]
    if len(paths) < len(batches):
        raise ValueError(
            "a list in fit_channel joins only links between ideal arrays; in each of its "
            "entries, set beam_squint, gain_error_db, phase_error_deg and mutual_coupling to false "
            "and 0"
        )
    return Paths.cat(paths)


def build_scheme(
    config: SchemeConfig, system: System, examples: Callable[[], Batch], seed: int, double: bool
) -> nn.Module:
    """The estimator that `config` describes, on the CPU. A checkpoint brings its own system.

    Only the config can name code to run; a checkpoint gives plain values and weights.

    Args:
        config: The scheme.
        system: The link.
        examples: Gives the links for a `_target_` that needs `channels`.
        seed: Makes a module of the user's own start alike in every process and every run.
        double: Whether such a module is cast to double precision.
    """
    torch.manual_seed(seed)
    design = Design(**asdict(config.design))
    if config.model and (config.parts or design != Design()):
        raise ValueError(
            "design and parts describe a closed loop; leave them out beside a model, and drop an "
            "experiment that sets them with '~experiment'"
        )
    if config.checkpoint is not None and not config.model:
        saved = read_checkpoint(config.checkpoint)
        if saved["scheme"] == OWN:
            raise ValueError(
                f"{config.checkpoint} holds a scheme of your own, but not its code; give it as a "
                "scheme's checkpoint key, beside model._target_=my_module.MyClass"
            )
        if missing := [name for name in saved["own_parts"] if name not in config.parts]:
            keys = " and ".join(f"parts.{name}._target_=my_module.MyClass" for name in missing)
            raise ValueError(
                f"{config.checkpoint} holds parts of your own, but not their code; give it as a "
                f"scheme's checkpoint key, beside {keys}"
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
    links = cache(examples)
    if config.model:
        scheme = _module("model", config.model, system, links)
    else:
        parts = {
            name: _module(f"parts.{name}", it, system, links) for name, it in config.parts.items()
        }
        scheme = ClosedLoopEstimator(system, design, **parts)
    if config.fit_channel is not None and not links.cache_info().misses:
        raise ValueError("it is not fitted to any channels, so fit_channel has no meaning")
    if double and (config.model or config.parts):
        to_double(scheme)
    if any(map(is_lazy, (*scheme.parameters(), *scheme.buffers()))):
        _first_call(scheme, system, double)
    if config.checkpoint is None:
        return scheme
    return torchce.load_estimator(config.checkpoint, into=scheme)


def _module(key: str, config: Any, system: System, examples: Callable[[], Batch]) -> nn.Module:
    """Calls the `_target_`, with `system` if it takes that, and `channels` if it needs them."""
    build = load_target(key, config)
    arguments = inspect.signature(build).parameters
    given: dict[str, Any] = {"system": system} if "system" in arguments else {}
    # With a value, `channels` is rather the width of a network.
    if "channels" in arguments and arguments["channels"].default is inspect.Parameter.empty:
        given["channels"] = examples()
    module = build(**given)
    if not isinstance(module, nn.Module):
        raise TypeError(f"{key} must give a torch.nn.Module, got {type(module).__name__}")
    return module


def foreign_targets(config: Any) -> set[str]:
    """Every `_target_`, at any depth, that is not one of torchce's modules."""
    return {target for target in targets_in(config) if not _is_ours(target)}


def targets_in(config: Any) -> Iterator[str]:
    """Every `_target_` that is set, at any depth."""
    if isinstance(config, dict):
        if config.get("_target_") is not None:
            yield str(config["_target_"])
        yield from targets_in(list(config.values()))
    elif isinstance(config, list):
        for each in config:
            yield from targets_in(each)


def _is_ours(target: str) -> bool:
    """Whether it builds one of torchce's modules, and so can do nothing else.

    The start of the name is not enough: `torchce.atomic_write.os.system` has it too.
    """
    if target == PRETRAINED:
        return True
    if not target.startswith("torchce."):
        return False
    try:
        built = get_object(target)
    except ImportError:
        return False
    if inspect.isfunction(built):
        built = built.__annotations__.get("return")
    is_module = isinstance(built, type) and issubclass(built, nn.Module)
    return is_module and built.__module__.startswith("torchce.")


def to_double(scheme: nn.Module) -> None:
    """`.double()` alone would leave complex parameters and buffers in single precision."""
    scheme.double()
    for tensor in (*scheme.parameters(), *scheme.buffers()):
        if tensor.is_complex():
            tensor.data = tensor.data.to(torch.complex128)


@torch.no_grad()
def _first_call(scheme: nn.Module, system: System, double: bool) -> None:
    """Gives lazy layers their sizes, which the optimiser, DDP and a checkpoint all need."""
    dtype = torch.complex128 if double else torch.complex64
    scheme.eval()(torchce.sample_paths(system, 2, 1, dtype=dtype), 0.0, generator=None)
