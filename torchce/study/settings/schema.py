"""The config keys that both commands share.

`system.*`, `design.*` and most of `channel.*` are the keyword arguments of the classes and
functions that receive them, which also check the values.
"""

import inspect
import os
import pkgutil
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, make_dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from torchce.channel.dense.layout import convert_dense
from torchce.channel.files import load_paths
from torchce.channel.impairments import impair
from torchce.channel.models.cdl import sample_cdl
from torchce.channel.models.clusters import sample_clusters
from torchce.estimators.design import Design
from torchce.hardware import Hardware
from torchce.system import System


def options_of(function: Callable) -> dict[str, Any]:
    """The keyword-only arguments of `function` that a config may set, with their defaults."""

    def plain(default: Any) -> Any:
        if isinstance(default, int) and not isinstance(default, bool):
            return int(default)  # OmegaConf takes no subclass.
        return list(default) if isinstance(default, tuple) else default

    return {
        name: plain(each.default)
        for name, each in inspect.signature(function).parameters.items()
        if each.kind is each.KEYWORD_ONLY and name not in ("generator", "dtype", "device")
    }


def _schema(name: str, *functions: Callable, **groups: type) -> type:
    """A dataclass of the functions' options. Those named in `groups` have schemas of their own."""

    def declared(key: str, value: Any) -> tuple[str, Any, Any]:
        if key in groups:
            return key, groups[key], field(default_factory=groups[key])
        if isinstance(value, list):
            return key, Any, field(default_factory=partial(list, value))
        return key, Any, field(default=value)

    options = {key: value for each in functions for key, value in options_of(each).items()}
    schema = make_dataclass(name, [declared(key, value) for key, value in options.items()])
    schema.__module__ = __name__  # Launchers pickle the schemas.
    return schema


if TYPE_CHECKING:
    SystemConfig: TypeAlias = Any
    DesignConfig: TypeAlias = Any
    ChannelOptions: TypeAlias = Any
else:
    HardwareConfig = _schema("HardwareConfig", Hardware)
    SystemConfig = _schema("SystemConfig", System, hardware=HardwareConfig)
    DesignConfig = _schema("DesignConfig", Design)
    # Of two defaults the later counts, so `delay_spread` is None, which each model fills in.
    ChannelOptions = _schema(
        "ChannelOptions", sample_cdl, sample_clusters, load_paths, convert_dense, impair
    )


@dataclass
class ChannelConfig(ChannelOptions):
    """Where channels come from, beside the options of the functions that draw or read them.

    Attributes:
        model: `"paths"` for the paper's random channels, `"clusters"` or `"cdl"`.
        file: A file or folder to read in their place, or `"sample"` for the one that ships.
        dense: The name of the dense array in `file`, where that is not plain.
        validation_share: The share of a file's link groups that is held out for validation.
        test_share: The same for testing.
        split_seed: Seeds that split, whatever the run's own seed.
        cdl: Which of 3GPP's CDL models, `"A"` to `"E"`, or a list from which each link draws one.
        turn_arrays: Whether training turns both arrays of a file's link about their boresights,
            each by a new random angle. Held-out links stay as they are.
    """

    model: str = "paths"
    file: str | None = None
    dense: str | None = None
    validation_share: float = 0.1
    test_share: float = 0.2
    split_seed: int = 0
    cdl: Any = "A"
    turn_arrays: bool = False


@dataclass
class SchemeConfig:
    """One estimator.

    Attributes:
        design: The built-in parts of a closed loop.
        parts: Modules of your own in their place, each as `{_target_: ..., arguments}`.
        model: Another kind of estimator, such as `{_target_: torchce.OMP}`.
        checkpoint: A trained scheme. With `parts` or `model`, it is loaded into that scheme.
        known_count: Whether the estimator is given the true number of paths.
        fit_channel: Other values of `channel.*` for the random links that it is fitted to, such as
            `{cdl: A}`. A list of such mappings fits it to links of each.
    """

    design: DesignConfig = field(default_factory=DesignConfig)
    parts: dict[str, Any] = field(default_factory=dict)
    model: dict[str, Any] = field(default_factory=dict)
    checkpoint: str | None = None
    known_count: bool = False
    fit_channel: Any = None


@dataclass
class CommandConfig:
    """What every command has.

    Attributes:
        system: The link.
        channel: Where channels come from.
        score_after: On a link that moves, the seconds from the end of a scheme's training to the
            time at which it is scored.
        qam_order: The points of the constellation, for the metric `bit_error_rate`.
        seed: Seeds channels and noise.
        device: `"auto"` is CUDA where there is one; else `"cpu"`, `"cuda"` or `"cuda:1"`.
        precision: `"single"` or `"double"`.
        out: The folder for the results.
        overwrite: Whether earlier results in that folder may be replaced.
    """

    system: SystemConfig = field(default_factory=SystemConfig)
    channel: ChannelConfig = field(default_factory=ChannelConfig)
    score_after: float = 0.0
    qam_order: int = 16
    seed: int = 0
    device: str = "auto"
    precision: str = "single"
    out: str = "runs/${torchce_stamp:}"
    overwrite: bool = False


def build_system(config: SystemConfig, *, own_code: bool = True) -> System:
    """The `System` of a config's `system.*`. Without `own_code` it has no user's impairments."""
    settings = asdict(config)
    own = settings["hardware"]["impairments"] if own_code else []
    built = [_impairment(each) for each in (own if isinstance(own, list) else [own])]
    return System(**settings | {"hardware": settings["hardware"] | {"impairments": built}})


def _impairment(config: Any) -> Callable:
    """An instance of the class that `_target_` names, or that function, with the other keys."""
    if not isinstance(config, dict) or not isinstance(target := config.get("_target_"), str):
        raise ValueError(
            "each entry of system.hardware.impairments needs a _target_, as in "
            f"[{{_target_:my_module.MyImpairment}}], got {config!r}"
        )
    # An installed command does not look for the user's modules in the working folder by itself.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    arguments = {key: value for key, value in config.items() if key != "_target_"}
    try:
        found = pkgutil.resolve_name(target)
        return found(**arguments) if isinstance(found, type) else partial(found, **arguments)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"system.hardware.impairments: cannot load {target}: {error}") from error
