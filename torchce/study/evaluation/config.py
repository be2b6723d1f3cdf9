"""The keys of `evaluate.py`. docs/configuration.md describes them."""

from dataclasses import dataclass, field, is_dataclass
from typing import Any

from omegaconf import OmegaConf

from torchce.estimators.adaptive import AdaptiveEstimator
from torchce.estimators.nomp import NOMP
from torchce.estimators.omp import OMP, SWOMP
from torchce.study.schema import (
    ChannelConfig,
    CommandConfig,
    DesignConfig,
    SchemeConfig,
    options_of,
)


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


def built_in_schemes() -> dict[str, EvaluatedScheme]:
    def loop(
        label: str, known: bool = False, score: str = "estimate", **design: str
    ) -> EvaluatedScheme:
        parts = DesignConfig(**design)
        return EvaluatedScheme(label=label, known_count=known, score=score, design=parts)

    def whole(label: str, kind: type, score: str = "estimate") -> EvaluatedScheme:
        model = {"_target_": f"torchce.{kind.__name__}"} | options_of(kind)
        return EvaluatedScheme(label=label, model=model, score=score)

    aperture = "full_aperture"
    return {
        "closed_loop": loop("Closed loop"),
        "known_count": loop("Closed loop, known L", known=True),
        "random_uplink": loop("Closed loop, random uplink", uplink_precoder="random"),
        "centred_count": loop("Closed loop, centred count", count="centred"),
        "full_aperture": loop("Full aperture", receiver=aperture),
        "full_aperture_known_count": loop("Full aperture, known L", True, receiver=aperture),
        "nomp": whole("NOMP", NOMP),
        "adaptive": whole("Adaptive loop", AdaptiveEstimator),
        "swomp": whole("SW-OMP", SWOMP),
        "omp": whole("OMP", OMP),
        "bound": loop("CRB, closed loop", True, "bound"),
        "full_aperture_bound": loop("CRB, full aperture", True, "bound", receiver=aperture),
        "nomp_bound": whole("CRB, NOMP", NOMP, "bound"),
        "adaptive_bound": whole("CRB, adaptive loop", AdaptiveEstimator, "bound"),
        "perfect": loop("Perfect knowledge", score="perfect"),
    }


@dataclass
class _Schemes:
    schemes: dict[str, EvaluatedScheme]


@dataclass
class EvaluateConfig(CommandConfig):
    """Everything that `evaluate.py` takes. A key typed `Any` takes one value or a list."""

    channel: EvaluatedChannels = field(default_factory=EvaluatedChannels)
    # Hydra cannot add to a dictionary of dataclasses, so new entries get their type afterwards.
    schemes: dict[str, Any] = field(default_factory=built_in_schemes)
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

    def __post_init__(self) -> None:
        if added := {name: it for name, it in self.schemes.items() if not is_dataclass(it)}:
            typed: Any = OmegaConf.to_object(OmegaConf.merge(_Schemes, {"schemes": added}))
            self.schemes |= typed.schemes


def listed(name: str, value: Any, *, required: bool = True) -> list:
    """One value, a list or nothing, as a list without repeats."""
    values = [] if value is None else value if isinstance(value, list) else [value]
    if (required and not values) or any(isinstance(each, list | dict) for each in values):
        raise ValueError(f"{name} must be one value or a list such as [a,b], got {value!r}")
    return list(dict.fromkeys(values))


def spelt(value: Any) -> str:
    """A value as the command line takes it."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(spelt, value))}]"
    return "null" if value is None else str(value)
