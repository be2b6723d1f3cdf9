"""The keys of `evaluate.py`. docs/configuration.md describes them."""

from dataclasses import dataclass, field
from typing import Any

from torchce.study.schema import ChannelConfig, CommandConfig, SchemeConfig


@dataclass
class EvaluatedChannels(ChannelConfig):
    """`channel.*`, and which `split` of a file's links to evaluate."""

    split: str = "all"


@dataclass
class EvaluatedScheme(SchemeConfig):
    """An estimator, and how it appears in the results.

    Attributes:
        label: Its name in a plot's legend; its key by default.
        trials: Run it on only so many of a point's first channels.
        score: Its `"estimate"`, the Cramér-Rao `"bound"` of its training, or `"perfect"` knowledge.
    """

    label: str | None = None
    trials: int | None = None
    score: str = "estimate"


@dataclass
class EvaluateConfig(CommandConfig):
    """Everything that `evaluate.py` takes. A key typed `Any` takes one value or a list."""

    channel: EvaluatedChannels = field(default_factory=EvaluatedChannels)
    schemes: dict[str, EvaluatedScheme] = field(default_factory=dict)
    estimators: Any = "closed_loop"
    add: Any = None
    checkpoint: Any = None
    snr_db: Any = 0
    num_paths: Any = 3
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    trials: int | None = None
    batch_size: int | None = None
    metrics: Any = "nmse"
    streams: int = 2
    workers: int | None = None
    threads: int = 1
    x_axis: str = "auto"
    merge: Any = None
    study: str = "sweep"
    array_sizes: Any = None
    array_paths: int = 4


def listed(name: str, value: Any, *, required: bool = True) -> list:
    """One value, a list or nothing, as a list without repeats."""
    values = [] if value is None else value if isinstance(value, list) else [value]
    if (required and not values) or any(isinstance(each, list | dict) for each in values):
        raise ValueError(f"{name} must be one value or a list such as [a,b], got {value!r}")
    return list(dict.fromkeys(values))
